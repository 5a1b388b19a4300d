"""What it costs to start: `wfl --help`, and a sweep of twelve tiny runs against one such run alone."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from wfl_lightning.support.machine import usable_cores

TINY = ["--model.network=MLP", "--rounds=2"]
RUNS = 12


def seconds(folder: str, *words: str) -> float:
    environment = os.environ | {"WANDB_MODE": "offline"}
    started = time.perf_counter()
    command = [sys.executable, "-m", "wfl_lightning", *words]
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if result.returncode:
        sys.exit(result.stderr)
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="The run and the sweep take turns this many times.")
    repeats = parser.parse_args().repeats
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "seeds.yaml").write_text(f"method: grid\nparameters:\n  seed: {{min: 1, max: {RUNS}}}\n")
        help_time = statistics.median(seconds(folder, "--help") for _ in range(5))
        pairs = [
            (seconds(folder, "fit", *TINY), seconds(folder, "sweep", "seeds.yaml", f"--out=sweep{repeat}", *TINY))
            for repeat in range(repeats)
        ]
    one, sweep = map(statistics.median, zip(*pairs, strict=True))
    ratios = sorted(many / single for single, many in pairs)
    print(f"Median wall-clock times on {usable_cores()} cores")
    print(f"wfl --help: {help_time:.2f} s")
    print(f"One run: {one:.1f} s")
    print(f"{RUNS} runs: {sweep:.1f} s")
    print(f"Ratio: {statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f} over {repeats} turns)")


if __name__ == "__main__":
    main()
