"""Running jobs side by side, each process on one thread with its own replica.

Processes rather than threads, because threads share the generator that dropout draws from.
"""

import io
import multiprocessing
import os
import pickle
import signal
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from functools import partial
from typing import Any, TypeVar

import cloudpickle
import loky
import torch

from wfl_lightning.learning.replica import Replica, Task
from wfl_lightning.support.machine import exit_with_parent, keep_freed_memory

Job = TypeVar("Job")
Result = TypeVar("Result")

_replica: Replica


class _TensorsByValue(cloudpickle.Pickler):
    """Sends a view's own values. Torch would send its whole storage, or use shared memory that containers cap."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is torch.Tensor and value.dtype != torch.bfloat16:
            return torch.from_numpy, (value.numpy(force=True),)
        return super().reducer_override(value)


def _pack(value: Any) -> bytes:
    buffer = io.BytesIO()
    _TensorsByValue(buffer).dump(value)
    return buffer.getvalue()


def _start_worker(task: Task | bytes, parent_id: int) -> None:
    global _replica
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group; the parent handles it
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if hasattr(signal, "SIGUSR1"):  # SLURM sends it to every process, and the parent requeues
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    exit_with_parent(parent_id)
    keep_freed_memory()
    torch.set_num_threads(1)
    _replica = Replica(pickle.loads(task) if isinstance(task, bytes) else task)


def _run_job(function: Callable[[Replica, Any], Any], job: bytes) -> bytes:
    return _pack(function(_replica, pickle.loads(job)))


def can_fork() -> bool:
    """Forking is unsafe on macOS, absent on Windows, and breaks autograd once it has accelerator threads."""
    return sys.platform == "linux" and not torch.accelerator.is_available()


class Workers:
    """Uses `cores` cores: as that many processes, or as threads in this one when there is one job at a time."""

    def __init__(self, task: Task, processes: int, cores: int) -> None:
        self._threads_before = torch.get_num_threads()
        torch.set_num_threads(cores if processes == 1 else 1)
        self._backlog = 2 * processes
        self._pool: Any = None
        if processes == 1:
            self._replica = Replica(task)
        elif can_fork():  # starts at once, and shares the data instead of copying it
            context = multiprocessing.get_context("fork")
            self._pool = ProcessPoolExecutor(processes, context, _start_worker, (task, os.getpid()))
            self._stop = partial(self._pool.shutdown, cancel_futures=True)
            # The pool forks at its first job. Forked in mid-round, it would pin that round's models for good.
            self._pool.submit(int)
        else:
            arguments = (cloudpickle.dumps(task), os.getpid())
            self._pool = loky.ProcessPoolExecutor(processes, initializer=_start_worker, initargs=arguments)
            self._stop = partial(self._pool.shutdown, kill_workers=True)

    def map(self, function: Callable[[Replica, Job], Result], jobs: Iterable[Job]) -> Iterator[Result]:
        """Yield results in the jobs' order, with only a few packed models waiting at a time."""
        if self._pool is None:
            yield from (function(self._replica, job) for job in jobs)
            return
        waiting: deque[Future[bytes]] = deque()
        try:
            for job in jobs:
                waiting.append(self._pool.submit(_run_job, function, _pack(job)))
                if len(waiting) > self._backlog:
                    yield pickle.loads(waiting.popleft().result())
            while waiting:
                yield pickle.loads(waiting.popleft().result())
        except BrokenExecutor as error:
            raise ChildProcessError("A worker process died, perhaps for lack of memory. Try fewer workers.") from error

    def close(self) -> None:
        if self._pool is not None:
            self._stop()
        torch.set_num_threads(self._threads_before)
