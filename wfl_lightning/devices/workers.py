"""Running jobs side by side, each process on one thread with its own engine.

Processes rather than threads, because threads share the generator that dropout draws from.
"""

import io
import multiprocessing
import os
import pickle
import signal
import sys
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeVar

import cloudpickle
import loky
import numpy as np
import torch

from wfl_lightning.engines.base import Engine
from wfl_lightning.engines.select import EngineChoice
from wfl_lightning.engines.trials import agree, trial_gradient
from wfl_lightning.learning.task import Task
from wfl_lightning.rounds.storage import datasets_to_upload, with_data_on
from wfl_lightning.state.change_detection import ObjectGraphHash, trainable_and_modes
from wfl_lightning.state.vectors import named_layers
from wfl_lightning.support.errors import first_line, warn
from wfl_lightning.support.machine import exit_with_parent, keep_freed_memory
from wfl_lightning.support.torch_private import change_count

Job = TypeVar("Job")
Result = TypeVar("Result")

# A worker that cannot be forked takes seconds to start.
_MOST_FRESH_STARTS = 4
# Loky would take the imports for scoring, or a large network's activations, for a leak, and start the worker anew.
_NO_LEAK_CHECK = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}
# An engine that trains at once needs workers only to evaluate and to probe. They start once calls of `map` that were
# long enough to share have taken so many seconds in all.
_SECONDS_WORTH_SHARING, _SECONDS_WORTH_WORKERS = 0.02, 0.5

_engine: Engine
_for_life = ExitStack()


class _Pickler(cloudpickle.Pickler):
    """Sends a view's own values. Torch would send its whole storage, or use shared memory that containers cap.

    Args:
        parts: The model's, which go by their place in `_parts_of`. A hook that refers to the network through a
            closure or a global then finds the worker's, which holds the device's model.
    """

    def __init__(self, file: io.BytesIO, parts: Sequence[object]) -> None:
        super().__init__(file)
        self._places = {id(part): place for place, part in enumerate(parts)}

    def reducer_override(self, value: Any) -> Any:
        if id(value) in self._places:
            return _part_in_this_worker, (self._places[id(value)],)
        if type(value) is torch.Tensor and value.dtype != torch.bfloat16 and value.layout == torch.strided:
            # NumPy's own pickle may put the axes back in their usual order, and so undo channels-last.
            axes = sorted(range(value.ndim), key=value.stride, reverse=True)
            return _from_numpy, (value.permute(axes).numpy(force=True), axes)
        return super().reducer_override(value)


def _from_numpy(values: np.ndarray, axes: list[int]) -> torch.Tensor:
    return torch.from_numpy(values).permute(np.argsort(axes).tolist())


def _parts_of(engine: Engine) -> list[object]:
    return [*engine.model.flat.layers.values(), *engine.task.network.parameters()]


def _part_in_this_worker(place: int) -> object:
    return _parts_of(_engine)[place]


def _pack(value: Any, parts: Sequence[object] = ()) -> bytes:
    buffer = io.BytesIO()
    _Pickler(buffer, parts).dump(value)
    return buffer.getvalue()


def _start_worker(task: Task | bytes, choice: EngineChoice, parent_id: int) -> None:
    global _engine
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group; the parent handles it
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if hasattr(signal, "SIGUSR1"):  # SLURM sends it to every process, and the parent requeues
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    exit_with_parent(parent_id)
    keep_freed_memory()
    torch.set_num_threads(1)
    _engine = choice.create(pickle.loads(task) if isinstance(task, bytes) else task)
    _for_life.enter_context(_engine.model.borrowed())


def _run_job(function: Callable[[Engine, Any], Any], job: bytes) -> bytes:
    return _pack(function(_engine, pickle.loads(job)))


def can_fork() -> bool:
    """Whether workers may be forked.

    Forking is unsafe on macOS, absent on Windows, and breaks autograd once it has accelerator threads.
    """
    return sys.platform == "linux" and not torch.accelerator.is_available()


