"""What a fit is told: the module's settings, and where it runs."""

import inspect
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, get_args

import torch
from lightning import Callback, LightningModule
from torch import nn
from torch.optim import Optimizer
from torchmetrics import Metric

from wfl_lightning.data.datamodule import FederatedData
from wfl_lightning.engines.select import EngineName
from wfl_lightning.learning.contract import Contract
from wfl_lightning.learning.local import LocalSGD
from wfl_lightning.learning.losses import Loss, cross_entropy
from wfl_lightning.learning.task import Task
from wfl_lightning.rounds.declared import HasSettings, begin_fit, check_edits_in_place, end_fit
from wfl_lightning.rounds.record import Plan
from wfl_lightning.state.trees import SCALARS
from wfl_lightning.support.errors import InputError, check_choice, check_count
from wfl_lightning.support.ranks import Ranks
from wfl_lightning.support.rules import LATEST_RULES, OLDEST_RULES
from wfl_lightning.wireless.bound import Theory

MakeOptimizer = Callable[[Iterable], Optimizer]
NoiseOn = Literal["host", "accelerator"]
Spill = Literal["auto", "never", "host", "file"]

_GROUPS = (LocalSGD, Theory, Contract)


@dataclass(frozen=True)
class FitSettings:
    """The settings of one round, checked and copied. `FederatedModule` describes them."""

    network: nn.Module
    loss: Loss = cross_entropy
    metrics: dict[str, Metric] | None = None
    local: LocalSGD = field(default_factory=LocalSGD)
    theory: Theory = field(default_factory=Theory)
    contract: Contract = field(default_factory=Contract)
    personal: Sequence[str] = ()
    freeze_batch_norm_after: int | None = None
    server_optimizer: MakeOptimizer | None = None
    cohort: int | None = None
    evaluate_every: int = 10
    batched: int = 0
    workers: int | None = None
    seed: int = 0
    engine: str = "auto"
    rules: int = LATEST_RULES
    noise_on: str = "host"
    spill: str = "auto"

    def __post_init__(self) -> None:
        if not isinstance(self.network, nn.Module):
            raise InputError(f"model.network must be an nn.Module, not a {type(self.network).__name__}.")
        checked = {
            # A copy is checked as the original was, and a later change to that cannot reach it.
            "local": _copy("model.local", self.local, LocalSGD),
            "theory": _copy("model.theory", self.theory, Theory),
            "contract": _copy("model.contract", self.contract, Contract),
            "personal": _checked_patterns(self.personal),
            "cohort": None if self.cohort is None else check_count("model.cohort", self.cohort),
            "evaluate_every": check_count("model.evaluate_every", self.evaluate_every),
            "batched": check_count("model.batched", self.batched, low=0),
            "workers": None if self.workers is None else check_count("workers", self.workers),
            "seed": check_count("seed", self.seed, low=0),
            "engine": check_choice("model.engine", self.engine, get_args(EngineName)),
            "noise_on": check_choice("model.noise_on", self.noise_on, get_args(NoiseOn)),
            "spill": check_choice("model.spill", self.spill, get_args(Spill)),
            "rules": int(check_choice("model.rules", self.rules, map(str, range(OLDEST_RULES, LATEST_RULES + 1)))),
        }
        if (rounds := self.freeze_batch_norm_after) is not None:
            checked["freeze_batch_norm_after"] = check_count("model.freeze_batch_norm_after", rounds, low=0)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def first_rate(self, most_samples: int) -> float:
        """The default SGD's rate in round 1, if the largest device has so many samples."""
        return self.local.rate_in(1, self.theory.smoothness, self.local.steps_for(most_samples))

    def batch_norm_is_frozen_in(self, round_number: int) -> bool:
        return self.freeze_batch_norm_after is not None and round_number > self.freeze_batch_norm_after

    @property
    def devices_remember(self) -> bool:
        """Whether local training keeps anything on the devices."""
        return bool(self.personal) or self.local.keep_optimizer_state

    def task(self, precision: str) -> Task:
        """The task, as yet without its data."""
        bfloat16 = precision == "bf16-mixed"
        return Task(
            self.network,
            self.loss,
            self.local,
            self.seed,
            bfloat16=bfloat16,
            contract=self.contract,
            personal=tuple(self.personal),
            frozen_batch_norm=self.batch_norm_is_frozen_in(1),
            rules=self.rules,
        )


