"""`wfl reproduce`: our results beside published ones.

What needs torch or Matplotlib is imported late, since a sweep starts without them.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from wfl_lightning.cli import report as cli_report
from wfl_lightning.cli.main import Options
from wfl_lightning.cli.sweep import read_seeds, run_sweep, sweep_options
from wfl_lightning.experiments.grids import BASELINE, BEST, CASES, SCHEMES, leaderboard_sweep, paper_sweep
from wfl_lightning.experiments.plan import SweepRun
from wfl_lightning.experiments.sweep_file import Sweep
from wfl_lightning.support.errors import InputError, check_choice
from wfl_lightning.support.files import user_path


def _paper(dataset: str, words: list[str]) -> int:
    parser = sweep_options(f"reproduce {dataset}", seeds="0")
    parser.add_argument("--cases", nargs="+", default=CASES, help=f"Some of: {', '.join(CASES)}.")
    parser.add_argument(
        "--schemes", nargs="+", default=SCHEMES, help=f"Some of the paper's {', '.join(SCHEMES)}, and our {BEST}."
    )
    options, overrides = parser.parse_known_args(words)
    cases = [check_choice("--cases", case, CASES) for case in options.cases]
    schemes = [check_choice("--schemes", scheme, [*SCHEMES, BEST]) for scheme in options.schemes]
    out = options.out or Path("runs", f"paper_{dataset}")
    planned = paper_sweep(dataset, cases, schemes, read_seeds(options.seeds) or [0])
    return _report_on(run_sweep(planned, overrides, out, options.jobs), out, paper=True)


mnist, cifar10 = partial(_paper, "mnist"), partial(_paper, "cifar10")


def leaderboard(words: list[str]) -> int:
    parser = sweep_options("reproduce leaderboard", seeds="0-4")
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
    parser = sweep_options("reproduce ris_fl", seeds="1-5, where 1 has their first channel")
    parser.add_argument("--noiseless", action="store_true", help="Run ideal FedAvg too.")
    options, overrides = parser.parse_known_args(words)
    schemes = ["ChannelInversion", *(["IdealFedAvg"] if options.noiseless else [])]
    planned = Sweep(["--config", "ris_fl", "${args}"], [{"power": scheme} for scheme in schemes])
    planned = planned.for_each_seed(read_seeds(options.seeds or ["1-5"]), overrides)
    out = options.out or Path("runs", "ris_fl")
    runs = run_sweep(planned, overrides, out, options.jobs)
    if finished := [run.folder.path for run in runs if run.outcome == "finished"]:
        from wfl_lightning.experiments.ris_fl import compare

        print(compare(finished, out / "ris_fl.csv"))
    return _report_on(runs, out, paper=False)


def _report_on(runs: list[SweepRun], out: Path, **choices: Any) -> int:
    if any(run.folder.metrics.exists() for run in runs):
        cli_report.write([run.folder.path for run in runs], out / "report", papers_words=True, **choices)
    # That a baseline diverges is a result here, as it is in the paper.
    return int(any(run.outcome == "unfinished" for run in runs))


def yang(words: list[str]) -> int:
    parser = Options("reproduce yang", "These are the shares of their Figure 5.")
    parser.add_argument("--draws", type=int, default=200, help="For each number of antennas. Default: 200.")
    parser.add_argument("--seed", type=int, default=0, help="Keys the channels. Default: 0.")
    parser.add_argument("--solver", default="search", help="As beams.solver. The paper's is dc. Default: search.")
    options = _parse_with_out(parser, words, "runs/yang")
    from wfl_lightning.cli.run import prepare_process
    from wfl_lightning.experiments.yang import reproduce

    prepare_process()
    print(reproduce(options.out, options.draws, options.seed, options.solver))
    print(f"Results are in {options.out}: yang.csv, yang.pdf, yang.png")
    return 0


def fedl(words: list[str]) -> int:
    out = _parse_with_out(Options("reproduce fedl"), words, "runs/fedl").out
    from wfl_lightning.experiments.fedl import reproduce

    print(reproduce(out))
    print(f"Results are in {out}: fedl.csv")
    return 0


def _parse_with_out(parser: Options, words: list[str], default_out: str) -> argparse.Namespace:
    parser.add_argument("--out", type=user_path, default=default_out, help=f"Default: {default_out}.")
    options = parser.parse_args(words)
    if options.out.exists() and not options.out.is_dir():
        raise InputError(f"--out is {options.out}, which is not a folder.")
    return options
