"""Running a sweep's runs side by side, each as a process in a folder of its own."""

import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, NamedTuple
from weakref import WeakSet

from tqdm import tqdm

from wfl_lightning.experiments import launch
from wfl_lightning.experiments.plan import SweepRun, enrol
from wfl_lightning.experiments.stale import set_aside
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.machine import PARENT_VARIABLE, usable_cores


class Program(NamedTuple):
    """What a sweep needs of the `wfl` command."""

    main: Callable[[], int]
    check: Callable[[list[str]], None]
    """Raises an InputError for wrong arguments. A mistake in every run stops the sweep before it starts."""
    preload: Callable[[list[SweepRun]], None]
    forker: launch.Forker


class _Bar(tqdm):
    """A progress bar that shares no thread, lock or list of bars with tqdm, since forked runs would inherit them."""

    monitor_interval = 0
    _lock = threading.RLock()
    _instances: ClassVar[WeakSet[Any]] = WeakSet()


def run_all(runs: list[SweepRun], jobs: int | None, program: Program) -> None:
    """Run what is unfinished, `jobs` at a time or else one a core, and set `error` on each run that fails."""
    waiting = [run for run in runs if run.outcome == "unfinished"]
    if not waiting:
        enrol(runs)
        return
    side_by_side = min(jobs or usable_cores(), len(waiting))
    starter = _Starter(waiting, max(usable_cores() // side_by_side, 1), program)
    set_aside([run for run in waiting if run.changes])
    enrol(runs)
    try:
        _run_side_by_side(runs, waiting, side_by_side, starter)
    finally:
        enrol(runs)  # now with the errors


def _run_side_by_side(runs: list[SweepRun], waiting: list[SweepRun], side_by_side: int, starter: "_Starter") -> None:
    running: dict[int, tuple[launch.Process, SweepRun]] = {}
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
    before = {number: signal.signal(number, pass_on) for number in launch.NOTICES if "SLURM_JOB_ID" in os.environ}
    next_count = 0.0
    try:
        while running or (waiting and not notices):
            for slot in range(side_by_side):
                if waiting and slot not in running and not notices:
                    running[slot] = starter.start(waiting[0], slot), waiting.pop(0)
            time.sleep(0.01)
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


def _check_runs(runs: list[SweepRun], check: Callable[[list[str]], None]) -> None:
    for run in runs:
        if run.vital:
            check(run.words)
    # A sample from across the sweep stands for all of a large one.
    sample = runs[:: max(len(runs) // 13, 1)]
    for run in sample[1:]:
        with contextlib.suppress(InputError):
            return check(run.words)
    check(sample[0].words)


class _Starter:
    """Checks the runs' arguments, then gives each run a process with its share of the cores and GPUs."""

    def __init__(self, runs: list[SweepRun], workers: int, program: Program) -> None:
        self._workers, self._main = workers, program.main
        os.environ["OMP_NUM_THREADS"] = str(workers)  # for the libraries that are yet to be imported
        self._forks = program.forker.may_fork()
        if self._forks:
            program.preload(runs)
        program.forker.call(_check_runs, runs, program.check)
        self._gpu_variable, self._gpus = launch.visible_gpus()

    def start(self, run: SweepRun, slot: int) -> launch.Process:
        words = [run.command, f"--workers={self._workers}", "--figure=false", *run.words]
        words += [f"--run_dir={run.folder.path}", "--resume", "--trainer.enable_progress_bar=false"]
        environment = {"OMP_NUM_THREADS": str(self._workers), PARENT_VARIABLE: str(os.getpid())}
        ranks = run.count("trainer.devices", default=1)  # None if the run picks its own GPUs
        if ranks and len(self._gpus) > 1:
            environment[self._gpu_variable] = ",".join(launch.share_of_gpus(self._gpus, slot, ranks))
        run.log.parent.mkdir(parents=True, exist_ok=True)
        # Lightning starts further ranks by repeating the process's command line, so that must be a real one.
        if self._forks and ranks == 1:
            return launch.Fork(self._main, words, environment, run.log)
        return launch.start_afresh(words, environment, run.log)


def _last_words(log: Path, status: int) -> str:
    lines = log.read_text(errors="replace").strip().splitlines()
    return lines[-1].removeprefix("wfl: ") if lines and status > 0 else f"It was killed by signal {-status}."
