"""`wfl reproduce`: sweeps of our own, each with its report."""

from functools import partial
from pathlib import Path
from typing import Any

from wfl_lightning.cli import report as cli_report
from wfl_lightning.cli.sweep import read_seeds, run_sweep, sweep_options
from wfl_lightning.experiments.leaderboard import BASELINE, leaderboard_sweep
from wfl_lightning.experiments.paper import BEST, CASES, SCHEMES, paper_sweep
from wfl_lightning.experiments.plan import SweepRun
from wfl_lightning.experiments.sweep_file import Sweep
from wfl_lightning.support.errors import check_choice


def _paper(dataset: str, words: list[str]) -> int:
    parser = sweep_options(
        f"reproduce {dataset}", "Run the paper's experiments, with its figures beside ours.", seeds="0"
    )
    parser.add_argument("--cases", nargs="+", default=CASES, help=f"Some of: {', '.join(CASES)}.")
    parser.add_argument(
        "--schemes", nargs="+", default=SCHEMES, help=f"Some of the paper's {', '.join(SCHEMES)}, and our {BEST}."
    )
    options, overrides = parser.parse_known_args(words)
    cases = [check_choice("--cases", case, CASES) for case in options.cases]
    schemes = [check_choice("--schemes", scheme, [*SCHEMES, BEST]) for scheme in options.schemes]
    out = options.out or Path("runs", f"paper_{dataset}")
    runs = run_sweep(
        paper_sweep(dataset, cases, schemes, read_seeds(options.seeds) or [0]), overrides, out, options.jobs
    )
    return _report_on(runs, out, paper=True)


mnist, cifar10 = partial(_paper, "mnist"), partial(_paper, "cifar10")


def leaderboard(words: list[str]) -> int:
    parser = sweep_options("reproduce leaderboard", "Rank every scheme, and your own, on the same fading.", seeds="0-4")
    parser.add_argument("--cases", nargs="+", help="Some of: iid, noniid.")
    parser.add_argument("--schemes", nargs="+", help="Some of the schemes' presets. Default: all.")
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
    planned = leaderboard_sweep(options.cases, options.schemes, read_seeds(options.seeds), options.add, options.quick)
    out = options.out or Path("runs", "leaderboard_quick" if options.quick else "leaderboard")
    runs = run_sweep(planned, overrides, out, options.jobs)
    ideal = [run.folder.path for run in runs if run.folder.metrics.exists() and f"--config={BASELINE}" in run.words]
    return _report_on(runs, out, paper=False, baselines=ideal, rank=True)


def ris_fl(words: list[str]) -> int:
    about = "Run RIS-FL on Fashion-MNIST, and set the results of its authors beside ours."
    parser = sweep_options("reproduce ris_fl", about, seeds="1-5, where 1 has their first channel")
    parser.add_argument("--noiseless", action="store_true", help="Run ideal FedAvg too.")
    options, overrides = parser.parse_known_args(words)
    schemes = ["ChannelInversion", *(["IdealFedAvg"] if options.noiseless else [])]
    planned = Sweep(["--config", "ris_fl", "${args}"], [{"power": scheme} for scheme in schemes])
    planned = planned.for_each_seed(read_seeds(options.seeds or ["1-5"]), overrides)
    out = options.out or Path("runs", "ris_fl")
    runs = run_sweep(planned, overrides, out, options.jobs)
    if finished := [run.folder.path for run in runs if run.outcome == "finished"]:
        from wfl_lightning.experiments.ris_fl import compare  # only now, since a sweep itself starts without torch

        print(compare(finished, out / "ris_fl.csv"))
    return _report_on(runs, out, paper=False)


def _report_on(runs: list[SweepRun], out: Path, **choices: Any) -> int:
    if any(run.folder.metrics.exists() for run in runs):
        cli_report.write([run.folder.path for run in runs], out / "report", papers_words=True, **choices)
    # That a baseline diverges is a result here, as it is in the paper.
    return int(any(run.outcome == "unfinished" for run in runs))
