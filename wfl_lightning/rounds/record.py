"""The record that a round's phases fill in."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wfl_lightning.learning.flat import energy, widened
from wfl_lightning.learning.hooks import LocalHook
from wfl_lightning.support.ranks import Ranks
from wfl_lightning.support.streams import stream
from wfl_lightning.wireless.arrays import Floats
from wfl_lightning.wireless.bound import Bound, Theory
from wfl_lightning.wireless.channels.links import Link
from wfl_lightning.wireless.power.problem import PowerProblem


class Plan(NamedTuple):
    """The size of a fit, for callbacks to check before it starts."""

    rounds: int | None
    devices: int
    cohort: int


class GradientMoments(NamedTuple):
    variance: float
    """μ²"""
    divergence: float
    """δ"""
    loss: float
    """F(w(t))"""


@dataclass(eq=False)
class Round:
    """One communication round, for K devices and d parameters.

    Arrays have one entry per device of the round. The matrices `received` and `local_models` have one row per
    entry of `held`: every device, unless the run is distributed. docs/extending.md lists who fills in what.

    Args:
        number: t, from 1.
        global_model: w(t), shape (d,).
        sizes: The number of samples D_k on every device of the federation, taking part or not.
        learning_rate: η_t.
        local_steps: E.
        seed: The run's seed.
        theory: What the bound assumes.
        cohort: The devices that take part, by number. Default: all.
        ranks: The processes of a distributed run.
        probe: Measures μ², δ and the loss at w(t).
    """

    number: int
    global_model: Tensor
    sizes: list[int] | NDArray[np.int64]
    learning_rate: float
    local_steps: int
    seed: int = 0
    theory: Theory = field(default_factory=Theory)
    cohort: NDArray[np.int64] | None = None
    ranks: Ranks = field(default_factory=Ranks)
    probe: Callable[[], GradientMoments] | None = None

    downlink: Link = field(init=False, repr=False)
    uplink: Link = field(init=False, repr=False)
    downlink_variance: Floats = field(init=False, repr=False)
    local_models: Tensor = field(init=False, repr=False)
    signal_energy: Floats = field(init=False, repr=False)
    problem: PowerProblem = field(init=False, repr=False)
    amplitudes: Floats = field(init=False, repr=False)
    receive_scale: float = field(init=False, repr=False)
    weights: Floats = field(init=False, repr=False)
    aggregate: Tensor = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self.global_model = self.global_model.detach()
        self.devices = np.arange(len(self.sizes)) if self.cohort is None else np.asarray(self.cohort)
        sizes = np.asarray(self.sizes)[self.devices]
        self.shares: Floats = sizes / sizes.sum()
        self.held = self.ranks.share(len(self.devices))
        self.held_devices = self.devices[self.held]
        self.local_hooks: dict[int, tuple[LocalHook, ...]] = {}
        self.bound = Bound(self.learning_rate, self.local_steps, len(self.global_model), self.theory)
        self.active = np.ones(len(self.devices), dtype=bool)
        self.sends_updates = False
        self.received = self.global_model.repeat(len(self.held), 1)
        self.metrics: dict[str, float] = {}

    def stream(self, purpose: str, device: int = 0) -> np.random.Generator:
        """A generator that depends only on the seed, `purpose`, this round and `device`."""
        return stream(self.seed, purpose, self.number, device)

    def gather(self, held_values: list[float] | Floats) -> Floats:
        """Turn one value per held device into one per device of the round, on every rank."""
        return self.ranks.gather(held_values, len(self.devices))

    def signal(self, row: int) -> Tensor:
        """What the held device in `row` transmits: its model or its update."""
        return self.local_models[row] - self.received[row] if self.sends_updates else self.local_models[row]

    def measure_signals(self) -> None:
        """Set `signal_energy`, and silence the devices whose model is not finite."""
        self.signal_energy = self.gather([energy(self.signal(row)) for row in range(len(self.held))])
        finite = np.isfinite(self.signal_energy)
        # A callback may have silenced a device only on the rank that holds it.
        self.active = self.gather(self.active[self.held]).astype(bool) & finite
        self.metrics["devices/non_finite"] = int((~finite).sum())

    def predicted_noise(self) -> float:
        """The variance per parameter that the two links add to the aggregate."""
        if not hasattr(self, "problem"):
            return 0.0
        heard = (self.weights > 0) & (not self.sends_updates)
        downlink = self.weights[heard] ** 2 @ self.downlink_variance[heard]
        return float(downlink + self.uplink.noise_variance / self.receive_scale**2)

    def weighted_sum(self, weights: Floats, vector_of: Callable[[int], Tensor], like: Tensor) -> Tensor:
        """Σ weights[k] × vector_of(k's row), over the devices of all ranks, in double precision."""
        total = widened(torch.zeros_like(like))
        for row, weight in enumerate(weights[self.held]):
            if weight:  # a silent device may hold NaN
                total.add_(vector_of(row), alpha=weight)
        return self.ranks.sum(total)
