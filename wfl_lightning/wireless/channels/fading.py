"""Small-scale fading."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.support.stage_settings import read_setting
from wfl_lightning.wireless.arrays import Complexes, Floats

_DELAY_SPREAD, _CARRIER_FREQUENCY = 1e-7, 3.5e9


def complex_normal_array(rng: np.random.Generator, devices: int, antennas: int) -> Complexes:
    """Draw CN(0, 1) for both links, shape (2, K, N).

    An antenna's values do not depend on how many follow it. At the first antenna, nor do a device's.

    Example:
        >>> few, many = (complex_normal_array(np.random.default_rng(0), size, size) for size in (2, 5))
        >>> bool((few[:, :, 0] == many[:, :2, 0]).all())
        True
    """
    parts = rng.standard_normal((antennas, devices, 4)) * math.sqrt(0.5)  # the real and imaginary part of each link
    return np.ascontiguousarray(parts.view(np.complex128).T)


def steering_vectors(rng: np.random.Generator, devices: int, antennas: int) -> Complexes:
    """Return the response of a line of antennas half a wavelength apart to devices at uniform angles, shape (K, N).

    Antenna n sees device k with exp(iπ n sin θ_k).

    Example:
        >>> abs(steering_vectors(np.random.default_rng(0), devices=1, antennas=3)).round(6).tolist()
        [[1.0, 1.0, 1.0]]
    """
    angles = rng.uniform(-np.pi / 2, np.pi / 2, devices)
    return np.exp(1j * np.pi * np.outer(np.sin(angles), np.arange(antennas)))


def gauss_markov(round_number: int, last: Complexes | None, fresh: Complexes, correlation: float) -> Complexes:
    """Return a round's scattering, which has this correlation with the last round's and the power of `fresh`."""
    if round_number <= 1:
        return fresh
    if last is None:
        raise InputError("Correlated fading must be drawn round by round, starting from round 1.")
    return correlation * last + math.sqrt(1 - correlation**2) * fresh


def as_coefficients(values: Any) -> Complexes:
    """Turn an array, a list or a tensor into a complex array of the same shape."""
    return np.array(values.numpy(force=True) if hasattr(values, "detach") else values, dtype=np.complex128)


class Fading(ABC):
    """Draws channel coefficients h. A plain function with the signature of `__call__` works too.

    Example:
        >>> class Unfaded(Fading):
        ...     def __call__(self, round_number, devices, rng):
        ...         return np.ones((2, devices))
        >>> Unfaded()(1, 3, np.random.default_rng(0)).shape
        (2, 3)
    """

    @abstractmethod
    def __call__(self, round_number: int, devices: int, rng: np.random.Generator) -> Complexes:
        """Return h for the downlink and uplink, shape (2, K); or shape (K,), to be called once per link.

        With N antennas it is called once for each, unless it returns shape (2, K, N).
        """

    def at_antennas(self, round_number: int, devices: int, rng: np.random.Generator, steering: Complexes) -> Complexes:
        """Like a call, with a last axis for the antennas. `steering`, shape (K, N), is each device's line of sight."""
        first, antennas = as_coefficients(self(round_number, devices, rng)), steering.shape[1]
        if first.ndim == 3:
            return first[..., :antennas]
        if antennas > 1 and self.state_dict():
            raise InputError(
                f"{type(self).__name__} remembers earlier rounds, so it cannot be called once for each antenna. "
                f"It must return shape (2, {devices}, {antennas}), or channel.antennas must be 1."
            )
        others = (as_coefficients(self(round_number, devices, rng)) for _ in range(antennas - 1))
        return np.stack([first, *others], axis=-1)

    def check_antennas(self, antennas: int) -> None:  # noqa: B027
        """Raise an InputError if the source cannot serve this many."""

    def check_run(self, rounds: int, devices: int) -> None:  # noqa: B027
        """Raise an InputError if the source cannot serve a run of this size."""

    def mean_gain(self, devices: int) -> Floats:
        """Return E|h|², shape (2, K), which an SNR, CSI errors and cutoffs are relative to.

        Unless a subclass states it here, the channel measures it from draws of the source.
        """
        return np.ones((2, devices))

    def state_dict(self) -> dict[str, Any]:
        """What the next round depends on, as Python numbers, lists or tensors."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Restore what `state_dict` returned."""


class _Function(Fading):
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, round_number: int, devices: int, rng: np.random.Generator) -> Any:
        return self.function(round_number, devices, rng)


def as_fading(given: Fading | Callable[..., Any] | None) -> Fading:
    """Return the source that channel.fading stands for."""
    if isinstance(given, type):
        raise InputError(f"channel.fading is the class {given.__name__}; pass an instance of it.")
    if given is None:
        return Rayleigh()
    return given if isinstance(given, Fading) else _Function(given)


