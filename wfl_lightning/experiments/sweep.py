"""Running a sweep's runs side by side, each as a `wfl fit` process in a folder of its own."""

import contextlib
import hashlib
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from wfl_lightning.config.arguments import read_arguments, split_flags
from wfl_lightning.experiments.sweep_file import Sweep, as_text
from wfl_lightning.runs.folder import RunFolder
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.machine import usable_cores
from wfl_lightning.support.settings import essential_settings

PARENT_VARIABLE = "WFL_SWEEP_PROCESS"


@dataclass
class SweepRun:
    words: list[str]
    folder: RunFolder
    rounds: int | None
    error: str | None = None

    @property
    def log(self) -> Path:
        return self.folder.path.parent / "logs" / f"{self.folder.path.name}.log"

    @property
    def outcome(self) -> str:
        """finished, diverged or unfinished. A diverged run would only diverge again, so it is not repeated."""
        try:
            summary = self.folder.read_summary()
        except InputError:  # the run itself will say what is wrong
            return "unfinished"
        if summary.get("status") == "finished" and self.rounds in (None, summary["rounds"]):
            return "finished"
        return "diverged" if summary.get("status") == "diverged" else "unfinished"


def plan_runs(sweep: Sweep, overrides: list[str], out: Path) -> list[SweepRun]:
    """Name each run's folder after its settings, so that a changed sweep never reuses a stale result."""
    overridden = {key for key, _ in split_flags(overrides)} - {"config"}
    if overridden & {"run_dir", "resume"}:
        raise InputError("A sweep sets --run_dir and --resume itself. Give --out.")
    points = [{key: value for key, value in point.items() if key not in overridden} for point in sweep.points]
    varied = [key for key in points[0] if len({as_text(point[key]) for point in points}) > 1]
    existing = {path.name.rpartition("-")[2]: path for path in out.glob("*-*") if path.is_dir()}
    runs: dict[str, SweepRun] = {}
    for point in points:
        words = sweep.words(point) + overrides
        try:
            arguments = read_arguments(words)
            settings = arguments.settings()
            appended = [flag for flag in arguments.flags if flag[0].startswith("trainer.callbacks")]
        except InputError:  # this run alone will fail, and say why
            settings, appended = {"words": words}, []
        # More rounds extend a run, unless the rounds are what is swept.
        swept = {key: point[key] for key in varied if key != "config"}
        essential = {"seed": 0} | essential_settings(settings) | {"rounds": None} | swept
        identity = {key: as_text(value) for key, value in essential.items()}
        digest = hashlib.sha256(json.dumps([identity, appended], sort_keys=True).encode()).hexdigest()[:10]
        label = "_".join(f"{key.split('.')[-1]}={as_text(point[key])}" for key in varied) or "run"
        name = re.sub(r"[^A-Za-z0-9_.=+]+", "-", label)[:120]
        folder = RunFolder(existing.get(digest, out / f"{name}-{digest}"))
        rounds = str(settings.get("rounds"))
        runs.setdefault(digest, SweepRun(words, folder, int(rounds) if rounds.isdigit() else None))
    return list(runs.values())


def run_all(runs: list[SweepRun], jobs: int | None, check: Callable[[list[str]], None]) -> None:
    """Run what is unfinished, and set `error` on each run that fails.

    Args:
        runs: From `plan_runs`.
        jobs: How many go side by side. Default: one a core.
        check: Raises an InputError for wrong arguments. A mistake in every run stops the sweep before it starts.
    """
    waiting = [run for run in runs if run.outcome == "unfinished"]
    if not waiting:
        return
    _check_any_valid(waiting, check)
    side_by_side = min(jobs or usable_cores(), len(waiting))
    workers = max(usable_cores() // side_by_side, 1)
    running: dict[subprocess.Popen[bytes], SweepRun] = {}
    ended = len(runs) - len(waiting)
    progress = tqdm(
        desc="Runs",
        total=len(runs),
        initial=ended,
        smoothing=0,
        mininterval=0.5 if sys.stderr.isatty() else 30,
        miniters=0,
        bar_format="{l_bar}{bar}| {n:.1f}/{total} [{elapsed}<{remaining}{postfix}]",
    )
    try:
        while waiting or running:
            while waiting and len(running) < side_by_side:
                running[_start(waiting[0], workers)] = waiting[0]
                del waiting[0]
            time.sleep(0.25)
            for process in [process for process in running if process.poll() is not None]:
                run = running.pop(process)
                ended += 1
                if process.returncode:
                    run.error = _last_words(run.log, process.returncode)
            shares = [min(run.folder.count_rows() / (run.rounds or 400), 1) for run in running.values()]
            progress.set_postfix_str(f"{len(running)} running, {sum(bool(run.error) for run in runs)} failed", False)
            progress.update(ended + sum(shares) - progress.n)
    finally:
        progress.close()
        for process in running:
            process.terminate()
        for process in running:
            process.wait()


def _check_any_valid(runs: list[SweepRun], check: Callable[[list[str]], None]) -> None:
    # A sample from across the sweep stands for all of a large one.
    sample = runs[:: max(len(runs) // 13, 1)]
    for run in sample[1:]:
        with contextlib.suppress(InputError):
            return check(run.words)
    check(sample[0].words)


def _start(run: SweepRun, workers: int) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "wfl_lightning", "fit", f"--workers={workers}", *run.words]
    command += [f"--run_dir={run.folder.path}", "--resume", "--trainer.enable_progress_bar=false"]
    environment = os.environ | {"OMP_NUM_THREADS": str(workers), PARENT_VARIABLE: str(os.getpid())}
    run.log.parent.mkdir(parents=True, exist_ok=True)
    with run.log.open("ab") as log:
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment)


def _last_words(log: Path, status: int) -> str:
    lines = log.read_text(errors="replace").strip().splitlines()
    return lines[-1].removeprefix("wfl: ") if lines and status > 0 else f"It was killed by signal {-status}."
