"""The phases of a round, and the order in which callbacks meet them."""

from collections.abc import Callable, Iterable
from typing import ClassVar

from lightning import Callback
from torch import Tensor

from wfl_lightning.rounds.record import Plan, Round
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.streams import seeded_globals

# The order within a phase. Users' callbacks have no stage.
_STAGES = ("channel", "power", "aggregation", "gap", None)
_WIRELESS_STAGES = {
    "channel": "a channel (WirelessChannel)",
    "power": "power control (such as SDRPowerControl)",
    "aggregation": "aggregation (AirCompAggregation)",
}
_MAX_DEVICES_LOGGED = 256


class RoundCallback(Callback):
    """A Lightning callback with a hook for each phase of a round. The hooks need no Trainer."""

    stage: ClassVar[str | None] = None

    def check_plan(self, plan: Plan) -> None:
        """Raise an InputError if this callback cannot serve the fit."""

    def on_round_start(self, record: Round) -> None:
        """The channel has drawn `record.downlink` and `record.uplink`."""

    def on_broadcast(self, record: Round) -> None:
        """`record.received` holds what the devices will start from."""

    def on_after_local_training(self, record: Round) -> None:
        """Change `record.local_models`, or silence devices in `record.active`."""

    def on_power_control(self, record: Round) -> None:
        """The scheme has set `record.amplitudes` and `record.weights`."""

    def on_aggregate(self, record: Round) -> None:
        """`record.aggregate` holds the model that the server will step towards."""

    def on_round_end(self, record: Round) -> None:
        """The server has stepped. What is in `record.metrics` after this phase is logged."""


def in_stage_order(callbacks: Iterable[Callback]) -> list[RoundCallback]:
    """Pick out the round callbacks, and check that they make up a whole system."""
    ordered = sorted((c for c in callbacks if isinstance(c, RoundCallback)), key=lambda c: _STAGES.index(c.stage))
    for stage in filter(None, _STAGES):
        names = [type(callback).__name__ for callback in ordered if callback.stage == stage]
        if len(names) > 1:
            raise InputError(f"A run takes one {stage} callback, but has {len(names)}: {' and '.join(names)}.")
    present = {callback.stage for callback in ordered}
    missing = [name for stage, name in _WIRELESS_STAGES.items() if stage not in present]
    if 0 < len(missing) < len(_WIRELESS_STAGES):
        raise InputError(f"A stage is missing: a wireless run also needs {' and '.join(missing)}.")
    return ordered


def _run_phase(hook: str, record: Round, callbacks: list[RoundCallback]) -> None:
    # Ranks must agree on every draw, except where each works on devices of its own.
    rank = record.ranks.rank if hook in ("on_broadcast", "on_after_local_training") else 0
    with seeded_globals(record.stream(hook, rank), record.global_model.device):
        for callback in callbacks:
            getattr(callback, hook)(record)


def communicate(record: Round, callbacks: Iterable[Callback], train: Callable[[Round], Tensor]) -> Tensor:
    """Play a round from its start to aggregation, and return the aggregate.

    Args:
        record: A fresh round.
        callbacks: In any order. With no wireless ones, the round is plain FedAvg.
        train: Returns the local models, one row for each row of `record.received`.
    """
    ordered = in_stage_order(callbacks)
    wireless = any(callback.stage == "channel" for callback in ordered)
    _run_phase("on_round_start", record, ordered)
    _run_phase("on_broadcast", record, ordered)
    record.local_models = train(record).detach()
    if record.local_models.shape != record.received.shape:
        raise InputError(f"`train` must return shape {tuple(record.received.shape)}: one row for each device.")
    _run_phase("on_after_local_training", record, ordered)
    record.measure_signals()
    if not wireless:
        shares = record.shares * record.active
        record.weights = shares / (shares.sum() or 1.0)
    _run_phase("on_power_control", record, ordered)
    if not wireless:
        mean = record.weighted_sum(record.weights, record.signal, record.global_model)
        record.aggregate = mean.to(record.global_model) if record.weights.any() else record.global_model.clone()
    _run_phase("on_aggregate", record, ordered)
    _log_weights(record)
    return record.aggregate


def finish_round(record: Round, callbacks: Iterable[Callback]) -> None:
    """Play the last phase, once the server has stepped."""
    _run_phase("on_round_end", record, in_stage_order(callbacks))


def _log_weights(record: Round) -> None:
    weights = record.weights
    record.metrics["devices/selected"] = int((weights > 0).sum())
    record.metrics["devices/effective"] = weights.sum() ** 2 / (weights @ weights) if weights.any() else 0.0
    record.metrics["devices/max_weight"] = weights.max()
    if len(record.sizes) <= _MAX_DEVICES_LOGGED:
        by_device = dict(zip(record.devices.tolist(), weights.tolist(), strict=True))
        record.metrics |= {f"rho/{device}": by_device.get(device, 0.0) for device in range(len(record.sizes))}