def parts_of(settings: dict[str, Any]) -> list[Any]:
    """The values, and all that the lists, dicts and groups among them hold, so that an edit in place shows too."""
    parts = list(settings.values())
    for part in parts:  # which grows
        if type(part) is list:
            parts += part
        elif type(part) is dict:
            parts += (*part, *part.values())
        elif isinstance(part, _GROUPS):
            parts += vars(part).values()
    return parts


def are_identical(first: Sequence[object], second: Sequence[object]) -> bool:
    return len(first) == len(second) and all(map(operator.is_, first, second))


def _checked_patterns(patterns: object) -> tuple[str, ...]:
    listed = [patterns] if isinstance(patterns, str) else patterns or ()
    if not isinstance(listed, list | tuple) or not all(isinstance(pattern, str) for pattern in listed):
        raise InputError(f"model.personal is {patterns!r}, but must list glob patterns, such as ['head.*'].")
    return tuple(listed)


def _copy(name: str, group: LocalSGD | Theory | Contract, kind: type) -> object:
    if not isinstance(group, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not a {type(group).__name__}.")
    copy = replace(group)
    if unknown := vars(group).keys() - vars(copy).keys():
        raise InputError(f"{name} has no setting '{min(unknown)}'.")
    return copy


class Site(NamedTuple):
    """Where a fit runs, and for how long. A Trainer decides this, where there is one."""

    rounds: int | None = None
    hardware: torch.device = torch.device("cpu")
    precision: str = "32-true"
    ranks: Ranks = Ranks()
    ranks_here: int = 1
    """The ranks that share this machine."""
    restored_bytes: int = 0
    """The main memory that a checkpoint has already filled, which the fit does not need a second time."""


_READ_IN_EACH_ROUND = ("network", "local", "theory", "cohort", "evaluate_every")
_OF_THE_MODULE = [name for name in (*FitSettings.__annotations__, "initial_weights") if name not in _READ_IN_EACH_ROUND]
_OF_THE_DATA = tuple(inspect.signature(FederatedData).parameters)
_EDITABLE_IN_PLACE = ("model.contract", "model.personal", "data.reserve")


class FixedSettings:
    """Remembers such settings of the module and the data, as they are now. Tells the stages of the fit too."""

    def __init__(self, module: LightningModule, data: FederatedData, callbacks: Iterable[Callback], plan: Plan) -> None:
        self._places: list[tuple[str, object, str]] = [(f"model.{name}", module, name) for name in _OF_THE_MODULE]
        self._places += [(f"data.{name}", data, name) for name in _OF_THE_DATA]
        self._at_start = {key: getattr(owner, name, None) for key, owner, name in self._places}
        self._shown = {key: repr(self._at_start[key]) for key in _EDITABLE_IN_PLACE}
        self._stages = [callback for callback in callbacks if isinstance(callback, HasSettings)]
        for stage in self._stages:
            begin_fit(stage, plan)

    def release(self) -> None:
        for stage in self._stages:
            end_fit(stage)

    def check(self) -> None:
        for stage in self._stages:
            check_edits_in_place(stage)
        for name, owner, attribute in self._places:
            value, before = getattr(owner, attribute, None), self._at_start[name]
            if name in self._shown:
                is_same = repr(value) == self._shown[name]
            else:
                is_same = value is before or (isinstance(value, SCALARS) and repr(value) == repr(before))
            if not is_same:
                raise InputError(
                    f"{name} was changed during the fit, where it cannot take effect. Between rounds, a callback may "
                    "set the module's network, local, theory, cohort and evaluate_every."
                )
