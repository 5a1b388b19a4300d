"""`wfl sweep`, `wfl reproduce` and `wfl report`."""

import contextlib
import signal
import sys
from collections import defaultdict
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from wfl_lightning.cli.main import main
from wfl_lightning.cli.options import Options
from wfl_lightning.cli.report import read_options
from wfl_lightning.cli.report import write as _report
from wfl_lightning.experiments.launch import call_aside
from wfl_lightning.experiments.leaderboard import BASELINE, leaderboard_sweep
from wfl_lightning.experiments.paper import CASES, SCHEMES, paper_sweep
from wfl_lightning.experiments.plan import SweepRun, plan_runs, stored_rules
from wfl_lightning.experiments.stale import find_stale
from wfl_lightning.experiments.sweep import Program, run_all
from wfl_lightning.experiments.sweep_file import Sweep, read_sweep
from wfl_lightning.runs.sources import Digests
from wfl_lightning.support.errors import check_choice, check_count
from wfl_lightning.support.files import for_the_shell, shipped_folder, user_path
from wfl_lightning.support.rules import LATEST_RULES


def sweep(words: list[str]) -> int:
    parser = _options("sweep", "Run a W&B sweep file (grid or random) with no server. Run it again to continue.")
    parser.add_argument("file", type=user_path, help="The file that `wandb sweep` takes.")
    parser.add_argument("--count", type=int, help="The number of runs. Default: the file's run_cap, or the whole grid.")
    options, overrides = parser.parse_known_args(words)
    # The shipped sweeps work by the same name from any folder.
    shipped = shipped_folder("sweeps") / options.file.name
    is_shipped = not options.file.exists() and options.file.parent in (Path("sweeps"), Path()) and shipped.exists()
    out = options.out or Path("runs", options.file.stem)
    planned = read_sweep(shipped if is_shipped else options.file, options.count)
    runs = _run(planned, overrides, out, options.jobs)
    print(f"Compare them with: wfl report {for_the_shell(out)}")
    return int(any(run.outcome != "finished" for run in runs))


def _paper(dataset: str, words: list[str]) -> int:
    parser = _options(f"reproduce {dataset}", "Run the paper's experiments, with its figures beside ours.")
    parser.add_argument("--cases", nargs="+", default=CASES, help=f"Some of: {', '.join(CASES)}.")
    parser.add_argument("--schemes", nargs="+", default=SCHEMES, help=f"Some of: {', '.join(SCHEMES)}.")
    parser.add_argument("--seeds", nargs="+", type=int, help="Run every cell with each. Default: 0.")
    options, overrides = parser.parse_known_args(words)
    cases = [check_choice("--cases", case, CASES) for case in options.cases]
    schemes = [check_choice("--schemes", scheme, SCHEMES) for scheme in options.schemes]
    out = options.out or Path("runs", f"paper_{dataset}")
    runs = _run(paper_sweep(dataset, cases, schemes, options.seeds or [0]), overrides, out, options.jobs)
    return _report_on(runs, out, paper=True)


mnist, cifar10 = partial(_paper, "mnist"), partial(_paper, "cifar10")


def leaderboard(words: list[str]) -> int:
    parser = _options("reproduce leaderboard", "Rank every scheme, and your own, on the same fading.")
    parser.add_argument("--cases", nargs="+", help="Some of: iid, noniid.")
    parser.add_argument("--schemes", nargs="+", help="Some of the schemes' presets. Default: all.")
    parser.add_argument("--seeds", nargs="+", type=int, help="Run every cell with each. Default: 0 to 4.")
    parser.add_argument(
        "--add",
        nargs="+",
        action="extend",
        default=[],
        metavar="SCHEME",
        help="Enter your own: a power-control class by its path, or a config file.",
    )
    parser.add_argument("--quick", action="store_true", help="A first look: 10 rounds on the bundled sample.")
    options, overrides = parser.parse_known_args(words)
    planned = leaderboard_sweep(options.cases, options.schemes, options.seeds, options.add, options.quick)
    out = options.out or Path("runs", "leaderboard_quick" if options.quick else "leaderboard")
    runs = _run(planned, overrides, out, options.jobs)
    ideal = [run.folder.path for run in runs if run.folder.metrics.exists() and f"--config={BASELINE}" in run.words]
    return _report_on(runs, out, paper=False, baselines=ideal, rank=True)


