"""Who owns each stage of a round. Where there is no radio, the owners are plain FedAvg's."""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, cast

import numpy as np
from lightning import Callback
from torch import Tensor

from wfl_lightning.rounds.callback import HOOKS, RoundCallback, may_draw_globally, overrides
from wfl_lightning.rounds.device_state import device_states
from wfl_lightning.rounds.guard import Turn
from wfl_lightning.rounds.outputs import Broadcast, Links, LocalModels, Power, Reception
from wfl_lightning.rounds.record import Plan, Round
from wfl_lightning.rounds.stage_table import STAGES, Need
from wfl_lightning.state.vectors import ModelState
from wfl_lightning.support.errors import InputError, check_choice
from wfl_lightning.wireless.channels.links import Link

_RADIO = {
    "channel": "a channel (WirelessChannel)",
    "power": "power control (such as SDRPowerControl)",
    "aggregation": "aggregation (AirCompAggregation)",
}

TrainFrom = Callable[[Round, Tensor], LocalModels]
"""Trains a record's devices, given the buffers that they start from."""


class SeveralReceivers(Protocol):
    """What a fit needs of the owner of the topology stage. callbacks/topologies/base.py describes it."""

    models: ModelState | None

    def refuse(self, what: str) -> None: ...

    def check_run(self, stages: "Stages", plan: Plan, seed: int) -> Plan: ...

    def count_receivers(self) -> int: ...

    def play(self, record: Round, stages: "Stages", train: TrainFrom | None, start: ModelState | None) -> None: ...

    def mean_model(self) -> ModelState: ...

    def model_of(self, device: int) -> ModelState: ...

    def finish(self, record: Round) -> None: ...


def perfect_links(record: Round) -> Links:
    link = Link.perfect(len(record.devices))
    return Links(link, link)


class PerfectLinks(RoundCallback):
    """Every device receives the model as it is."""

    stage = "channel"
    offers = (Need.ONE_ANTENNA, Need.PERFECT_CSI, Need.PERFECT_LINKS)

    def on_round_start(self, record: Round) -> None:
        record.write(perfect_links(record))

    def on_broadcast(self, record: Round) -> None:
        record.write(Broadcast(record.received if record.has_models else None, np.zeros(len(record.devices))))


class DataShares(RoundCallback):
    """ρ = q, over the devices that are active."""

    stage = "power"
    offers = (Need.WEIGHTS_BY_SHARE,)

    def on_power_control(self, record: Round) -> None:
        shares = record.shares * record.active
        record.write(Power(shares / (shares.sum() or 1.0)))


class ExactMean(RoundCallback):
    """The weighted mean of the local models. Nothing is lost on the way, so that of the updates is the same."""

    stage = "aggregation"
    offers = (Need.UPDATES,)

    def on_aggregate(self, record: Round) -> None:
        if not record.has_models:
            record.write(Reception(None, follows_bound=True, gains=record.weights))
            return
        model = record.global_model
        mean = record.sum_of_signals(record.weights)
        if record.sends_updates or not record.weights.any():
            mean += model
        record.write(Reception(mean.to(model), follows_bound=True))


class Stages:
    """The round callbacks of a list, completed by defaults and checked. Iterating gives them in the round's order."""

    def __init__(self, callbacks: Iterable[Callback]) -> None:
        given = [callback for callback in callbacks if isinstance(callback, RoundCallback)]
        self._built_from = _declarations(given)
        self._turns: dict[str, list[Turn]] = {}
        self.owners = _owners(given)
        self.topology = cast(SeveralReceivers | None, self.owners.get("topology"))
        self._ordered = [self.owners[stage] for stage in STAGES if stage in self.owners]
        self._ordered += [callback for callback in given if callback.stage is None]
        # A user's callback may add device state at any time. Ours have theirs from the start.
        self.with_device_state = [
            callback for callback in self if may_draw_globally(callback) or device_states([callback])
        ]
        self.asked = [need for callback in self for need in callback.asks]
        for callback in self:
            for need in callback.asks:
                self._check_request(callback, need)
        for callback in self:
            callback.check_stages(self)
            for need in callback.needs:
                self._check_need(callback, need)

    def __iter__(self) -> Iterator[RoundCallback]:
        return iter(self._ordered)

    def turns(self, hook: str) -> list[Turn]:
        """The callbacks that take part in a phase, in order."""
        if hook not in self._turns:
            self._turns[hook] = [Turn(callback, hook) for callback in self if overrides(callback, hook)]
        return self._turns[hook]

    def renewed(self, callbacks: Iterable[Callback]) -> "Stages":
        """Return these stages, or new ones if the callbacks or what they declare have changed."""
        given = [callback for callback in callbacks if isinstance(callback, RoundCallback)]
        return self if _declarations(given) == self._built_from else Stages(given)

    def offer(self, need: Need) -> bool:
        """Whether the need is met, by its stage's own settings or on request."""
        return need in self.asked or (need.stage in self.owners and need in self.owners[need.stage].offers)

    def _check_request(self, asker: RoundCallback, need: Need) -> None:
        name = type(asker).__name__
        if not need.can_be_asked_for:
            raise InputError(
                f"{name} asks for {need.what}, which no stage provides on request. List it in `needs` instead. "
                f"{need.remedy}"
            )
        for other in self:
            if need in other.refuses:
                raise InputError(
                    f"{name} asks for {need.what}, which {type(other).__name__} cannot use. Choose one of them."
                )

    def _check_need(self, callback: RoundCallback, need: Need) -> None:
        if not self.offer(need):
            owner = self.owners.get(need.stage)
            lack = f"{type(owner).__name__} does not offer" if owner else f"no {need.stage} callback is there to offer"
            raise InputError(f"{type(callback).__name__} needs {need.what}, which {lack}. {need.remedy}")


def _declarations(given: list[RoundCallback]) -> list[object]:
    """All that `Stages` reads of the callbacks. Default stages are new objects each time, so they never match."""
    return [
        (
            id(callback),
            callback.stage,
            [tuple(needs) for needs in (callback.needs, callback.offers, callback.asks, callback.refuses)],
            callback.default_stages(),
            vars(callback).keys() & HOOKS,
            may_draw_globally(callback),
        )
        for callback in given
    ]


def _owners(given: list[RoundCallback]) -> dict[str, RoundCallback]:
    owners: dict[str, RoundCallback] = {}
    for callback in given:
        if callback.stage is not None:
            stage = check_choice(f"The stage of {type(callback).__name__}", callback.stage, STAGES)
            if stage in owners:
                names = [type(rival).__name__ for rival in given if rival.stage == callback.stage]
                raise InputError(f"A run takes one {stage} callback, but has {len(names)}: {' and '.join(names)}.")
            owners[stage] = callback
    for default in (default for callback in given for default in callback.default_stages()):
        owners.setdefault(str(default.stage), default)
    missing = [name for stage, name in _RADIO.items() if stage not in owners]
    if 0 < len(missing) < len(_RADIO):
        raise InputError(f"A stage is missing: a wireless run also needs {' and '.join(missing)}.")
    return {"channel": PerfectLinks(), "power": DataShares(), "aggregation": ExactMean()} | owners
