"""`wfl report`."""

import argparse
import contextlib
from pathlib import Path
from typing import Any

from wfl_lightning.cli.options import Options
from wfl_lightning.experiments.paper import paper_accuracy
from wfl_lightning.support.files import user_path


def read_options(words: list[str]) -> dict[str, Any]:
    """Return the arguments of `write`."""
    parser = Options("report", "Turn run folders into figures, tables and an HTML page.")
    parser.add_argument("paths", nargs="+", type=user_path, metavar="RUN_DIR", help="Run folders, or folders of them.")
    parser.add_argument("--out", type=user_path, default="report", help="Where the report goes. Default: report.")
    parser.add_argument(
        "--legend",
        nargs="+",
        action="extend",
        default=[],
        metavar="OLD=NEW",
        help="Name and order the schemes, as in MyRule=Proposed IdealFedAvg. Without =NEW, a scheme keeps its name.",
    )
    parser.add_argument(
        "--paper", action="store_true", help="Show the paper's accuracy beside ours, and call its scheme Proposed."
    )
    parser.add_argument(
        "--baseline",
        dest="baselines",
        nargs=1,
        default=[],
        type=user_path,
        metavar="RUN_DIR",
        help="A run of the scheme that differences are taken from. Default: each setting's ideal FedAvg.",
    )
    parser.add_argument(
        "--against",
        metavar="METRIC",
        help="Plot accuracy against a running total, such as cost/joules, and not rounds.",
    )
    parser.add_argument(
        "--target",
        type=_percentage,
        metavar="PERCENT",
        help="Tabulate the cost of reaching this accuracy. Default with --against: 95%% of the best.",
    )
    options = parser.parse_args(words)
    return vars(options) | {"papers_words": options.paper}


def write(paths: list[Path], out: Path, paper: bool, **choices: Any) -> None:
    from wfl_lightning.experiments.report.comparison import Comparison  # these need pandas and Matplotlib
    from wfl_lightning.experiments.report.files import write_report

    print(write_report(Comparison(paths, paper_accuracy if paper else None, **choices), out))
    print(f"The report is {out / 'report.html'}, with its figures and tables beside it.")


def _percentage(word: str) -> float:
    with contextlib.suppress(ValueError):
        value = float(word.removesuffix("%"))
        if 0 < value <= 100:
            return 100 * value if value <= 1 and not word.endswith("%") else value  # metrics.csv has fractions
    raise argparse.ArgumentTypeError(f"{word!r} is not an accuracy such as 90 or 0.9")