def report(words: list[str]) -> int:
    _report(**read_options(words))
    return 0


def _options(command: str, description: str) -> Options:
    passed_on = "Any other flag goes to every run's `wfl fit`, as in --rounds 50 --data.root DIR."
    parser = Options(command, description, passed_on)
    parser.add_argument("--out", type=user_path, help="The folder for the runs. Default: one under runs/.")
    parser.add_argument("--jobs", type=int, help="Runs side by side. Default: one for each core.")
    return parser


def _report_on(runs: list[SweepRun], out: Path, **choices: Any) -> int:
    if any(run.folder.metrics.exists() for run in runs):
        _report([run.folder.path for run in runs], out / "report", papers_words=True, **choices)
    # That a baseline diverges is a result here, as it is in the paper.
    return int(any(run.outcome == "unfinished" for run in runs))


def _check_arguments(words: list[str]) -> None:
    from wfl_lightning.cli.run import parse  # needs torch, which a finished sweep can do without

    parse(words)


def _preload(runs: list[SweepRun]) -> None:
    """Import what these runs would each import. None of the user's code is among it."""
    modules = ["wfl_lightning.cli.fit", "wfl_lightning.experiments.report.files"]
    if any("sdr" in str(run.settings.get("power", "sdr")).lower() for run in runs):
        modules += ["cvxpy"]
    if any(str(run.settings.get("wandb.mode")).lower() != "disabled" for run in runs):
        modules += ["wandb", "wandb.sdk.launch.inputs.internal"]  # wandb.init spends a second on the latter
    for module in modules:
        with contextlib.suppress(Exception):  # each run meets the same fault, and deals with it as it would alone
            import_module(module)


def _run(sweep: Sweep, overrides: list[str], out: Path, jobs: int | None) -> list[SweepRun]:
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))  # so that the runs are stopped too
    digests = Digests(call_aside)
    runs = plan_runs(sweep, overrides, out, digests)
    find_stale(runs, digests)
    skipped = sum(run.outcome == "finished" for run in runs)
    run_all(runs, None if jobs is None else check_count("--jobs", jobs), Program(main, _check_arguments, _preload))
    _say_what_went_wrong(runs)
    finished = sum(run.outcome == "finished" for run in runs)
    print(f"{finished} of {len(runs)} runs are finished in {out} ({skipped} of them already were).")
    if old := sum(stored_rules(run.folder) not in (None, LATEST_RULES) for run in runs):
        print(f"{old} of them keep the old rules that they began with: see docs/upgrading.md.")
    if unchecked := sum(run.outcome == "finished" and not run.folder.sources.exists() for run in runs):
        print(f"{unchecked} of them have no record of their code and data, so a change to those would go unseen.")
    return runs


def _say_what_went_wrong(runs: list[SweepRun]) -> None:
    """One line for all the runs with the same trouble."""
    troubles = defaultdict(list)
    for run in runs:
        if run.outcome == "finished":
            summary = run.folder.read_summary()
            for warning in filter(None, (summary.get("warning"), summary.get("stuck"))):
                troubles[f"Finished, but {warning}."].append(run)
        elif error := run.error or run.folder.read_summary().get("error"):
            troubles[error].append(run)
        else:
            troubles["Not finished. Repeat the command to continue."].append(run)
    for trouble, (first, *others) in troubles.items():
        names = f"{first.folder.path.name} and {len(others)} more" if others else first.folder.path.name
        where = f" See {first.log}" if first.log.exists() else ""
        print(f"{names}: {trouble}{where}", file=sys.stderr)
