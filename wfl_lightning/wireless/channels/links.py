"""The state of both links in one round."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wfl_lightning.wireless.arrays import Complexes, Floats, Integers, any_of, divide_or_inf


class Cascade(NamedTuple):
    """The paths through each of a surface's L elements, shape (K, N, L), also with one antenna.

    Attributes:
        coefficients: The true G diag(r_k).
        estimates: What the server knows of them.
        bits: The surface sets each phase to a multiple of 2π/2^bits, or with None to any value.

    Example:
        >>> h, reflected = np.array([1j]), np.array([[[2, 3]]])
        >>> Link(h, h, 0.0, Cascade(reflected, reflected)).through(np.array([1j, 1j])).gains.tolist()
        [36.0]
    """

    coefficients: Complexes
    estimates: Complexes
    bits: int | None = None

    def of(self, devices: Integers) -> "Cascade":
        """A copy for some devices, which cannot be edited in place."""
        true, known = self.coefficients[devices], self.estimates[devices]
        true.flags.writeable = known.flags.writeable = False
        return Cascade(true, known, self.bits)


@dataclass(frozen=True)
class Link:
    """One direction, for the K devices of a round.

    Attributes:
        coefficients: The true h_k, shape (K,), or (K, N) for N antennas at the server.
        estimates: The ĥ_k that devices plan and invert with.
        noise_variance: The receiver's noise variance on each real parameter.
        cascade: What a surface reflects, until its phases are chosen. Until then, h is the direct path alone.

    Example:
        >>> h = np.array([1j, 2])
        >>> link = Link(h, h, noise_variance=0.5)
        >>> link.gains.tolist(), link.broadcast_variance(model_power=4, transmit_power=1).tolist()
        ([1.0, 4.0], [2.0, 0.5])
    """

    coefficients: Complexes
    estimates: Complexes
    noise_variance: float
    cascade: Cascade | None = None

    @classmethod
    def perfect(cls, devices: int) -> "Link":
        """Return a link with h = 1 and no noise."""
        unit = np.ones(devices, dtype=np.complex128)
        return cls(unit, unit, 0.0)

    @property
    def is_perfect(self) -> bool:
        """Whether the link has no fading, no noise and one antenna."""
        unfaded = self.antennas == 1 and (self.coefficients == 1).all() and (self.estimates == 1).all()
        return bool(unfaded and not self.noise_variance and self.cascade is None)

    @property
    def antennas(self) -> int:
        """N, the columns of the coefficients."""
        return 1 if self.estimates.ndim == 1 else self.estimates.shape[1]

    @property
    def gains(self) -> Floats:
        """g_k = |ĥ_k|², as known to the devices, added up over the antennas."""
        gains = np.abs(self.estimates) ** 2
        return gains if gains.ndim == 1 else gains.sum(1)

    @property
    def true_gains(self) -> Floats:
        """|h_k|², shape (K,), averaged over the antennas or subcarriers."""
        gains = np.abs(self.coefficients) ** 2
        return gains if gains.ndim == 1 else gains.mean(1)

    def through(self, phases: Complexes) -> "Link":
        """The link h_k + G diag(r_k) θ, shape (K, N), once the surface has the phases θ."""
        assert self.cascade is not None
        true, known = self.cascade.coefficients @ phases, self.cascade.estimates @ phases
        return Link(
            self.coefficients.reshape(true.shape) + true,
            self.estimates.reshape(true.shape) + known,
            self.noise_variance,
        )

    def along(self, beam: Complexes) -> "Link":
        """The link fᴴh_k through a unit beam f, which leaves the noise as it is."""
        return Link(self.coefficients @ beam.conj(), self.estimates @ beam.conj(), self.noise_variance)

    @property
    def has_csi_errors(self) -> bool:
        """Whether any estimate differs from its coefficient."""
        return any_of(self.estimates != self.coefficients)

    @property
    def alignment(self) -> Complexes:
        """h_k/ĥ_k, what is left of the channel after inversion. Exactly 1 with perfect CSI."""
        ones = np.ones(self.estimates.shape, self.estimates.dtype)
        if not self.has_csi_errors:
            return ones
        is_off = (self.estimates != self.coefficients) & (self.estimates != 0)
        return np.divide(self.coefficients, self.estimates, out=ones, where=is_off)

    def misalignment(self, weights: Floats) -> float:
        """Σ ρ_k |h_k/ĥ_k − 1|²."""
        return float(weights @ np.abs(self.alignment - 1) ** 2)

    def broadcast_variance(self, model_power: float, transmit_power: float) -> Floats:
        """σ_d²/(p_s² g_k), where p_s² = `transmit_power`/`model_power`, both per parameter."""
        return divide_or_inf(self.noise_variance * model_power / transmit_power, self.gains)