class Workers:
    """Uses `cores` cores: as that many processes, or as threads in this one when there is one job at a time.

    No result depends on whether the processes have started, or on `data_on`: an accelerator that is to hold a copy of
    the samples.
    """

    def __init__(
        self, task: Task, choice: EngineChoice, processes: int, cores: int, data_on: torch.device | None = None
    ) -> None:
        self.processes, self.cores, self._data_on = processes, cores, data_on
        self._threads_before = torch.get_num_threads()
        self._fresh_starts, self._seconds_unshared = 0, 0.0
        self._pool: Any = None
        # Callbacks have had their turn since the preflight.
        self.start(task, choice.reviewed(task) if choice.is_outdated(task) else choice)

    def _fingerprint(self) -> object:
        task, flat = self.task, self.engine.model.flat
        if task.contract.changes != "watched":
            return trainable_and_modes(named_layers(task.network, task.loss).values())
        if self._pool is None:  # this process works on the very tensors, so only uploaded values can be stale
            counts = [change_count(tensor) for dataset in self._uploaded for tensor in dataset.tensors]
            return ObjectGraphHash(task.user_code(), None, self._uploaded), counts
        sent_with_jobs = [*flat.parameters.values(), *flat.statistics.values()]
        return ObjectGraphHash(task.user_code(), sent_with_jobs, self._data_sources)

    def are_stale(self) -> bool:
        """Whether the user's objects have changed since `start`."""
        try:
            return self._fingerprint() != self._started_with
        except KeyError:  # a buffer is gone, as a mask is when pruning is made permanent
            return True

    def start(self, task: Task, choice: EngineChoice) -> None:
        """Make the engines anew, from the user's objects as they are now."""
        self._stop_pool()
        self._uploaded = datasets_to_upload(task) if self._data_on else []
        self.task, self.choice = task, choice
        self.engine = choice.create(with_data_on(self._data_on, task) if self._data_on else task)
        self._data_sources = task.data_sources()
        torch.set_num_threads(self.cores if self.processes == 1 else 1)
        self.share_out_if_it_pays()
        self.take_as_unchanged()

    def take_as_unchanged(self) -> None:
        """From here on, compare the user's objects with what they are now."""
        self._started_with = self._fingerprint()

    def share_out_if_it_pays(self) -> None:
        """Start the processes, unless they run already or would cost more than they gain. Call it between rounds."""
        pays = not self.engine.trains_at_once or self._seconds_unshared > _SECONDS_WORTH_WORKERS
        if self._pool is not None or self.processes == 1 or not pays:
            return
        if can_fork():
            self._fork()
        elif obstacle := self._start_afresh():
            warn(f"Devices train in one process, which is slower, because {obstacle}.")
            self._stop_pool()
            self.processes = 1
            torch.set_num_threads(self.cores)
        self.take_as_unchanged()

    def _fork(self) -> None:
        """Fork the workers, which is quick and shares the data instead of copying it."""
        context = multiprocessing.get_context("fork")
        self._pool = ProcessPoolExecutor(self.processes, context, _start_worker, (self.task, self.choice, os.getpid()))
        self._stop = partial(self._pool.shutdown, cancel_futures=True)
        # The pool forks at its first job. Forked in mid-round, it would pin that round's models for good.
        self._pool.submit(int)

    def _start_afresh(self) -> str | None:
        """Start workers that get the task as a pickle. Return the reason, if they will not do."""
        self._fresh_starts += 1
        if self._fresh_starts > _MOST_FRESH_STARTS:
            return "the network or the loss keeps changing, and workers would have to start again each time"
        try:
            arguments = (cloudpickle.dumps(self.task), self.choice._replace(chosen_for=None), os.getpid())
            self._pool = loky.ProcessPoolExecutor(
                self.processes, initializer=_start_worker, initargs=arguments, env=_NO_LEAK_CHECK
            )
            self._stop = partial(self._pool.shutdown, kill_workers=True)
            [theirs] = self.map(trial_gradient, [True])
        except Exception as error:
            return f"the network, loss or data did not survive being sent to a worker ({first_line(error)})"
        with self.engine.model.borrowed():
            if not agree(theirs, trial_gradient(self.engine, True), self.task.bfloat16):
                return "a step in a worker differs from the same step here: a hook or a global does not reach it"
        return None

    def _stop_pool(self) -> None:
        if self._pool is not None:
            self._stop()
            self._pool = None

    def map(self, function: Callable[[Engine, Job], Result], jobs: Iterable[Job]) -> Generator[Result, None, None]:
        """Yield results in the jobs' order, with only a few packed models waiting at a time.

        The user's objects may be borrowed until the generator ends or is closed.
        """
        if self._pool is None:
            began = time.perf_counter()
            with self.engine.model.borrowed():
                yield from (function(self.engine, job) for job in jobs)
            if (seconds := time.perf_counter() - began) > _SECONDS_WORTH_SHARING:
                self._seconds_unshared += seconds
            return
        waiting: deque[Future[bytes]] = deque()
        parts = _parts_of(self.engine)
        try:
            for job in jobs:
                waiting.append(self._pool.submit(_run_job, function, _pack(job, parts)))
                if len(waiting) > 2 * self.processes:
                    yield pickle.loads(waiting.popleft().result())
            while waiting:
                yield pickle.loads(waiting.popleft().result())
        except BrokenExecutor as error:
            raise ChildProcessError("A worker process died, perhaps for lack of memory. Try fewer workers.") from error

    def close(self) -> None:
        self._stop_pool()
        torch.set_num_threads(self._threads_before)
