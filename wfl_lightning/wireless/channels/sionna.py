"""A 3GPP channel model from Sionna, as a fading source."""

from functools import partial

import numpy as np

from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.support.stage_settings import read_setting
from wfl_lightning.wireless.arrays import Complexes
from wfl_lightning.wireless.channels.fading import Fading

_DELAY_SPREAD, _CARRIER_FREQUENCY = 1e-7, 3.5e9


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
