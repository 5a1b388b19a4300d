"""The record that a round's stages fill in."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import torch
from lightning import Callback
from numpy.typing import NDArray
from torch import Tensor

from wfl_lightning.learning.local import LocalHook
from wfl_lightning.rounds import outputs
from wfl_lightning.rounds.matrices import squared_norms, weighted_rows, weighted_sum
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.rounds.storage import Storage
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.ranks import Ranks
from wfl_lightning.support.rules import LATEST_RULES
from wfl_lightning.support.streams import gaussian_like, stream
from wfl_lightning.wireless.arrays import Floats, Mask
from wfl_lightning.wireless.bound import Bound, Theory


class StagesInPlay(Protocol):
    """What a record knows of the callbacks that play it."""

    @property
    def owners(self) -> Mapping[str, Callback]: ...

    @property
    def asked(self) -> Collection[Need]: ...

    def __iter__(self) -> Iterator[Callback]: ...


class Plan(NamedTuple):
    """The size of a fit, for callbacks to check before it starts.

    Attributes:
        rounds: The rounds of the fit, or None if it has no set end.
        devices: The devices of the federation.
        cohort: The devices in each round.
        rules: The version of the rules that the run follows.

    Example:
        >>> Plan(rounds=400, devices=100, cohort=20).cohort
        20
    """

    rounds: int | None
    devices: int
    cohort: int
    rules: int = LATEST_RULES


class GradientMoments(NamedTuple):
    variance: float
    """μ²"""
    divergence: float
    """δ"""
    loss: float
    """F(w(t))"""


class NoModelsError(Exception):
    """Something needs the models that a draw does not have. The message says how it showed."""

    def naming(self, callback: str) -> InputError:
        return InputError(
            f"{callback} needs real models, since {self}. Draws with no training have none: leave it out, or run a fit."
        )


class LinearReception(NamedTuple):
    """What a linear uplink made of the signals, without and with the receiver's noise."""

    noiseless: Tensor
    noisy: Tensor


