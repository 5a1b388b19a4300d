"""`wfl report`."""

from pathlib import Path
from typing import Any

from wfl_lightning.cli.main import Options
from wfl_lightning.experiments.grids import paper_accuracy
from wfl_lightning.support.files import user_path


def report(words: list[str]) -> int:
    parser = Options("report")
    parser.add_argument("paths", nargs="+", type=user_path, metavar="RUN_DIR", help="Run folders, or folders of them.")
    parser.add_argument("--out", type=user_path, default="report", help="Where the report goes. Default: report.")
    parser.add_argument(
        "--metric",
        dest="metrics",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="Also draw and tabulate these logged metrics, such as aggregation/mse, in files named after them.",
    )
    parser.add_argument("--log", action="store_true", help="Draw them on a logarithmic axis.")
    parser.add_argument("--beside", metavar="NAME", help="A second metric, such as a bound, to set beside the first.")
    parser.add_argument(
        "--best", metavar="min|max", help="Which end of a metric of your own is good, for bold type and --target."
    )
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
        metavar="SCHEME",
        help="The name, or a run's folder, of the scheme that differences are taken from. Default: ideal FedAvg.",
    )
    parser.add_argument(
        "--against",
        metavar="METRIC",
        help="Draw the curves against a running total, such as cost/joules, and compare the runs at equal cost.",
    )
    parser.add_argument(
        "--at",
        metavar="COST",
        help="That cost, such as 0.5 or 500ms, or a round. Default: the most that all runs have spent.",
    )
    parser.add_argument(
        "--target",
        metavar="VALUE",
        help="Tabulate the cost of reaching this accuracy, or this value of the first --metric. "
        "Default with --against: 95%% of the best accuracy.",
    )
    options = parser.parse_args(words)
    write(**vars(options), papers_words=options.paper)
    return 0


def write(paths: list[Path], out: Path, paper: bool, **choices: Any) -> None:
    from wfl_lightning.experiments.report.comparison import Comparison  # these need pandas and Matplotlib
    from wfl_lightning.experiments.report.files import write_report

    print(write_report(Comparison(paths, paper_accuracy if paper else None, **choices), out))
    print(f"The report is {out / 'report.html'}, with its figures and tables beside it.")
