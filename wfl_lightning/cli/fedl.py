"""`wfl reproduce fedl`."""

from pathlib import Path

from wfl_lightning.cli.options import Options
from wfl_lightning.experiments.fedl import reproduce
from wfl_lightning.support.files import user_path


def fedl(words: list[str]) -> int:
    options = Options("reproduce fedl", "Set the costs of LeastCostRates beside those of FEDL's authors.")
    options.add_argument("--out", type=user_path, default=Path("runs", "fedl"), help="Default: runs/fedl.")
    out = options.parse_args(words).out
    print(reproduce(out))
    print(f"Results are in {out}: fedl.csv")
    return 0
