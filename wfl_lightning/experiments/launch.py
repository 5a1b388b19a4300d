"""Running a sweep's runs side by side, each as a process of its own.

A process is forked from one set of imports where that is safe, and started afresh elsewhere.
"""

import atexit
import contextlib
import gc
import io
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module, metadata
from pathlib import Path
from typing import Any, ClassVar
from weakref import WeakSet

from tqdm import tqdm

from wfl_lightning.experiments.plan import SweepRun, enrol, set_aside
from wfl_lightning.support.compiler import identify_compiler
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.machine import (
    PARENT_VARIABLE,
    collector_paused,
    exit_with_parent,
    importing_torch,
    usable_cores,
)

_NOTICES = [signal.SIGUSR1] if hasattr(signal, "SIGUSR1") else []
_ANY_FILE: Any = io.IOBase.__base__  # the abstract class itself is slow to test against
_GPU_DRIVERS = ("/dev/nvidiactl", "/dev/kfd", "/dev/dxg")  # NVIDIA's, AMD's, and that of Linux under Windows


class Launcher:
    """Gives each run a process, with its share of the cores and GPUs. Make it before anything imports torch.

    Args:
        main: The `wfl` command.
        check: Raises an InputError for wrong flags of `wfl fit`.
    """

    def __init__(self, main: Callable[[], int], check: Callable[[list[str]], object]) -> None:
        self._main, self.check = main, check
        self._was_untouched = sys.platform == "linux" and is_untouched()
        # Runs on a GPU start afresh, so this process then has no use for torch.
        self._expects_gpus = self._was_untouched and _may_have_gpus()
        self._forks, self._workers, self._gpu_count = False, 1, 0

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return or raise what the call does, but keep the user's code that it imports out of later forks."""
        if not (self._expects_gpus or self._import_for_forks()):
            return function(*arguments)
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), _leave_signals_to_the_parent) as pool:
            return pool.submit(function, *arguments).result()

    def prepare(self, runs: list[SweepRun], jobs: int | None) -> int:
        """Check the runs' flags, and return how many go side by side. By default each has a core, or its own GPUs."""
        cores = usable_cores()
        side_by_side = min(jobs or cores, len(runs))
        os.environ["OMP_NUM_THREADS"] = str(max(cores // side_by_side, 1))  # for libraries yet to be imported
        self._forks = self._import_for_forks()
        if self._forks:
            with collector_paused():
                self._preload(runs)
        self._gpu_count = self.call(_check_and_count_gpus, runs, self.check)
        if self._expects_gpus and not self._gpu_count:  # as on a cluster's node whose GPUs belong to other jobs
            self._expects_gpus = False
            return self.prepare(runs, jobs)
        ranks = [run.ranks or self._gpu_count for run in runs if run.may_use_a_gpu]
        if jobs is None and self._gpu_count and ranks:
            side_by_side = min(side_by_side, max(self._gpu_count // max(ranks), 1))
        self._workers = max(cores // side_by_side, 1)
        return side_by_side

    def start(self, run: SweepRun, slot: int) -> "Fork | subprocess.Popen[bytes]":
        words = [run.command, f"--workers={self._workers}", "--figure=false", *run.words]
        words += [f"--run_dir={run.folder.path}", "--resume", "--trainer.enable_progress_bar=false"]
        environment = {"OMP_NUM_THREADS": str(self._workers), PARENT_VARIABLE: str(os.getpid())}
        if run.ranks and self._gpu_count > 1:
            environment |= _share_of_gpus(self._gpu_count, slot, run.ranks)
        run.log.parent.mkdir(parents=True, exist_ok=True)
        # Lightning starts further ranks by repeating the process's command line, so that must be a real one.
        if self._forks and run.ranks == 1:
            return Fork(self._main, words, environment, run.log)
        return start_afresh(words, environment, run.log)

    def _import_for_forks(self) -> bool:
        """Import what every run needs, if runs may be forked from this process. Return whether they may."""
        if not self._was_untouched or self._expects_gpus:
            return False
        with importing_torch():
            from wfl_lightning.devices.workers import can_fork

            import_module("wfl_lightning.cli.fit")
        return can_fork()

    def _preload(self, runs: list[SweepRun]) -> None:
        """Do once what these runs would each do. None of the user's code is among it."""
        self.check([])  # builds the parser
        with contextlib.suppress(Exception):  # each run meets the same fault, and deals with it as it would alone
            import_module(f"wfl_lightning.cli.{runs[0].command}")
            identify_compiler()
            if any("sdr" in str(run.settings.get("power", "sdr")).lower() for run in runs):
                import_module("cvxpy")
            if any(run.command == "fit" and str(run.settings.get("wandb.mode")).lower() != "disabled" for run in runs):
                _preload_wandb()


def _preload_wandb() -> None:
    import wandb.util

    if tuple(map(int, wandb.__version__.split(".")[:2])) < (0, 32):
        import_module("wandb.sdk.launch.inputs.internal")  # an older wandb.init spends a second on this
    packages = list(wandb.util.working_set())  # every wandb.init would read each package's metadata again
    wandb.util.working_set = lambda: packages


def is_untouched() -> bool:
    """True until torch is imported. After that, a fork could inherit threads, a GPU or someone's global settings."""
    return "torch" not in sys.modules


def _gpu_variable() -> str:
    """The variable that limits a process to some GPUs. ROCm obeys both, and prefers its own."""
    return "HIP_VISIBLE_DEVICES" if "HIP_VISIBLE_DEVICES" in os.environ else "CUDA_VISIBLE_DEVICES"


def _may_have_gpus() -> bool:
    """A quick look without torch. Only torch can say how many it is able to use."""
    are_hidden = os.environ.get(_gpu_variable()) in ("", "-1")
    return any(map(os.path.exists, _GPU_DRIVERS)) and not are_hidden and "+cpu" not in metadata.version("torch")


def _share_of_gpus(count: int, slot: int, wanted: int) -> dict[str, str]:
    """Deal `wanted` GPUs to each of the slots that run side by side, going round when they run out."""
    variable = _gpu_variable()
    names = os.environ[variable].split(",") if variable in os.environ else list(map(str, range(count)))
    share = [names[(slot * wanted + index) % count].strip() for index in range(min(wanted, count))]
    return {variable: ",".join(share)}


def _check_and_count_gpus(runs: list[SweepRun], check: Callable[[list[str]], object]) -> int:
    """Both need torch. A mistake in a vital run, or in every run, stops the sweep before it starts."""
    import torch

    for run in runs:
        if run.vital:
            check(run.words)
    first, *others = runs[:: max(len(runs) // 13, 1)]  # a sample from across the sweep stands for all of a large one
    for run in others:
        with contextlib.suppress(InputError):
            check(run.words)
            break
    else:
        check(first.words)
    return torch.cuda.device_count()


def _leave_signals_to_the_parent() -> None:
    exit_with_parent(os.getppid())
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)


def start_afresh(words: list[str], environment: dict[str, str], log: Path) -> "subprocess.Popen[bytes]":
    command = [sys.executable, "-m", "wfl_lightning", *words]
    with log.open("ab") as file:
        return subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, env=os.environ | environment
        )


class Fork:
    """Like `start_afresh`, but calls `main` in a copy of this process."""

    def __init__(self, main: Callable[[], int], words: list[str], environment: dict[str, str], log: Path) -> None:
        gc.freeze()  # or each fork's collector would visit, and so copy, every page of the imports
        self._process = multiprocessing.get_context("fork").Process(
            target=_run_as_a_command, args=(main, words, environment, log)
        )
        self._process.start()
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
    for number in (signal.SIGTERM, *_NOTICES):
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
        for file in [found for found in gc.get_objects() if issubclass(type(found), _ANY_FILE)]:
            with contextlib.suppress(OSError, ValueError):
                file.flush()


def run_all(runs: list[SweepRun], jobs: int | None, launcher: Launcher) -> None:
    """Run what is unfinished, and set `error` on each run that fails."""
    waiting = [run for run in runs if run.outcome == "unfinished"]
    if not waiting:
        enrol(runs)
        return
    side_by_side = launcher.prepare(waiting, jobs)
    set_aside([run for run in waiting if run.changes])
    enrol(runs)
    try:
        _run_side_by_side(runs, waiting, side_by_side, launcher)
    finally:
        enrol(runs)  # now with the errors


class _Bar(tqdm):
    """A progress bar that shares no thread, lock or list of bars with tqdm, since forked runs would inherit them."""

    monitor_interval = 0
    _lock = threading.RLock()
    _instances: ClassVar[WeakSet[Any]] = WeakSet()


def _run_side_by_side(runs: list[SweepRun], waiting: list[SweepRun], side_by_side: int, launcher: Launcher) -> None:
    running: dict[int, tuple[Fork | subprocess.Popen[bytes], SweepRun]] = {}
    ended = len(runs) - len(waiting)
    progress = _Bar(
        desc="Runs",
        total=len(runs),
        initial=ended,
        smoothing=0,
        mininterval=0.5 if sys.stderr.isatty() else 30,
        miniters=0,
        bar_format="{l_bar}{bar}| {n:.1f}/{total} [{elapsed}<{remaining}{postfix}]",
    )

    def pass_on(number: int, frame: Any) -> None:
        """Pass SLURM's notice of a requeue to the runs, which save themselves. No more may start."""
        notices.append(number)
        for process, _ in running.values():
            if process.poll() is None:
                os.kill(process.pid, number)

    notices: list[int] = []
    before = {number: signal.signal(number, pass_on) for number in _NOTICES if "SLURM_JOB_ID" in os.environ}
    next_count = 0.0
    try:
        while running or (waiting and not notices):
            for slot in range(side_by_side):
                if waiting and slot not in running and not notices:
                    running[slot] = launcher.start(waiting[0], slot), waiting.pop(0)
            time.sleep(0.005)
            for slot, (process, run) in list(running.items()):
                if (status := process.poll()) is not None:
                    del running[slot]
                    ended += 1
                    run.error = _last_words(run.log, status) if status else None
            if time.monotonic() < next_count and (waiting or running):
                continue
            next_count = time.monotonic() + 0.5
            shares = [min(run.folder.count_rows() / (run.rounds or 400), 1) for _, run in running.values()]
            progress.set_postfix_str(f"{len(running)} running, {sum(bool(run.error) for run in runs)} failed", False)
            progress.update(ended + sum(shares) - progress.n)
    finally:
        progress.close()
        for number, handler in before.items():
            signal.signal(number, handler)
        for process, _ in running.values():
            process.terminate()
        for process, _ in running.values():
            process.wait()


def _last_words(log: Path, status: int) -> str:
    lines = log.read_text(errors="replace").strip().splitlines()
    return lines[-1].removeprefix("wfl: ") if lines and status > 0 else f"It was killed by signal {-status}."
