"""What a digital uplink has to share out in a round, and an answer to that. Units are watts, hertz and seconds."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from wfl_lightning.wireless.arrays import Floats


@dataclass(frozen=True, eq=False)
class RateProblem:
    """The devices that have a packet to send. Each array has one entry for each.

    Attributes:
        bits: Z_k.
        uplink_gains: g_k, as estimated, less any margin.
        max_power: The power budget.
        cycles: C_k, of the round's local training.
        max_frequency: The processor's top speed.
        capacitance: κ_k. A cycle at the speed f takes κ_k f² joules.
        shares: The data shares q_k, rescaled to add up to 1.
        bandwidth: W.
        noise_density: N₀, in watts per hertz.
    """

    bits: Floats
    uplink_gains: Floats
    max_power: Floats
    cycles: Floats
    max_frequency: Floats
    capacitance: Floats
    shares: Floats
    bandwidth: float
    noise_density: float

    def rates(self, band: float | Floats, power: float | Floats, interference: float | Floats = 0.0) -> Floats:
        """r_k = b_k log₂(1 + p_k g_k/(N₀ b_k + I_k)), in bits a second."""
        return np.asarray(
            band * np.log1p(power * self.uplink_gains / (self.noise_density * band + interference)) / np.log(2)
        )


@dataclass(frozen=True, eq=False)
class Allocation:
    """What each candidate gets. Each attribute is one value for all, or one for each.

    Attributes:
        power: p_k, in watts. A device with none stays silent.
        band: b_k, in hertz, for devices that send side by side. Default: they take turns on the whole band.
        frequency: f_k, in hertz; 0 tells a silent device not to train, so it costs nothing and is not waited for.
            Default: the top speed for those that send, and 0 for the others.
        interference: I_k, the watts that others add to the noise in the device's band.
        rate: Bits per channel use, lost if the channel cannot carry them. Default: the estimated capacity.

    Example:
        >>> Allocation(power=0.2, band=[250e3, 750e3]).frequency is None
        True
    """

    power: ArrayLike
    band: ArrayLike | None = None
    frequency: ArrayLike | None = None
    interference: ArrayLike = 0.0
    rate: ArrayLike | None = None
