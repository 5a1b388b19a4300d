"""The state of both links in one round."""

from dataclasses import dataclass

import numpy as np

from wfl_lightning.wireless.arrays import Complexes, Floats, divide_or_inf


@dataclass(frozen=True)
class Link:
    """One direction, for the K devices of a round.

    Attributes:
        coefficients: The true h_k, shape (K,).
        estimates: The ĥ_k that devices plan and invert with.
        noise_variance: The receiver's noise variance on each real parameter.
    """

    coefficients: Complexes
    estimates: Complexes
    noise_variance: float

    @classmethod
    def perfect(cls, devices: int) -> "Link":
        unit = np.ones(devices, dtype=np.complex128)
        return cls(unit, unit, 0.0)

    @property
    def gains(self) -> Floats:
        """g_k = |ĥ_k|², as known to the devices."""
        return np.abs(self.estimates) ** 2

    @property
    def alignment(self) -> Complexes:
        """h_k/ĥ_k, what is left of the channel after inversion. Exactly 1 with perfect CSI."""
        wrong = (self.estimates != self.coefficients) & (self.estimates != 0)
        return np.divide(self.coefficients, self.estimates, out=np.ones_like(self.estimates), where=wrong)

    def misalignment(self, weights: Floats) -> float:
        """Σ ρ_k |h_k/ĥ_k − 1|²."""
        return float(weights @ np.abs(self.alignment - 1) ** 2)

    def broadcast_variance(self, model_power: float, transmit_power: float) -> Floats:
        """σ_d²/(p_s² g_k), where p_s² = `transmit_power`/`model_power`, both per parameter."""
        return divide_or_inf(self.noise_variance * model_power / transmit_power, self.gains)
