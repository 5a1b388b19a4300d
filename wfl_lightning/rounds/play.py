"""Playing a round: the phases in order. Lightning dispatches no hooks but its own, so this file does."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager

import numpy as np
from lightning import Callback
from torch import Tensor

from wfl_lightning.rounds.callback import overrides
from wfl_lightning.rounds.device_state import begin_round
from wfl_lightning.rounds.metrics import log_error, log_weights
from wfl_lightning.rounds.outputs import LocalModels
from wfl_lightning.rounds.record import Round
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.rounds.stages import Stages
from wfl_lightning.support.errors import InputError, check_count, check_number
from wfl_lightning.support.streams import seeded_globals
from wfl_lightning.wireless.arrays import any_of

# Ranks must agree on every draw, except where each works on devices of its own.
_PHASES_ON_OWN_DEVICES = ("on_broadcast", "on_after_local_training", "on_signals")

Train = Callable[[Round], Tensor | LocalModels]


def communicate(record: Round, callbacks: Iterable[Callback], train: Train) -> Tensor:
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
    play_exchanges([(record, callbacks if isinstance(callbacks, Stages) else Stages(callbacks))], train)
    return record.aggregate


def play_exchanges(exchanges: Sequence[tuple[Round, Stages]], train: Train | None) -> None:
    """The phases from the channel to the aggregate, for each receiver's record and stages. A draw has no `train`.

    All devices send before any receiver listens, so that each can hear the others' devices too.
    """
    for record, stages in exchanges:
        play_until_trained(record, stages, train)
        with _InPlay(record, stages):
            _play("on_ready", record, stages)
            _play("on_signals", record, stages)
            _play("on_receive_beam", record, stages)
            _play("on_power_control", record, stages)
    for record, stages in exchanges:
        with _InPlay(record, stages):
            _play("on_aggregate", record, stages)
            log_weights(record)
            log_error(record)
            _scale_the_step(record)


def play_until_trained(record: Round, stages: Stages, train: Train | None) -> None:
    """The phases up to the local models. On a graph, devices then take part in several exchanges."""
    with _InPlay(record, stages):
        if Need.UPDATES in stages.asked:
            record.sends_updates = True
        if stages.with_device_state:
            begin_round(stages.with_device_state, record)
        planned_steps = record.local_steps
        _play("on_round_start", record, stages)
        _play("on_transmit_beam", record, stages)
        _play("on_broadcast", record, stages)
        _settle_steps(record, planned_steps)
        if train is not None:
            _collect_local_hooks(record, stages)
            _train(record, train)
        record.ready = record.trained = record.active_on_all_ranks()
        _play("on_after_local_training", record, stages)


def finish_round(record: Round, callbacks: Iterable[Callback]) -> None:
    """Play the last phase, once the server has stepped.

    Example:
        >>> import torch
        >>> from wfl_lightning.callbacks import RoundCallback
        >>> class Report(RoundCallback):
        ...     def on_round_end(self, record):
        ...         print(record.weights)
        >>> record = Round(1, torch.zeros(2), sizes=[10, 30], learning_rate=0.1, local_steps=1)
        >>> _ = communicate(record, [], train=lambda record: record.received)
        >>> finish_round(record, [Report()])
        [0.25 0.75]
    """
    stages = callbacks if isinstance(callbacks, Stages) else Stages(callbacks)
    with _InPlay(record, stages):
        _play("on_round_end", record, stages)


class _InPlay:
    """Within the block, the record knows the stages that play it."""

    def __init__(self, record: Round, stages: Stages) -> None:
        self._record, self._stages = record, stages

    def __enter__(self) -> None:
        self._record.stages = self._stages

    def __exit__(self, *error: object) -> None:
        self._record.stages = None


def _play(hook: str, record: Round, stages: Stages) -> None:
    if hook == "on_signals" and not overrides(stages.owners["aggregation"], hook):
        record.measure_signals()  # an uplink that encodes nothing sends plain models or updates
    if not (turns := stages.turns(hook)):
        return
    # Draws are never resumed, so they seed the global generators only once.
    if record.has_models and any(turn.may_run_users_code for turn in turns):
        rank = record.ranks.rank if hook in _PHASES_ON_OWN_DEVICES else 0
        with _seeded(record, hook, rank):
            for turn in turns:
                turn.play(record)
    else:
        for turn in turns:
            turn.play(record)


def _seeded(record: Round, purpose: str, number: int) -> AbstractContextManager[None]:
    return seeded_globals(record.stream(purpose, number), record.storage.accelerator or record.global_model.device)


def _train(record: Round, train: Train) -> None:
    trained = train(record)
    if isinstance(trained, Tensor):
        if trained.shape != record.received.shape:
            raise InputError(f"`train` must return shape {tuple(record.received.shape)}: one row for each device.")
        # An edit of the local models must not reach what the devices received.
        trained = LocalModels(trained.detach().clone() if trained is record.received else trained.detach())
    record.write(trained)


def _settle_steps(record: Round, planned_steps: int) -> None:
    """Take up what callbacks have done to the round's rate and steps, so that the bound describes what devices do."""
    check_number("record.learning_rate", record.learning_rate)
    if record.local_steps != planned_steps:
        record.device_steps = np.full(len(record.sizes), check_count("record.local_steps", record.local_steps))
    steps = np.asarray(record.device_steps)
    if steps.shape != (len(record.sizes),) or steps.dtype.kind not in "iu" or any_of(steps < 0):
        raise InputError(
            f"record.device_steps must hold a whole number, at least 0, for each of the {len(record.sizes)} devices of "
            "the federation."
        )
    taken = steps[record.devices]
    if np.count_nonzero(taken) < len(taken):
        record.active &= taken > 0
    record.local_steps = max(record.local_steps, int(taken.max()))


def _scale_the_step(record: Round) -> None:
    """Move the aggregate to `record.step` times its distance from the model, and the weights with it."""
    if record.step in (None, 1) or not any_of(record.weights):
        return
    step = check_number("record.step", record.step, above=True)
    record.weights, record.receive_scale = step * record.weights, record.receive_scale / step
    log_weights(record)
    if record.has_models:
        record.aggregate = record.global_model.lerp(record.aggregate.to(record.global_model), step)


def _collect_local_hooks(record: Round, stages: Stages) -> None:
    if not (turns := stages.turns("local_hook")):
        return
    for device in record.held_devices[record.active[record.held]].tolist():
        with _seeded(record, "local_hook", device):
            hooks = [turn.play(record, device) for turn in turns]
        record.local_hooks[device] = tuple(hook for hook in hooks if hook is not None)
