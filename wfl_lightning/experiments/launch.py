"""Starting a sweep's processes: forked from one set of imports where that is safe, and afresh elsewhere."""

import atexit
import contextlib
import gc
import io
import multiprocessing
import os
import signal
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol

from wfl_lightning.support.machine import exit_with_parent, importing_torch

NOTICES = [signal.SIGUSR1] if hasattr(signal, "SIGUSR1") else []


class Process(Protocol):
    pid: int

    def poll(self) -> int | None: ...
    def terminate(self) -> None: ...
    def wait(self) -> int | None: ...


def is_untouched() -> bool:
    """True until torch is imported. After that, a fork could inherit threads, a GPU or someone's global settings."""
    return "torch" not in sys.modules


def visible_gpus() -> tuple[str, list[str]]:
    """The variable that limits a process to some GPUs, and its names for those that this one may use."""
    for variable in ("HIP_VISIBLE_DEVICES", "CUDA_VISIBLE_DEVICES"):  # ROCm obeys both, and prefers its own
        if variable in os.environ:
            return variable, [name.strip() for name in os.environ[variable].split(",") if name.strip()]
    import torch

    return variable, list(map(str, range(torch.cuda.device_count())))


def share_of_gpus(gpus: list[str], slot: int, wanted: int) -> list[str]:
    """Deal `wanted` GPUs to each of the slots that run side by side, going round when they run out."""
    return [gpus[(slot * wanted + index) % len(gpus)] for index in range(min(wanted, len(gpus)))]


def start_afresh(words: list[str], environment: dict[str, str], log: Path) -> Process:
    command = [sys.executable, "-m", "wfl_lightning", *words]
    with log.open("ab") as file:
        return subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, env=os.environ | environment
        )


class Forker:
    """Knows whether this process may be forked. Make it before anything imports torch.

    Args:
        module: What every fork needs. It is imported here, once, when the first is wanted.
    """

    def __init__(self, module: str) -> None:
        self._module, self._was_untouched = module, sys.platform == "linux" and is_untouched()

    def may_fork(self) -> bool:
        if not self._was_untouched:
            return False
        with importing_torch():
            from wfl_lightning.devices.workers import can_fork

            import_module(self._module)
        return can_fork()

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return or raise what the call does, but keep the user's code that it imports out of later forks."""
        if not self.may_fork():
            return function(*arguments)
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), _leave_signals_to_the_parent) as pool:
            return pool.submit(function, *arguments).result()


def _leave_signals_to_the_parent() -> None:
    exit_with_parent(os.getppid())
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)


class Fork:
    """Like `start_afresh`, but calls `main` in a copy of this process."""

    def __init__(self, main: Callable[[], int], words: list[str], environment: dict[str, str], log: Path) -> None:
        gc.freeze()  # or each fork's collector would visit, and so copy, every page of the imports
        self._process = multiprocessing.get_context("fork").Process(
            target=_run_as_a_command, args=(main, words, environment, log)
        )
        self._process.start()
        gc.unfreeze()
        assert self._process.pid is not None
        self.pid = self._process.pid

    def poll(self) -> int | None:
        return self._process.exitcode

    def terminate(self) -> None:
        self._process.terminate()

    def wait(self) -> int | None:
        self._process.join()
        return self.poll()


def _run_as_a_command(main: Callable[[], int], words: list[str], environment: dict[str, str], log: Path) -> None:
    for number in (signal.SIGTERM, *NOTICES):
        signal.signal(number, signal.SIG_DFL)
    with log.open("ab") as file, open(os.devnull) as nothing:
        for source, target in ((nothing, 0), (file, 1), (file, 2)):
            os.dup2(source.fileno(), target)
    sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
    os.environ.update(environment)
    sys.modules["torch"].set_num_threads(int(environment["OMP_NUM_THREADS"]))  # torch read the variable on import
    sys.argv[1:] = words
    # A fork ends without the interpreter's shutdown, so it runs its own exit hooks and flushes its own files.
    atexit._clear()
    try:
        sys.exit(main())
    finally:
        atexit._run_exitfuncs()
        for file in [found for found in gc.get_objects() if issubclass(type(found), io.IOBase)]:
            with contextlib.suppress(OSError, ValueError):
                file.flush()
