"""This rank's share of the devices, as jobs for the workers."""

import copy
import itertools
import math
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from typing import Any

import numpy as np
import torch
from lightning import Callback
from lightning_utilities import apply_to_collection
from torch import Tensor

from wfl_lightning.devices.gradient_probe import ProbeJob, probe_gradient
from wfl_lightning.devices.workers import Workers
from wfl_lightning.engines.hybrid import train_jobs
from wfl_lightning.engines.native.engine import NativeEngine
from wfl_lightning.engines.replay import Disagreement, ReplayCalendar, replay
from wfl_lightning.learning.schedule import Options
from wfl_lightning.learning.task import JointJob, Task, Trained, TrainingJob
from wfl_lightning.rounds.callback import HOOKS, overrides
from wfl_lightning.rounds.declared import is_ours
from wfl_lightning.rounds.device_state import TrainingMemory
from wfl_lightning.rounds.matrices import all_finite, read_numbers, squared_norms
from wfl_lightning.rounds.outputs import LocalModels
from wfl_lightning.rounds.record import GradientMoments, Round
from wfl_lightning.state.extras import Extras
from wfl_lightning.state.sharing import Sharing
from wfl_lightning.state.vectors import CACHED_VALUES, FlatView, ModelState, is_finite, squared_norm
from wfl_lightning.support.errors import DivergedError, InputError
from wfl_lightning.support.ranks import Ranks
from wfl_lightning.wireless.arrays import Floats, Mask, any_of

_CALLS_PER_PROCESS = 4
_HOOKS_BEFORE_TRAINING = HOOKS[: HOOKS.index("on_after_local_training")]


