"""Drawing a run's fading, on the direct paths and through a surface, and what the receivers know of its law."""

import copy
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from wfl_lightning.rounds.record import Round
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.machine import usable_memory
from wfl_lightning.support.rules import Correction
from wfl_lightning.support.streams import seeded_globals, stream
from wfl_lightning.wireless.arrays import Complexes, Floats, Mask
from wfl_lightning.wireless.channels.estimation import SampledLaw, gaussian_estimates
from wfl_lightning.wireless.channels.fading import (
    Fading,
    Rayleigh,
    Rician,
    SionnaTDL,
    complex_normal_array,
    gauss_markov,
    steering_vectors,
)
from wfl_lightning.wireless.channels.links import Cascade
from wfl_lightning.wireless.channels.path_loss import PathLoss, Placement
from wfl_lightning.wireless.channels.surface import Layout, Surface
from wfl_lightning.wireless.channels.trace import Trace

DOWNLINK, UPLINK = 0, 1

_SURVEYED_ROUNDS = 256
_BYTES_PER_DRAW = 80  # of one coefficient on both links, with its copies
# Real coefficients of either sign can all be positive by chance, but hardly in so many rounds.
_ROUNDS_WITHOUT_PHASES = 16
# Smaller needs are not worth asking the system about.
_BYTES_ALWAYS_FREE = 2**28


def check_fits_in_memory(needed_bytes: float, what: str, remedy: str) -> None:
    """Refuse a radio that is too large to simulate."""
    if needed_bytes > _BYTES_ALWAYS_FREE and needed_bytes > (free := usable_memory()):
        raise InputError(
            f"{what} would take about {needed_bytes / 2**30:,.1f} GB of memory, but {free / 2**30:,.1f} GB is free. "
            f"{remedy}"
        )


@lru_cache(maxsize=1)  # they hold for the whole run
def _lines_of_sight(seed: int, devices: int, antennas: int) -> Complexes:
    if antennas == 1:  # the first antenna has the phase 0 from any angle
        return np.ones((devices, 1), dtype=np.complex128)
    return steering_vectors(stream(seed, "angles"), devices, antennas)