@dataclass(eq=False)
class Round(outputs.WrittenParts):
    """One communication round, for K devices and d parameters.

    Arrays have one entry per device of the round. The matrices `received` and `local_models` have one row per
    entry of `held`: every device, unless the run is distributed. docs/extending.md lists who fills in what.

    Args:
        number: t, from 1.
        global_model: w(t), shape (d,).
        sizes: The number of samples D_k on every device of the federation, taking part or not.
        learning_rate: η_t.
        local_steps: E, the most local steps of a device.
        seed: The run's seed.
        theory: What the bound assumes.
        cohort: The devices that take part, by number. Default: all.
        ranks: The processes of a distributed run.
        probe: Measures μ², δ and the loss at w(t).
        device_steps: The local steps of every device of the federation. Default: E. Callbacks may change them
            before local training; a device with 0 steps sits the round out.
        rules: The version of the rules that the run follows. Only a stored run has an earlier one.
        local_momentum: That of the devices' SGD in this round. None unless they all use one plain momentum.
        receiver: Whose exchange this is, where a topology has several receivers: a cell's number, or a device's.
        storage: Where the matrices are kept, and the noise is drawn.

    Example:
        >>> record = Round(1, torch.zeros(4), sizes=[10, 30], learning_rate=0.1, local_steps=5)
        >>> record.shares.tolist(), record.received.shape
        ([0.25, 0.75], torch.Size([2, 4]))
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
    device_steps: NDArray[np.int64] | None = None
    rules: int = LATEST_RULES
    local_momentum: float | None = 0.0
    receiver: int | None = None
    storage: Storage = field(default=Storage())

    sends_updates: bool = field(default=False, init=False)
    step: float | None = field(default=None, init=False)
    """How far the server goes towards the aggregate, if a stage weighs that."""
    linear: LinearReception | None = field(default=None, init=False, repr=False)
    stages: StagesInPlay | None = field(default=None, init=False, repr=False)
    """Set while `communicate` or `finish_round` plays this record."""
    has_models: ClassVar[bool] = True
    """False in a draw with no training, whose signals are known only by their power."""

    def __post_init__(self) -> None:
        if self.global_model.requires_grad:
            self.global_model = self.global_model.detach()
        self.devices = np.arange(len(self.sizes)) if self.cohort is None else np.asarray(self.cohort)
        sizes = np.asarray(self.sizes)[self.devices]
        self.shares: Floats = sizes / sizes.sum()
        self.held = self.ranks.share(len(self.devices))
        self.held_devices = self.devices[self.held]
        steps = self.device_steps
        self.device_steps = np.full(len(self.sizes), self.local_steps) if steps is None else np.array(steps)
        self.active = np.ones(len(self.devices), dtype=bool)
        self.trained = self.active.copy()  # those that were active in local training, once that is over
        self.ready = self.trained  # whose update is there to be sent; with a clock, it may be from an earlier round
        self.local_hooks: dict[int, tuple[LocalHook, ...]] = {}
        self.metrics: dict[str, float] = {}
        self.silenced_by: dict[int, Mask] = {}  # by the id of the callback, which alone may wake those devices again
        self._drafts = {}

    def __setattr__(self, name: str, value: Any) -> None:
        if self.guard is not None:
            self.guard(name, name)
        object.__setattr__(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"stages": None, "guard": None}  # a copy is not in play

    def _in_place_of(self, short_name: str) -> Any:
        if short_name != "received":
            return super()._in_place_of(short_name)
        copies = self.new_matrix().copy_(self.global_model)
        draft = self._drafts.get(outputs.Broadcast, {}) | {"received": copies}
        self._drafts = self._drafts | {outputs.Broadcast: draft}
        return copies

    @property
    def bound(self) -> Bound:
        """Theorem 1's formulas, for the round's rate and steps."""
        return Bound(self.learning_rate, self.local_steps, self.global_model.numel(), self.theory)

    def write(self, part: outputs.RecordPart) -> None:
        """Store a stage's output."""
        if self.stages is not None and part.name in vars(self):
            raise InputError(f"record.{part.name} was written twice in round {self.number}. Its stage writes it once.")
        setattr(self, part.name, part)

    def owner(self, stage: str) -> Any:
        """The callback that owns a stage. None if there is none, or if the record is not in play."""
        return None if self.stages is None else self.stages.owners.get(stage)

    def asks_for(self, need: Need) -> bool:
        """Whether some callback has `need` in its `asks`."""
        return self.stages is not None and need in self.stages.asked

    def steps_of(self, device: int) -> int:
        """The local steps that a device takes."""
        return self.local_steps if self.device_steps is None else int(self.device_steps[device])

    def stream(self, purpose: str, device: int = 0) -> np.random.Generator:
        """A generator that depends only on the seed, `purpose`, this round, its receiver and `device`."""
        if self.receiver:
            purpose = f"{purpose}, receiver {self.receiver}"
        return stream(self.seed, purpose, self.number, device)

    def noise_like(self, vector: Tensor, purpose: str, device: int = 0) -> Tensor:
        """Standard normal noise from that `stream`, drawn where model.noise_on says."""
        return gaussian_like(vector, self.stream(purpose, device), self.storage.noise_on)

    def new_matrix(self) -> Tensor:
        """Room for a model of each held device, shape (held, d). It spills as model.spill says."""
        return self.storage.new_matrix(len(self.held), self.global_model)

    def gather(self, held_values: list[float] | Floats) -> Floats:
        """Turn one value per held device into one per device of the round, on every rank."""
        return self.ranks.gather(held_values, len(self.devices))

    def active_on_all_ranks(self) -> Mask:
        """A copy of `active` that the ranks agree on. A callback may have silenced a device only where it is held."""
        everyones = self.active if self.ranks.count == 1 else self.gather(self.active[self.held])
        return np.array(everyones, dtype=bool)

    def update(self, row: int) -> Tensor:
        """What training changed on the held device in `row`."""
        return self.local_models[row] - self.received[row]

    def signal(self, row: int) -> Tensor:
        """What the held device in `row` transmits: its model, its update, or what the uplink has encoded."""
        if self._encoded is not None:
            return self._encoded[row]
        return self.update(row) if self.sends_updates else self.local_models[row]

    @property
    def _encoded(self) -> Tensor | None:
        return self.signals.encoded if "signals" in vars(self) else None

    def _before_encoding(self) -> tuple[Tensor, Tensor | None]:
        """The held devices' models or updates, as a matrix and what to subtract from it."""
        return self.local_models, self.received if self.sends_updates else None

    @property
    def symbols(self) -> int:
        """The channel uses of one analog transmission: d, unless the uplink has packed its signals otherwise."""
        if "signals" in vars(self) and self.signals.symbols:
            return self.signals.symbols
        return self.global_model.numel()

    def measure_signals(
        self, encoded: Tensor | None = None, symbols: int | None = None, bits: float | Floats | None = None
    ) -> None:
        """Write `signals`, with the rows of `encoded` if given, and silence the devices whose model is not finite."""
        energies = self.gather(squared_norms(*self._before_encoding()))
        if encoded is not None:
            encoded = encoded if isinstance(encoded, Tensor) else torch.stack(list(encoded))
            energies = np.where(np.isfinite(energies), self.gather(squared_norms(encoded)), np.nan)
        finite = np.isfinite(energies)
        self.signals = outputs.Signals(energies, encoded, symbols, bits)
        self.active = self.active_on_all_ranks() & finite
        self.metrics["devices/non_finite"] = len(finite) - int(np.count_nonzero(finite))

    def note_linear(self, noiseless: Tensor, aggregate: Tensor) -> None:
        """Say that the uplink's `aggregate` is `noiseless` plus noise, so that the two errors are logged apart."""
        self.linear = LinearReception(noiseless, aggregate.to(self.global_model, copy=True))

    def predicted_noise(self) -> float:
        """The variance per parameter that the two links add to the aggregate."""
        heard = (self.weights > 0) & (not self.sends_updates)
        downlink = self.weights[heard] ** 2 @ self.downlink_variance[heard]
        return float(downlink + self.receiver_noise())

    def receiver_noise(self) -> float:
        """The variance per parameter that the server's receiver adds to the aggregate."""
        stated = self.reception.noise if "reception" in vars(self) else None
        return self.uplink.noise_variance / self.receive_scale**2 if stated is None else stated

    def sum_before_encoding(self, weights: Floats) -> Tensor:
        """Σ weights[k] × device k's model or update, over the devices of all ranks, in double precision."""
        return self.ranks.sum(weighted_rows(weights[self.held], *self._before_encoding()))

    def sum_of_signals(self, weights: Floats) -> Tensor:
        """Σ weights[k] × what device k transmits, over the devices of all ranks, in double precision."""
        if self._encoded is None:
            return self.sum_before_encoding(weights)
        return self.ranks.sum(weighted_rows(weights[self.held], self._encoded))

    def weighted_sum(self, weights: Floats, vector_of: Callable[[int], Tensor], like: Tensor) -> Tensor:
        """Σ weights[k] × vector_of(k's row), over the devices of all ranks, in double precision."""
        return self.ranks.sum(weighted_sum(weights[self.held], vector_of, like))


def draw_cohort(seed: int, number: int, devices: int, cohort: int | None) -> NDArray[np.int64]:
    """The devices that take part in a round, in order."""
    if cohort is None or cohort == devices:
        return np.arange(devices)
    return np.sort(stream(seed, "cohort", number).choice(devices, cohort, replace=False))
