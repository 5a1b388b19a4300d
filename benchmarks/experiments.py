"""Make the runs behind one of the manual's tables, print the table, and write its files.

python -m benchmarks.experiments NAME [FLAGS]

The flags, such as --data.root DIR, go to every run. Repeat the command to continue. It writes into runs/NAME, where the
files have the names that they have in docs/results.
"""

import argparse
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from benchmarks import noise_figure, uplinks_figure
from wfl_lightning import load_runs

SEEDS = "--seeds 0 1 2"
SELDOM = "--model.evaluate_every 20 --gap.estimate_every 400"
MNIST = f"reproduce mnist {SELDOM}"
CIFAR10 = f"reproduce cifar10 --config cifar10_frozen {SELDOM}"
SHORT_CIFAR10 = f"{CIFAR10} --cases iid {SEEDS} --rounds 100 --model.local.batch_size 20"
IDEAL = "--schemes ideal"
# The scheme that `reproduce` names is a flag, which only another flag wins over.
LOW_SNR = "--schemes proposed --power ClosedFormPowerControl --config low_snr"
LOW_SNR += " --channel.downlink_noise_std 10 --channel.uplink_noise_std 10"
LARGE_RATE = f"--cases noniid {SEEDS} --rounds 60 --model.theory.smoothness 0.2"
NO_BATCH_NORM = "--model.network.batch_norm false"


def for_each_seed(sweep):
    return [f"sweep {sweep} {SELDOM} --seed {seed}" for seed in (0, 1, 2)]


def write_costs(runs, path):
    """The uplink's mean cost of a round."""
    rounds = load_runs(runs)
    last = rounds.loc[rounds.groupby("run")["round"].idxmax()].copy()
    last["Milliseconds a round"] = 1000 * last["cost/seconds"] / last["round"]
    last["Channel uses a round"] = last["cost/channel_uses"] / last["round"]
    rows = [name for name in ("scheme", "data.devices") if name in last]
    table = last.groupby(rows)[["Milliseconds a round", "Channel uses a round"]].mean()
    table.to_csv(path, float_format="%.6g")
    print(table.round(1).to_string())


class Experiment(NamedTuple):
    commands: list[str]
    """The words after `wfl`."""
    figure: str | None = None
    """The report's figure that the manual shows."""
    write_more: Callable[[Path, Path], None] | None = None
    """Writes what the report lacks. It takes the runs' folder and the path of the table, which it may replace."""
    beside_the_paper: bool = False


EXPERIMENTS = {
    "cifar10": Experiment([f"{CIFAR10} --cases iid noniid {SEEDS}", CIFAR10], beside_the_paper=True),
    "cifar10_momentum": Experiment(
        [
            f"{SHORT_CIFAR10} --schemes ideal proposed",
            f"{SHORT_CIFAR10} --schemes ideal proposed --model.server_optimizer null",
            f"{SHORT_CIFAR10} --schemes proposed --channel.broadcast tracked --aggregation.send update",
        ]
    ),
    "cifar10_jpeg": Experiment([f"{SHORT_CIFAR10} {IDEAL}"]),  # --data.root must lead to the JPEG copy
    "noise": Experiment(
        [f"{MNIST} {IDEAL} --cases iid", f"sweep sweeps/low_snr.yaml {SELDOM}"], write_more=noise_figure.write
    ),
    "low_snr": Experiment([f"{MNIST} {scheme} --cases iid noniid {SEEDS}" for scheme in (IDEAL, LOW_SNR)]),
    "low_snr_large_rate": Experiment(
        [f"{MNIST} {IDEAL} {LARGE_RATE}", *for_each_seed("sweeps/low_snr_large_rate.yaml")]
    ),
    "no_batch_norm": Experiment(
        [
            f"{MNIST} {scheme} {NO_BATCH_NORM} {setting}"
            for setting in ("--cases iid", LARGE_RATE)
            for scheme in (IDEAL, LOW_SNR)
        ]
    ),
    "antennas": Experiment(
        [f"{MNIST} {IDEAL} {LARGE_RATE}", *for_each_seed("sweeps/antennas.yaml --beams LeastGapBeams")]
    ),
    "uplinks": Experiment(["sweep sweeps/uplinks.yaml"], write_more=uplinks_figure.write),
    "latency": Experiment(["sweep sweeps/latency.yaml"], write_more=write_costs),
    "privacy": Experiment(["sweep sweeps/privacy.yaml"], figure="sensitivity"),
    "attacks": Experiment(
        ["sweep sweeps/attacks.yaml"], write_more=lambda runs, table: write_costs(runs, table.with_stem("costs"))
    ),
}


def wfl(*words):
    """Returns 1 if some runs have no score. The report names them, so the others are still worth a table."""
    status = subprocess.run([sys.executable, "-m", "wfl_lightning", *map(str, words)], check=False).returncode
    if status not in (0, 1):
        sys.exit(status)
    return status


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("name", choices=list(EXPERIMENTS))
    options, flags = parser.parse_known_args()
    name, experiment = options.name, EXPERIMENTS[options.name]
    folder = Path("runs", name)
    runs, report = folder / "runs", folder / "report"

    statuses = [wfl(*command.split(), *flags, "--out", runs) for command in experiment.commands]
    if wfl("report", runs, "--out", report, *(["--paper"] if experiment.beside_the_paper else [])):
        sys.exit(1)
    shutil.copy(report / "table.csv", folder / f"{name}.csv")
    shutil.copy(report / "seeds.csv", folder / f"{name}_seeds.csv")
    if experiment.figure:
        shutil.copy(report / f"{experiment.figure}.png", folder / f"{name}.png")
    if experiment.write_more:
        experiment.write_more(runs, folder / f"{name}.csv")
    sys.exit(max(statuses))


if __name__ == "__main__":
    main()
