"""A 3GPP channel model from Sionna, as a fading source."""

import numpy as np

from wfl_lightning.support.errors import InputError, check_choice, check_number
from wfl_lightning.wireless.arrays import Complexes
from wfl_lightning.wireless.channels.fading import Fading


class SionnaTDL(Fading):
    """Sionna's tapped delay line (3GPP TR 38.901) at the carrier, drawn afresh for each round, device and link.

    Args:
        profile: A, B or C with no line of sight; D or E with one.
        delay_spread: In seconds.
        carrier_frequency: In hertz.
    """

    def __init__(self, profile: str = "A", delay_spread: float = 1e-7, carrier_frequency: float = 3.5e9) -> None:
        profile = check_choice("channel.fading.profile", profile, "ABCDE")
        check_number("channel.fading.delay_spread", delay_spread, above=True)
        check_number("channel.fading.carrier_frequency", carrier_frequency, above=True)
        import torch  # here, so that the rest of the mathematics loads without it

        try:
            with torch.random.fork_rng(devices=[]):  # importing Sionna reseeds torch's global generator
                from sionna.phy.channel.tr38901 import TDL
        except ImportError as error:
            raise InputError("SionnaTDL needs the extra: in the project's folder, pip install '.[sionna]'.") from error
        self._model = TDL(profile, delay_spread, carrier_frequency, device="cpu")

    def __call__(self, round_number: int, devices: int, rng: np.random.Generator) -> Complexes:
        generator = self._model.torch_rng  # shared by all of Sionna, so it is put back afterwards
        state = generator.get_state()
        generator.manual_seed(int(rng.integers(2**32)))
        try:
            paths, _ = self._model(batch_size=2 * devices, num_time_steps=1, sampling_frequency=1.0)
        finally:
            generator.set_state(state)
        # At the carrier the delays add no phase, so the response is the sum over the paths.
        return np.asarray(paths.reshape(2, devices, -1).sum(-1).numpy(), dtype=np.complex128)