class FadingSource:
    """A run's fading, for K devices and N antennas.

    The laws of Rayleigh and Rician fading are known. Any other is learnt once, from a survey: draws from a copy of the
    source, on random streams of their own.
    """

    def __init__(self, fading: Fading, antennas: int, reciprocal: bool) -> None:
        self.fading, self.antennas, self.reciprocal = fading, antennas, reciprocal
        # A resumed run must survey what the first did, so a source with a memory is kept as it was before round 1.
        remembers = type(fading).state_dict is not Fading.state_dict
        self._unplayed = _copy_of(fading) if remembers else fading
        # For a source that states no mean gain: |h|² added up over the rounds drawn, shape (2, K).
        self._gain_sums, self._rounds_summed = np.full((2, 1), np.nan), 0
        self.is_gaussian = type(fading) in (Rayleigh, Rician)
        has_unit_gain = self.is_gaussian or type(fading) is SionnaTDL
        self._states_its_gain = has_unit_gain or type(fading).mean_gain is not Fading.mean_gain
        self._surveyed: dict[tuple[int, int], list[SampledLaw]] = {}

    def draw(self, record: Round) -> Complexes:
        """Return the round's coefficients on both links, shape (2, K, N)."""
        values = self._draw(self.fading, record, record.number, "fading")
        if self.antennas > 1 and Correction.PHASES_REQUIRED.holds_under(record.rules):
            self._check_phases(values, record)
        if not self._states_its_gain:
            gains = np.mean(np.abs(values) ** 2, axis=2)
            if record.number == 1 or not self._rounds_summed or gains.shape != self._gain_sums.shape:
                self._gain_sums, self._rounds_summed = np.zeros_like(gains), 0
            self._gain_sums, self._rounds_summed = self._gain_sums + gains, self._rounds_summed + 1
        return values

    def state_dict(self) -> dict[str, Any]:
        if not self._rounds_summed:
            return {}
        return {"gain_sums": torch.tensor(self._gain_sums), "rounds_summed": self._rounds_summed}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if "gain_sums" in state:
            self._gain_sums, self._rounds_summed = state["gain_sums"].numpy(force=True), state["rounds_summed"]

    def mean_gains(self, record: Round) -> Floats:
        """Return Ω = E|h|², shape (2, K): as the source states it, or else as surveyed."""
        devices = len(record.sizes)
        if self.is_gaussian:
            return np.ones((2, devices))
        if self._states_its_gain or not Correction.MEASURED_FADING.holds_under(record.rules):
            return self._on_both_links(np.broadcast_to(self.fading.mean_gain(devices), (2, devices)))
        return np.array([law.mean_gains for law in self._laws(record)])

    def gains_for_snr(self, record: Round, may_survey: bool) -> Floats:
        """Return Ω like `mean_gains`, but under any rules, and of a trace only at the antennas that the run uses.

        A survey could disturb a source with a memory. Without one, an unstated Ω is as the rounds so far had it.
        """
        if type(self.fading) is Trace:
            return self._on_both_links(self.fading.mean_gain_at(len(record.sizes), self.antennas))
        if self._states_its_gain:
            return self.mean_gains(record)
        if may_survey:
            return np.array([law.mean_gains for law in self._laws(record)])
        return self._gain_sums / max(self._rounds_summed, 1)

    def _on_both_links(self, by_link: NDArray[Any]) -> NDArray[Any]:
        return by_link[[DOWNLINK, DOWNLINK]] if self.reciprocal else by_link

    def estimates(self, record: Round, link: int, true: Complexes, pilots: Complexes, variance: Floats) -> Complexes:
        """Return ĥ = E[h | pilots] on one link, for the round's devices, with a column for each antenna or subcarrier.

        The pilots are the true h plus an error, whose variance has an entry for each device.
        """
        if isinstance(self.fading, Rician) and self.is_gaussian:
            scattered = 1 / (self.fading.k_factor + 1)
            steering = _lines_of_sight(record.seed, len(record.sizes), self.antennas)
            line_of_sight = np.sqrt(1 - scattered) * steering[record.devices]
            return gaussian_estimates(pilots, variance[:, None], line_of_sight, np.array(scattered))
        law, count = self._laws(record)[link], pilots.shape[1] // self.antennas
        subcarriers = zip(np.hsplit(pilots, count), np.hsplit(true, count), strict=True)
        return np.hstack([law.estimates(record.devices, seen, variance, h) for seen, h in subcarriers])

    def _draw(self, fading: Fading, record: Round, number: int, purpose: str) -> Complexes:
        first = self._call(fading, record, number, purpose)
        if first.ndim == 3:
            return self._on_both_links(first)
        return np.stack([first, first if self.reciprocal else self._call(fading, record, number, f"uplink {purpose}")])

    def _call(self, fading: Fading, record: Round, number: int, purpose: str) -> Complexes:
        """Return the source's answer: shape (2, K, N), or (K, N) if it draws one link at a time."""
        devices, rng = len(record.sizes), stream(record.seed, purpose, number, 0)
        steering = _lines_of_sight(record.seed, devices, self.antennas)
        if self.is_gaussian:  # our own code, which needs no seeding and no check
            return fading.at_antennas(number, devices, rng, steering)
        with seeded_globals(stream(record.seed, f"{purpose}, global", number, 0)):
            values = fading.at_antennas(number, devices, rng, steering.copy())
        if values.shape not in (steering.shape, (2, *steering.shape)) or not np.isfinite(values).all():
            raise InputError(
                f"In round {number} the fading source returned shape "
                f"{values.shape if values.ndim == 3 else values.shape[:-1]}; it must return finite values of shape "
                f"({devices},), (2, {devices}) or, by antenna, (2, {devices}, {self.antennas})."
            )
        return values

    def _survey(self, record: Round) -> Iterator[Complexes]:
        fading, numbers = _copy_of(self._unplayed), np.arange(1, _SURVEYED_ROUNDS + 1)
        if isinstance(fading, Trace):
            held = len(fading.coefficients)
            numbers = np.linspace(1, held, min(held, _SURVEYED_ROUNDS)).round().astype(int)
        for number in numbers.tolist():
            try:
                yield self._draw(fading, record, number, "fading survey")
            except Exception:  # a function that replays an array ends where the array does
                if number == 1:
                    raise
                return

    def _laws(self, record: Round) -> list[SampledLaw]:
        """One for each link."""
        devices = len(record.sizes)
        if (record.seed, devices) not in self._surveyed:
            check_fits_in_memory(
                _BYTES_PER_DRAW * devices * self.antennas * (_SURVEYED_ROUNDS + self.antennas),
                f"Learning the law of channel.fading for {devices:,} devices",
                "Lower data.devices or channel.antennas, or use Rayleigh or Rician.",
            )
            draws = np.array(list(self._survey(record)))
            self._surveyed = {(record.seed, devices): [SampledLaw(draws[:, DOWNLINK]), SampledLaw(draws[:, UPLINK])]}
        return self._surveyed[record.seed, devices]

    def _check_phases(self, values: Complexes, record: Round) -> None:
        if isinstance(self.fading, Trace):
            self.fading.check_phases(self.antennas, self.reciprocal)
        elif _are_magnitudes(values).any():
            surveyed = np.concatenate([values, *islice(self._survey(record), _ROUNDS_WITHOUT_PHASES)], axis=1)
            if _are_magnitudes(surveyed).any():
                raise InputError(
                    f"channel.fading returns magnitudes with no phases, but beams over {self.antennas} antennas need "
                    "them. Multiply by np.exp(2j * np.pi * rng.random(shape)), or set channel.antennas to 1."
                )


