"""The mathematics of uplinks other than the paper's: packets on orthogonal channels, and inversion on subcarriers."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wfl_lightning.wireless.arrays import Floats, Mask, divide_or_inf
from wfl_lightning.wireless.channels.links import Link

_BITS_PER_NORM = 32


def quantise(vector: Floats, levels: int, bucket: int, rng: np.random.Generator) -> Floats:
    """Round each entry at random, without bias, to a whole multiple of its bucket's norm over `levels`.

    This is QSGD, of Alistarh et al. (2017).
    """
    norms = np.sqrt(np.add.reduceat(vector**2, np.arange(0, len(vector), bucket)))
    steps = norms[np.arange(len(vector)) // bucket] / levels
    multiples = np.divide(np.abs(vector), steps, out=np.zeros_like(vector), where=steps > 0)
    return np.asarray(np.sign(vector) * steps * np.floor(multiples + rng.random(len(vector))))


def packet_bits(parameters: int, levels: int, bucket: int) -> int:
    """Return a packet's bits: a norm for each bucket, and a sign and a level from 0 to `levels` for each entry."""
    return _BITS_PER_NORM * math.ceil(parameters / bucket) + parameters * (1 + levels.bit_length())


class Uploads(NamedTuple):
    """Each array has one entry for each device."""

    uses: Floats
    """The channel uses that each device fills; zero if it stays silent."""
    sent: Mask
    arrived: Mask


def capacity(received_power: Floats, noise_power: float | Floats) -> Floats:
    """log₂(1 + SNR), in bits per channel use. With no signal it is zero, noise or not."""
    snr = divide_or_inf(received_power, np.full(received_power.shape, noise_power))
    return np.where(received_power > 0, np.log1p(snr) / np.log(2), 0.0)


def waterfall_errors(sinr: Floats, threshold: float) -> Floats:
    """1 − exp(−m/SINR), the chance that a packet fails, for a code with the waterfall threshold m."""
    return -np.expm1(-divide_or_inf(threshold, sinr))


def upload(bits: float | Floats, rates: Floats, capacities: Floats, max_uses: float) -> Uploads:
    """Return each packet's channel uses, and whether it was sent and arrived.

    A packet is sent if it fits in `max_uses` at its rate, and arrives if the channel can carry that rate.
    """
    uses = divide_or_inf(bits, rates)
    sent = (rates > 0) & (uses <= max_uses)
    return Uploads(np.where(sent, uses, 0.0), sent, sent & (rates <= capacities))


@dataclass(frozen=True)
class Subcarriers:
    """The uplink of a round's devices, by subcarrier. Arrays have shape (K, N_c) unless they say otherwise.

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
