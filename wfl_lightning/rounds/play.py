"""Playing a round: the phases in order. Lightning dispatches no hooks but its own, so this file does."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numpy as np
from lightning import Callback
from torch import Tensor

from wfl_lightning.rounds import outputs
from wfl_lightning.rounds.callback import RoundCallback, may_draw_globally, overrides
from wfl_lightning.rounds.device_state import begin_round
from wfl_lightning.rounds.record import Round
from wfl_lightning.rounds.requirements import Need
from wfl_lightning.rounds.short_names import Turn
from wfl_lightning.rounds.stages import Stages
from wfl_lightning.support.errors import InputError, check_count, check_number
from wfl_lightning.support.streams import seeded_globals
from wfl_lightning.wireless.channels.links import Link

# Ranks must agree on every draw, except where each works on devices of its own.
_PHASES_ON_OWN_DEVICES = ("on_broadcast", "on_after_local_training", "on_signals")
_MAX_DEVICES_LOGGED = 256


def communicate(record: Round, callbacks: Iterable[Callback], train: Callable[[Round], Tensor]) -> Tensor:
    """Play a round from its start to aggregation, and return the aggregate, shape (d,).

    Args:
        record: A fresh round.
        callbacks: In any order. With no wireless ones, the round is plain FedAvg.
        train: Returns the local models, one row for each row of `record.received`.

    Example:
        >>> import torch
        >>> record = Round(1, torch.zeros(2), sizes=[10, 30], learning_rate=0.1, local_steps=1)
        >>> communicate(record, [], train=lambda record: torch.tensor([[4.0, 0.0], [0.0, 4.0]]))
        tensor([1., 3.])
    """
    with _in_play(record, callbacks) as stages:
        record.sends_updates |= record.asks_for(Need.UPDATES)
        begin_round(stages, record)
        planned_steps = record.local_steps
        _play("on_round_start", record, stages)
        _play("on_transmit_beam", record, stages)
        _play("on_broadcast", record, stages)
        _settle_steps(record, planned_steps)
        _collect_local_hooks(record, stages)
        record.write(outputs.LocalModels(train(record).detach()))
        if record.local_models.shape != record.received.shape:
            raise InputError(f"`train` must return shape {tuple(record.received.shape)}: one row for each device.")
        _play("on_after_local_training", record, stages)
        _play("on_signals", record, stages)
        _play("on_receive_beam", record, stages)
        _play("on_power_control", record, stages)
        _play("on_aggregate", record, stages)
    _log_weights(record)
    return record.aggregate


def finish_round(record: Round, callbacks: Iterable[Callback]) -> None:
    """Play the last phase, once the server has stepped.

    Example:
        >>> import torch
        >>> class Report(RoundCallback):
        ...     def on_round_end(self, record):
        ...         print(record.weights)
        >>> record = Round(1, torch.zeros(2), sizes=[10, 30], learning_rate=0.1, local_steps=1)
        >>> _ = communicate(record, [], train=lambda record: record.received)
        >>> finish_round(record, [Report()])
        [0.25 0.75]
    """
    with _in_play(record, callbacks) as stages:
        _play("on_round_end", record, stages)


@contextmanager
def _in_play(record: Round, callbacks: Iterable[Callback]) -> Iterator[Stages]:
    record.stages = Stages(callbacks)
    try:
        yield record.stages
    finally:
        record.stages = None


def _taking_part(hook: str, stages: Stages) -> list[RoundCallback]:
    return [callback for callback in stages if overrides(callback, hook)]


def _play(hook: str, record: Round, stages: Stages) -> None:
    callbacks = _taking_part(hook, stages)
    if hook == "on_signals" and stages.owners["aggregation"] not in callbacks:
        record.measure_signals()  # an uplink that encodes nothing sends plain models or updates
    with _seeded_phase(hook, record) if any(map(may_draw_globally, callbacks)) else nullcontext():
        for callback in callbacks:
            with _turn_of(callback, hook, record):
                getattr(callback, hook)(record)


def _seeded_phase(hook: str, record: Round) -> AbstractContextManager[None]:
    rank = record.ranks.rank if hook in _PHASES_ON_OWN_DEVICES else 0
    return seeded_globals(record.stream(hook, rank), record.global_model.device)


@contextmanager
def _turn_of(callback: RoundCallback, hook: str, record: Round) -> Iterator[None]:
    """Let a callback write only its own stage's output."""
    stages = [] if callback.stage is None else [callback.stage]
    stages += [need.stage for need in callback.asks if need == Need.PERFECT_LINKS]  # if the channel has not obliged
    name = type(callback).__name__
    before = _arrays_of_others(record, stages)
    record.turn = Turn(name, hook, tuple(stages))
    try:
        yield
    finally:
        record.turn = None
    after = _arrays_of_others(record, stages)
    if changed := [part for part, values in before.items() if after[part] != values]:
        raise InputError(f"{name}.{hook} changes record.{changed[0]} in place, which is another stage's output.")


def _arrays_of_others(record: Round, stages: list[str]) -> dict[str, bytes]:
    """The values, one for each device, that other stages have written and that nobody else may change."""
    found = {}
    for part in outputs.PARTS:
        if part.name in vars(record) and part.owner not in stages and part.open_in is None:
            for field, value in vars(getattr(record, part.name)).items():
                arrays = vars(value).values() if isinstance(value, Link) else [value]
                found[f"{part.name}.{field}"] = b"".join(a.tobytes() for a in arrays if isinstance(a, np.ndarray))
    return found


def _settle_steps(record: Round, planned_steps: int) -> None:
    """Take up what callbacks have done to the round's rate and steps, so that the bound describes what devices do."""
    check_number("record.learning_rate", record.learning_rate)
    if record.local_steps != planned_steps:
        record.device_steps = np.full(len(record.sizes), check_count("record.local_steps", record.local_steps))
    steps = np.asarray(record.device_steps)
    if steps.shape != (len(record.sizes),) or steps.dtype.kind not in "iu" or (steps < 0).any():
        raise InputError(
            f"record.device_steps must hold a whole number, at least 0, for each of the {len(record.sizes)} devices of "
            "the federation."
        )
    record.active &= steps[record.devices] > 0
    record.local_steps = max(record.local_steps, int(steps[record.devices].max()))


def _collect_local_hooks(record: Round, stages: Stages) -> None:
    callbacks = _taking_part("local_hook", stages)
    if not callbacks:
        return
    for device in record.held_devices[record.active[record.held]].tolist():
        hooks = []
        with seeded_globals(record.stream("local_hook", device), record.global_model.device):
            for callback in callbacks:
                with _turn_of(callback, "local_hook", record):
                    hooks.append(callback.local_hook(record, device))
        record.local_hooks[device] = tuple(hook for hook in hooks if hook is not None)


def _log_weights(record: Round) -> None:
    weights = record.weights
    record.metrics["devices/selected"] = int((weights > 0).sum())
    record.metrics["devices/effective"] = weights.sum() ** 2 / (weights @ weights) if weights.any() else 0.0
    record.metrics["devices/max_weight"] = weights.max()
    if len(record.sizes) <= _MAX_DEVICES_LOGGED:
        by_device = dict(zip(record.devices.tolist(), weights.tolist(), strict=True))
        record.metrics |= {f"rho/{device}": by_device.get(device, 0.0) for device in range(len(record.sizes))}
