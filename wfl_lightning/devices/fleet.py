"""This rank's share of the devices: training them and probing them, on the workers."""

import copy
import itertools
import math
from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

import numpy as np
from lightning import Callback
from lightning_utilities import apply_to_collection
from numpy.typing import NDArray
from torch import Tensor

from wfl_lightning.devices.gradient_probe import ProbeJob, probe_gradient
from wfl_lightning.devices.workers import Workers
from wfl_lightning.engines.hybrid import train_jobs
from wfl_lightning.engines.native.engine import NativeEngine
from wfl_lightning.engines.replay import Disagreement, ReplayCalendar, replay
from wfl_lightning.engines.select import EngineChoice
from wfl_lightning.learning.schedule import Options
from wfl_lightning.learning.task import Task, Trained, TrainingJob
from wfl_lightning.rounds.callback import HOOKS, overrides
from wfl_lightning.rounds.device_state import TrainingMemory
from wfl_lightning.rounds.outputs import LocalModels
from wfl_lightning.rounds.record import GradientMoments, Round
from wfl_lightning.state.extras import Extras
from wfl_lightning.state.sharing import Sharing
from wfl_lightning.state.vectors import CACHED_VALUES, FlatView, ModelState, empty_like, is_finite, squared_norm
from wfl_lightning.support.errors import DivergedError, InputError
from wfl_lightning.support.ranks import Ranks

_CALLS_PER_PROCESS = 4


class Fleet:
    """Owns the workers, and starts them afresh when the user's objects have changed."""

    def __init__(self, task: Task, choice: EngineChoice, processes: int, cores: int, memory: TrainingMemory) -> None:
        if choice.is_outdated(task):  # callbacks have had their turn since the preflight
            choice = choice.reviewed(task)
        self.workers, self._memory = Workers(task, choice, processes, cores), memory
        self.restarts = 0
        self._followed, self._replays = task, ReplayCalendar()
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

    def close(self) -> None:
        self.workers.close()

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
        models, buffers = empty_like(record.global_model, len(record.held)), statistics.clone().contiguous()
        changes: dict[int, Extras] = {}
        is_active = record.active[record.held]

        def job_of(row: int) -> TrainingJob:
            return self._job(record, row, ModelState(record.received[row], statistics[row]), options)

        replayed = self._replay_if_due(record, job_of)
        losses = self._train_at_once(record, options, models, buffers)
        rows = []
        for row in np.isnan(losses).nonzero()[0].tolist():
            if not (is_active[row] and is_finite(record.received[row])):
                models[row] = record.received[row]
            elif row not in replayed:
                rows.append(row)
        with closing(self._train_one_by_one(list(map(job_of, rows)))) as results:
            for row, trained in itertools.chain(replayed.items(), zip(rows, results, strict=True)):
                if not _is_sound(trained):
                    models[row] = math.nan
                    continue
                losses[row] = trained.loss
                (models[row], buffers[row]), changed = self._keep_what_stays(int(record.held_devices[row]), trained)
                if changed:
                    changes[int(record.held[row])] = changed
        record.metrics["train/loss"] = loss = _mean_loss(record, losses)
        if math.isnan(loss) and record.limits is None:  # under privacy, no device's data may end the run
            self._check_clean_start(record, statistics, options)
        return LocalModels(models, buffers, changes)

    def _train_at_once(
        self, record: Round, options: Options | None, models: Tensor, buffers: Tensor
    ) -> NDArray[np.float64]:
        """Let the engine fill in the rows that it can take in one call. Return their losses, and NaN for the others."""
        if not self.sharing.sends_all:
            return np.full(len(record.held), np.nan)
        assert record.device_steps is not None
        steps = record.device_steps[record.held_devices] * record.active[record.held]
        if hooked := [device for device, hooks in record.local_hooks.items() if hooks]:
            steps[np.isin(record.held_devices, hooked)] = 0
        matrices = record.received, models, buffers
        return self.workers.engine.train_at_once(
            record.number, record.held_devices, steps, record.learning_rate, options, *matrices, self.workers.cores
        )

    def _train_one_by_one(self, jobs: list[TrainingJob]) -> Generator[Trained, None, None]:
        if not jobs:
            return
        # Sending a small job takes as long as running it, so several go together, but in enough calls to share out.
        small_enough = CACHED_VALUES // len(jobs[0].start.weights)
        fair_share = len(jobs) // (_CALLS_PER_PROCESS * self.workers.processes)
        size = self.workers.choice.batched or max(min(small_enough, fair_share), 1)
        calls = [jobs[start : start + size] for start in range(0, len(jobs), size)]
        with closing(self.workers.map(train_jobs, calls)) as results:
            yield from itertools.chain.from_iterable(results)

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
        steps, optimizer_state = record.steps_of(device), self._kept(device).get("optimizer")
        return TrainingJob(
            record.number, device, steps, record.learning_rate, start, hooks, options, optimizer_state, extras
        )

    def _keep_what_stays(self, device: int, trained: Trained) -> tuple[ModelState, Extras]:
        """Store what stays on a device, and return what it sends."""
        shared, changes, personal = self.sharing.separated(trained.state, trained.changes)
        if personal or trained.optimizer_state is not None:
            kept = {"personal": personal, "optimizer": trained.optimizer_state}
            self._memory.devices[device] = apply_to_collection(kept, Tensor, Tensor.cpu)
        return shared, apply_to_collection(changes, Tensor, Tensor.cpu)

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
            is_sound[row] = _is_sound(trained)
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

        jobs = map(job_of, record.held_devices.tolist())
        results = list(self.workers.map(probe_gradient, jobs))
        mean = record.weighted_sum(record.shares, lambda row: results[row].gradient, state.weights)
        return GradientMoments(
            variance=float(record.gather([result.variance for result in results]).max()),
            divergence=float(record.gather([squared_norm(result.gradient - mean) for result in results]).max()),
            loss=float(record.shares @ record.gather([result.loss for result in results])),
        )


def _may_change_the_network(callback: Callback) -> bool:
    """Only a user's callback that acts before local training may. The search for a change takes time."""
    is_ours = type(callback).__module__.startswith("wfl_lightning.")
    return not is_ours and any(overrides(callback, hook) for hook in HOOKS[: HOOKS.index("on_after_local_training")])


def _row_to_replay(record: Round) -> int | None:
    """That of a held device that trains in this round. The devices take turns."""
    rows = np.roll(np.flatnonzero(record.active[record.held]), 1 - record.number.bit_length())
    return next((row for row in rows.tolist() if is_finite(record.received[row])), None)


def _mean_loss(record: Round, held_losses: NDArray[np.float64]) -> float:
    """Over the devices of all ranks that trained and stayed finite, or NaN if none did."""
    losses = record.gather(held_losses)
    is_sound = np.isfinite(losses)
    shares = record.shares[is_sound]
    return float((losses[is_sound] * shares).sum() / shares.sum()) if len(shares) else math.nan


def _is_sound(trained: Trained) -> bool:
    return math.isfinite(trained.loss) and is_finite(*trained.state)


def _layout(flat: FlatView) -> tuple[list[int], list[str]]:
    return list(map(id, flat.parameters.values())), flat.statistic_names