def _are_magnitudes(values: Complexes) -> Mask:
    """For each link of (2, K, N): whether all phases are zero, although a device's antennas fade differently."""
    sizes = np.abs(values)
    fade_differently = (sizes > 0) & (sizes < sizes.max(axis=2, keepdims=True))
    return np.asarray((values == sizes).all(axis=(1, 2)) & fade_differently.any(axis=(1, 2)))


def _copy_of(fading: Fading) -> Fading:
    if isinstance(fading, Trace | SionnaTDL):
        return copy.copy(fading)  # they never change their large parts
    try:
        return copy.deepcopy(fading)
    except TypeError:  # it holds an open file or the like
        return copy.copy(fading)


def draw_path_gains(path_loss: PathLoss | None, devices: int, seed: int) -> Floats:
    """The gain that each device's distance and shadowing give it, shape (K,)."""
    return np.ones(devices) if path_loss is None else path_loss.gains(devices, stream(seed, "path loss"))


def placement_of(path_loss: PathLoss, devices: int, seed: int) -> Placement:
    """Where the devices with those gains stand."""
    return path_loss.placement(devices, stream(seed, "path loss"))


def layout_of(surface: Surface, path_loss: PathLoss | None, devices: int, antennas: int, seed: int) -> Layout:
    """The surface's layout, among the places that the path loss gives with this seed."""
    if (path_loss is None) != (surface.position is None):
        raise InputError("channel.surface.position and channel.path_loss place things together. Set both, or neither.")
    server, places = np.zeros(3), np.zeros((devices, 3))
    if path_loss is not None:
        if not (isinstance(path_loss, PathLoss) and path_loss.places_its_devices):
            raise InputError(
                f"channel.surface needs the devices' places. Give {type(path_loss).__name__} a `placement`."
            )
        server, places = path_loss.server_position, placement_of(path_loss, devices, seed).positions
    return surface.layout(server, places, antennas, stream(seed, "surface angles"))


class SurfaceSource:
    """A run's cascades. Their streams are their own, and an element's draws do not depend on how many follow it.

    The hops follow the direct link's fading in their reciprocity, and in their correlation between rounds.
    """

    def __init__(self) -> None:
        self._scattered: Complexes | None = None  # of the last round, if the next depends on it

    def draw(
        self, record: Round, layout: Layout, direct: FadingSource, csi_errors: Sequence[float], bits: int | None
    ) -> list[Cascade]:
        """Return the downlink's and the uplink's cascade, for the whole federation."""

        def noise(purpose: str) -> Complexes:
            """CN(0, 1) for both links, shape (2, N + K, L)."""
            elements = layout.line_of_sight.shape[1]
            to_server = complex_normal_array(record.stream(f"{purpose}, server"), direct.antennas, elements)
            to_devices = complex_normal_array(record.stream(f"{purpose}, devices"), len(record.sizes), elements)
            return np.concatenate([to_server, to_devices], axis=1)

        def cascade_of(hops: Complexes) -> Complexes:
            to_server, to_devices = hops[: direct.antennas], hops[direct.antennas :]
            return np.asarray(to_server * (to_devices * np.sqrt(layout.gains)[:, None])[:, None])

        scattered, last, self._scattered = noise("surface fading"), self._scattered, None
        if isinstance(direct.fading, Rician) and direct.fading.correlation:
            scattered = self._scattered = gauss_markov(record.number, last, scattered, direct.fading.correlation)
        hops = layout.line_of_sight + np.sqrt(layout.scattered) * scattered
        errors = noise("surface csi error") if any(csi_errors) else np.zeros((2, 1, 1))
        cascades = []
        for link in (DOWNLINK, UPLINK):
            own = hops[DOWNLINK if direct.reciprocal else link]
            true = known = cascade_of(own)
            if csi_errors[link]:
                # Each hop is estimated apart, so that the product is E[cascade | pilots]. With this variance on each,
                # a cascade of Rayleigh hops is known as well as the direct link.
                variance = np.array(math.sqrt(1 + csi_errors[link]) - 1)
                pilots = own + np.sqrt(variance) * errors[link]
                known = cascade_of(gaussian_estimates(pilots, variance, layout.line_of_sight, layout.scattered))
            cascades.append(Cascade(true, known, bits))
        return cascades

    def state_dict(self) -> dict[str, Any]:
        return {} if self._scattered is None else {"surface": torch.tensor(self._scattered)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._scattered = state["surface"].numpy(force=True) if "surface" in state else None
