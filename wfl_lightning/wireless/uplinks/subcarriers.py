"""Truncated channel inversion on each subcarrier. Arrays have shape (K, N_c) unless they say otherwise."""

from dataclasses import dataclass

import numpy as np

from wfl_lightning.wireless.arrays import Floats, Mask
from wfl_lightning.wireless.channels.links import Link


@dataclass(frozen=True)
class Subcarriers:
    """The uplink of a round's devices, by subcarrier.

    Attributes:
        link: Its coefficients and estimates have shape (K, N_c).
        mean_gains: Ω_k, shape (K,).
    """

    link: Link
    mean_gains: Floats

    @property
    def count(self) -> int:
        return int(self.link.estimates.shape[1])

    @property
    def gains(self) -> Floats:
        """|ĥ_kj|², as known to the devices."""
        return np.abs(self.link.estimates) ** 2

    def inverted(self, cutoff: float) -> Mask:
        """Where a device transmits: its gain there is at least `cutoff` times its mean."""
        return (self.gains >= cutoff * self.mean_gains[:, None]) & (self.gains > 0)


def equivalent_gains(gains: Floats, inverted: Mask, energies: Floats) -> Floats:
    """The flat gain at which each signal would cost the same: the harmonic mean, weighted by each subcarrier's energy.

    Shape (K,), and zero for a device that inverts nothing.
    """
    # A signal of zeros costs nothing at any gain, but its device still counts among those that are heard.
    weights = np.where(energies.any(1, keepdims=True), energies, 1.0) * inverted
    cost = np.divide(weights, gains, out=np.zeros_like(gains), where=inverted).sum(1)
    return np.divide(weights.sum(1), cost, out=np.zeros_like(cost), where=cost > 0)


def heard_shares(weights: Floats, inverted: Mask) -> Floats:
    """The share of the weights ρ that is present on each subcarrier, shape (N_c,)."""
    return np.asarray(weights @ inverted / (weights.sum() or 1.0))