class Rician(Fading):
    """Draws a fixed line-of-sight path plus scattering, with unit mean power.

    h = (√κ + s)/√(κ + 1), shape (2, K), where κ is `k_factor` and s ~ CN(0, 1).

    Args:
        k_factor: The power of the line of sight over the scattered power, as a plain ratio or text such as '6 dB'.
        correlation: The scattered part's correlation between consecutive rounds (Gauss–Markov).

    Example:
        >>> h = Rician(k_factor=4)(1, 10_000, np.random.default_rng(0))
        >>> round(float(h.mean().real) ** 2, 1), round(float(np.mean(abs(h) ** 2)), 1)
        (0.8, 1.0)
    """

    def __init__(self, k_factor: float | str = 3.0, correlation: float = 0.0) -> None:
        self.k_factor: float = read_setting("channel.fading.k_factor", k_factor)
        self.correlation: float = read_setting("channel.fading.correlation", correlation)
        self._scattered: Complexes | None = None

    def __call__(self, round_number: int, devices: int, rng: np.random.Generator) -> Complexes:
        return self._draw(round_number, complex_normal_array(rng, devices, 1)[..., 0], 1.0)

    def at_antennas(self, round_number: int, devices: int, rng: np.random.Generator, steering: Complexes) -> Complexes:
        if type(self).__call__ is not Rician.__call__:
            return super().at_antennas(round_number, devices, rng, steering)
        if steering.shape[1] == 1:
            return self(round_number, devices, rng)[..., None]
        return self._draw(round_number, complex_normal_array(rng, devices, steering.shape[1]), steering)

    def _draw(self, round_number: int, scattered: Complexes, line_of_sight: Complexes | float) -> Complexes:
        if self.correlation:
            scattered = self._scattered = gauss_markov(round_number, self._scattered, scattered, self.correlation)
        elif not self.k_factor:
            return scattered
        return (np.sqrt(self.k_factor) * line_of_sight + scattered) / np.sqrt(self.k_factor + 1)

    def state_dict(self) -> dict[str, Any]:
        if self._scattered is None:
            return {}
        return {"real": self._scattered.real.tolist(), "imaginary": self._scattered.imag.tolist()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._scattered = np.array(state["real"]) + 1j * np.array(state["imaginary"]) if state else None


class Rayleigh(Rician):
    """Draws h ~ CN(0, 1), shape (2, K): the paper's channel.

    Args:
        correlation: The correlation between consecutive rounds (Gauss–Markov).

    Example:
        >>> h = Rayleigh()(1, 10_000, np.random.default_rng(0))
        >>> h.shape, round(float(np.mean(abs(h) ** 2)), 1)
        ((2, 10000), 1.0)
    """

    def __init__(self, correlation: float = 0.0) -> None:
        super().__init__(0.0, correlation)


class SionnaTDL(Fading):
    """Draws Sionna's tapped delay line (3GPP TR 38.901) at the carrier, afresh for each round, device and link.

    h is the sum over the paths, with shape (2, K) and unit mean power. It needs the 'sionna' extra.

    Args:
        profile: A, B or C with no line of sight; D or E with one.
        delay_spread: In seconds, or text such as '100 ns'. The response at the carrier does not depend on it.
        carrier_frequency: In hertz, or text such as '3.5 GHz'. Nor on this, since nothing moves within a round.

    Example:
        >>> SionnaTDL("A")(1, 3, np.random.default_rng(0)).shape  # doctest: +SKIP
        (2, 3)
    """

    def __init__(
        self,
        profile: str = "A",
        delay_spread: float | str = _DELAY_SPREAD,
        carrier_frequency: float | str = _CARRIER_FREQUENCY,
    ) -> None:
        profile = read_setting("channel.fading.profile", profile)
        delay_spread = read_setting("channel.fading.delay_spread", delay_spread)
        carrier_frequency = read_setting("channel.fading.carrier_frequency", carrier_frequency)
        if (delay_spread, carrier_frequency) != (_DELAY_SPREAD, _CARRIER_FREQUENCY):
            warn(
                "channel.fading.delay_spread and carrier_frequency change nothing: SionnaTDL gives the response at "
                "the carrier, drawn afresh in each round."
            )
        import torch  # here, so that the rest of the mathematics loads without it

        try:
            with torch.random.fork_rng(devices=[]):  # importing Sionna reseeds torch's global generator
                from sionna.phy.channel.tr38901 import TDL
        except ImportError as error:
            raise InputError("SionnaTDL needs the extra: in the project's folder, pip install '.[sionna]'.") from error
        self._build = partial(TDL, profile, delay_spread, carrier_frequency, device="cpu")
        self._models = {1: self._build()}

    def __call__(self, round_number: int, devices: int, rng: np.random.Generator) -> Complexes:
        return self._draw(devices, 1, rng)[..., 0]

    def at_antennas(self, round_number: int, devices: int, rng: np.random.Generator, steering: Complexes) -> Complexes:
        if steering.shape[1] == 1 or type(self).__call__ is not SionnaTDL.__call__:
            return super().at_antennas(round_number, devices, rng, steering)
        # Sionna's line of sight meets all antennas in phase, as if every device stood straight ahead.
        # Turning the phases puts each at its own angle, and leaves the scattering's distribution as it is.
        return self._draw(devices, steering.shape[1], rng) * steering

    def _draw(self, devices: int, antennas: int, rng: np.random.Generator) -> Complexes:
        if antennas not in self._models:
            self._models[antennas] = self._build(num_rx_ant=antennas)
        model = self._models[antennas]
        generator = model.torch_rng  # shared by all of Sionna, so it is put back afterwards
        state = generator.get_state()
        generator.manual_seed(int(rng.integers(2**32)))
        try:
            paths, _ = model(batch_size=2 * devices, num_time_steps=1, sampling_frequency=1.0)
        finally:
            generator.set_state(state)
        # At the carrier the delays add no phase, so the response is the sum over the paths.
        return np.asarray(paths.reshape(2, devices, antennas, -1).sum(-1).numpy(), dtype=np.complex128)