class Fleet:
    """Owns the workers, and starts them afresh when the user's objects have changed."""

    def __init__(self, workers: Workers, memory: TrainingMemory) -> None:
        self.workers, self._memory = workers, memory
        self.restarts = 0
        self._followed, self._replays = workers.task, ReplayCalendar()
        self._personal_at_start: dict[int, Extras] = {}

    @property
    def sharing(self) -> Sharing:
        """The model's tensors, until the workers start afresh."""
        return self.workers.engine.model.sharing

    @property
    def flat(self) -> FlatView:
        return self.sharing.flat

    def follow(self, task: Task) -> None:
        """Take up the task, and whatever has been done to the user's objects."""
        held, is_another = self.workers.task, False
        if task is not self._followed:
            self._followed = task
            is_another = task.network is not held.network or task.local.without_rate() != held.local.without_rate()
        if is_another or task.contract.changes == "always" or self.workers.are_stale():
            self._restart(task)
            self.restarts += 1
        elif task.frozen_batch_norm != held.frozen_batch_norm:  # planned, and so not counted as a change
            self._restart(task)

    def _restart(self, task: Task) -> None:
        self.workers.start(task, self.workers.choice.reviewed(task))
        self._replays.note_restart()

    def begin_round(self) -> None:
        """Call it after `follow`."""
        self.workers.share_out_if_it_pays()
        self._personal_at_start = {}

    def train(self, record: Round, statistics: Tensor, options: Options | None) -> LocalModels:
        """Train the held devices that are active, each from the model that it received.

        `statistics` is one vector for all of them, or has a row for each.
        """
        statistics = statistics.expand(len(record.held), -1)
        if any(map(_may_change_the_network, record.stages or ())):
            self._follow_the_rounds_hooks()
        if self.workers.task.personal:
            first_values, devices = self.sharing.read_personal(), record.held_devices.tolist()
            self._personal_at_start = {each: first_values | self._kept(each).get("personal", {}) for each in devices}
        sent = LocalModels(record.new_matrix(), statistics.clone(memory_format=torch.contiguous_format))

        def job_of(row: int) -> TrainingJob:
            return self._job(record, row, ModelState(record.received[row], statistics[row]), options)

        replayed = self._replay_if_due(record, job_of)
        losses = self._train_at_once(record, options, sent)
        if replayed or any_of(np.isnan(losses)):
            rows = [row for row in _rows_to_train(record, np.isnan(losses), sent) if row not in replayed]
            with closing(self._train_one_by_one(record, rows, job_of)) as results:
                trained = itertools.chain(replayed.items(), zip(rows, results, strict=True))
                self._collect(record, trained, statistics, sent, losses)
        record.metrics["train/loss"] = loss = _mean_loss(record, losses)
        if math.isnan(loss) and record.limits is None:  # under privacy, no device's data may end the run
            self._check_clean_start(record, statistics, options)
        return sent

    def _train_at_once(self, record: Round, options: Options | None, sent: LocalModels) -> Floats:
        """Let the engine fill in the rows that it can take in one call. Return their losses, and NaN for the others."""
        engine = self.workers.engine
        if not (isinstance(engine, NativeEngine) and engine.at_once and self.sharing.sends_all):
            return np.full(len(record.held), np.nan)
        assert record.device_steps is not None and sent.buffers is not None
        steps = record.device_steps[record.held_devices] * record.active[record.held]
        if hooked := [device for device, hooks in record.local_hooks.items() if hooks]:
            steps[np.isin(record.held_devices, hooked)] = 0
        matrices = record.received, sent.models, sent.buffers
        job = JointJob(record.number, record.held_devices, steps, record.learning_rate, options, *matrices)
        return engine.at_once.train(job, self.workers.cores)

    def _train_one_by_one(
        self, record: Round, rows: list[int], job_of: Callable[[int], TrainingJob]
    ) -> Generator[Trained, None, None]:
        # Sending a small job takes as long as running it, so several go together, but in enough calls to share out.
        enough_calls = _CALLS_PER_PROCESS * self.workers.processes
        small_enough = CACHED_VALUES // sum(map(torch.numel, self.flat.parameters.values()))
        size = self.workers.choice.batched or max(min(small_enough, len(rows) // enough_calls), 1)
        # A job may hold a copy of the model, so a round that is short of memory makes only a few at a time.
        for some_rows in _in_parts(rows, len(rows) if record.storage.spill == "never" else size * enough_calls):
            calls = [list(map(job_of, call)) for call in _in_parts(some_rows, size)]
            with closing(self.workers.map(train_jobs, calls)) as results:
                yield from itertools.chain.from_iterable(results)

    def _collect(
        self, record: Round, results: Iterable[tuple[int, Trained]], start: Tensor, sent: LocalModels, losses: Floats
    ) -> None:
        """Fill in each row of `sent` and `losses`. A device that has not stayed finite keeps its `start` buffers."""
        assert sent.buffers is not None
        unread: dict[int, Tensor | float] = {}
        for row, trained in results:
            shared, changes, personal = self.sharing.separated(trained.state, trained.changes)
            sent.models[row], sent.buffers[row] = shared
            loss = unread[row] = _loss_if_sound(trained)
            if (personal or trained.optimizer_state is not None) and math.isfinite(loss):
                kept = {"personal": personal, "optimizer": trained.optimizer_state}
                self._memory.devices[record.held_devices[row]] = apply_to_collection(kept, Tensor, Tensor.cpu)
            if changes and math.isfinite(loss):
                sent.changes[int(record.held[row])] = apply_to_collection(changes, Tensor, Tensor.cpu)
        for row, loss in zip(unread, read_numbers(list(unread.values())), strict=True):
            if math.isfinite(loss):
                losses[row] = loss
            else:
                sent.models[row], sent.buffers[row] = math.nan, start[row]

    def _replay_if_due(self, record: Round, job_of: Callable[[int], TrainingJob]) -> dict[int, Trained]:
        """Check the native engine, and leave it on all ranks if it fails on one. Return what was trained, by row."""
        engine, choice, number = self.workers.engine, self.workers.choice, record.number
        trained, verdict = {}, None
        row = _row_to_replay(record) if choice.name == "native" and self._replays.is_due(number) else None
        if row is not None:
            assert isinstance(engine, NativeEngine)
            job = job_of(row)
            try:
                if (result := replay(engine, job, at_once=self.sharing.sends_all and not job.hooks)) is not None:
                    trained[row] = result
                    self.workers.take_as_unchanged()  # what a device's steps leave behind is no callback's change
                self._replays.note_agreement(number)
            except Disagreement as error:
                where = f"in round {number}, on device {job.device}"
                reason = f"the native engine disagreed with PyTorch {where} ({error.difference})"
                verdict = reason, self._replays.rounds_in_doubt(number)
        if choice.asked_for != "torch" and (verdict := next(filter(None, record.ranks.exchange(verdict)), None)):
            self.workers.start(self.workers.task, choice.after_disagreement(*verdict))
            return {}
        return trained

    def _kept(self, device: int) -> dict[str, Any]:
        """What a held device remembers of its earlier rounds."""
        task = self.workers.task
        remembers = task.personal or task.local.keep_optimizer_state
        return self._memory.devices[device] if remembers and device in self._memory.devices else {}

    def _job(self, record: Round, row: int, shared: ModelState, options: Options | None) -> TrainingJob:
        device = int(record.held_devices[row])
        start, extras = self.sharing.joined(shared, self._personal_at_start.get(device, {}))
        # A copy even in this process, or the number of workers would decide what a hook's side effects reach.
        hooks = copy.deepcopy(record.local_hooks.get(device, ()))
        if (accelerator := record.storage.accelerator) and record.storage.spill != "never":
            for hook in hooks:  # whose tensors were made like the record's, on the host
                vars(hook).update(apply_to_collection(vars(hook), Tensor, Tensor.to, accelerator, allow_frozen=True))
        steps, optimizer_state = record.steps_of(device), self._kept(device).get("optimizer")
        return TrainingJob(
            record.number, device, steps, record.learning_rate, start, hooks, options, optimizer_state, extras
        )

    def _follow_the_rounds_hooks(self) -> None:
        if not self.workers.are_stale():
            return
        before = _layout(self.flat)
        self._restart(self.workers.task)
        self.restarts += 1
        if _layout(self.flat) != before:
            raise InputError(
                "A callback froze, unfroze or pruned layers after the round had read the model. "
                "Do that in on_train_epoch_start."
            )

    def _check_clean_start(self, record: Round, statistics: Tensor, options: Options | None) -> None:
        """Tell deep fades, which pass, from training that fails even with no noise and so would never recover."""
        is_sound = np.ones(len(record.held))
        took_part = np.flatnonzero(record.gather(record.active[record.held]))
        for row in np.flatnonzero(np.isin(record.held, took_part[:1])).tolist():  # on the first one's rank
            job = self._job(record, row, ModelState(record.global_model, statistics[row]), options)
            [[trained]] = self.workers.map(train_jobs, [[job]])
            is_sound[row] = math.isfinite(_loss_if_sound(trained))
        if not record.gather(is_sound).all():
            raise DivergedError(record.number, "local training is not finite even from the noise-free model")

    def own_models(self, state: ModelState, ranks: Ranks) -> Callable[[int], tuple[ModelState, Extras]]:
        """Return what gives any device's version of a whole model, and its personal extras.

        Every rank must call this.
        """
        if not self.workers.task.personal:
            return lambda device: (state, {})
        shared, _, first_values = self.sharing.separated(state, {})
        kept = self._memory.devices.gathered(ranks)["tensors"]
        return lambda device: self.sharing.joined(shared, first_values | kept.get(device, {}).get("personal", {}))

    def probe(self, record: Round, state: ModelState, earlier_extras: Extras) -> GradientMoments:
        """Measure μ², δ and the loss at `state`. The first two bound every device, so each is the largest of theirs.

        `earlier_extras` are those that belong to `state`, where the server's step has changed them since.
        """
        first_values = self.sharing.read_personal()

        def job_of(device: int) -> ProbeJob:
            personal = self._personal_at_start.get(device) or first_values | self._kept(device).get("personal", {})
            whole, extras = self.sharing.joined(state, personal)
            return ProbeJob(record.number, device, whole, earlier_extras | extras)

        gradients, (variances, losses) = record.new_matrix(), np.empty((2, len(record.held)))
        for row, result in enumerate(self.workers.map(probe_gradient, map(job_of, record.held_devices.tolist()))):
            gradients[row], variances[row], losses[row] = result
        mean = record.weighted_sum(record.shares, gradients.__getitem__, state.weights)
        return GradientMoments(
            variance=float(record.gather(variances).max()),
            divergence=float(record.gather([squared_norm(gradient - mean) for gradient in gradients]).max()),
            loss=float(record.shares @ record.gather(losses)),
        )


def _may_change_the_network(callback: Callback) -> bool:
    """Only a user's callback that acts before local training may. The search for a change takes time."""
    return not is_ours(type(callback)) and any(overrides(callback, hook) for hook in _HOOKS_BEFORE_TRAINING)


def _rows_to_train(record: Round, is_left: Mask, sent: LocalModels) -> list[int]:
    """Of the rows that are left, those that are active and finite. The others keep the model that they received."""
    can_train = is_left & record.active[record.held]
    if any_of(can_train):
        can_train &= np.isfinite(squared_norms(record.received))
    for row in np.flatnonzero(is_left & ~can_train).tolist():
        sent.models[row] = record.received[row]
    return np.flatnonzero(can_train).tolist()


def _in_parts(rows: list[int], size: int) -> list[list[int]]:
    return [rows[start : start + size] for start in range(0, len(rows), max(size, 1))]


def _row_to_replay(record: Round) -> int | None:
    """That of a held device that trains in this round. The devices take turns."""
    rows = np.roll(np.flatnonzero(record.active[record.held]), 1 - record.number.bit_length())
    return next((row for row in rows.tolist() if is_finite(record.received[row])), None)


def _mean_loss(record: Round, held_losses: Floats) -> float:
    """Over the devices of all ranks that trained and stayed finite, or NaN if none did."""
    losses = record.gather(held_losses)
    is_sound = np.isfinite(losses)
    shares = record.shares[is_sound]
    return float((losses[is_sound] * shares).sum() / shares.sum()) if len(shares) else math.nan


def _loss_if_sound(trained: Trained) -> Tensor | float:
    """The loss, or NaN unless the model has stayed finite. On an accelerator it is left there, for `read_numbers`."""
    has_stayed_finite = all_finite(*trained.state)
    if isinstance(has_stayed_finite, Tensor):
        return torch.where(has_stayed_finite, trained.loss, math.nan)
    return trained.loss if has_stayed_finite else math.nan


def _layout(flat: FlatView) -> tuple[list[int], list[str]]:
    return list(map(id, flat.parameters.values())), flat.statistic_names
