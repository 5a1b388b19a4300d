"""Make the leaderboard's runs that docs/results lacks, then print its tables and draw its figure.

python -m benchmarks.leaderboard [--data.root DIR]

Each score is stored as soon as its run ends. Delete a row, or the file, to have it measured again.
"""

import math
import sys
import tempfile
from itertools import product
from pathlib import Path
from typing import NamedTuple

import pandas as pd

RESULTS = Path(__file__).parents[1] / "docs" / "results"
SCORES = RESULTS / "leaderboard_seeds.csv"
SEEDS = (0, 1, 2, 3, 4)
PRESET_SEEDS = (0, 1, 2)
TUNING_SEED = 100
SPLITS = {"non-i.i.d.": "class_pairs", "i.i.d.": "iid"}
MILD, HARSH = (0.01, 1), (10, 100)

COMMON = "--rounds=40 --model.theory.smoothness=0.2 --workers=1 --wandb.mode=disabled"
COMMON += " --trainer.enable_progress_bar=false --model.evaluate_every=40"
SMALL_BATCHES = "--model.local.batch_size=20"
TASKS = {
    "main": "--config=mnist",
    "tuning": f"--config=mnist {SMALL_BATCHES}",
    "fashion": f"--config=fashion_mnist {SMALL_BATCHES}",
    "no_batch_norm": f"--config=mnist {SMALL_BATCHES} --model.network.batch_norm=false",
}
# With these given, the bound needs no pass over the data. Training never reads them.
NO_PROBE = "--gap.gradient_variance=0 --gap.gradient_divergence=0 --gap.initial_loss=0"
TRACKED = "--channel.broadcast=tracked --aggregation.send=update"

OURS = ("best", "low_snr")
RIVALS = ("channel_inversion", "mse_optimal", "truncated_inversion", "cotaf", "mse_threshold", "full_power")
PRESETS = ("send_updates", "proposed", *RIVALS)
UPLINKS = ("ofdm", "one_bit", "sparse", "digital")
THRESHOLDS = {
    "truncated_inversion": ("min_gain", (0.1, 0.03, 0.01, 0.001)),
    "cotaf": ("min_gain", (0.1, 0.03, 0.01, 0.001)),
    "mse_threshold": ("max_error", (1e-3, 1e-4, 1e-5, 1e-6)),
}
# At each variance, the number of turns in d channel uses that delivers the most packets under Rayleigh fading.
DIGITAL_TURNS = {0.01: 5, 1: 2}


class Run(NamedTuple):
    task: str
    data: str
    variance: float
    entry: str
    """A preset or an uplink. NAME+ has the links of `best`, and NAME+VALUE also a threshold on trial."""
    seed: int


def cells(task, splits, variances, entries, seeds=SEEDS):
    return [Run(task, *cell) for cell in product(splits, variances, entries, seeds)]


def trials(rule, variance):
    return {
        value: Run("tuning", "non-i.i.d.", variance, f"{rule}+{value:g}", TUNING_SEED) for value in THRESHOLDS[rule][1]
    }


def planned_runs():
    """Every run of the page, the most telling first. Ideal FedAvg meets no noise, and stands under variance 0."""
    skewed, even = ["non-i.i.d."], ["i.i.d."]
    rivals = [f"{rule}+" for rule in RIVALS]
    runs = cells("main", SPLITS, [0], ["ideal"]) + cells("main", SPLITS, MILD, OURS)
    runs += cells("main", skewed, HARSH, OURS)
    runs += [run for rule, variance in product(THRESHOLDS, MILD) for run in trials(rule, variance).values()]
    runs += cells("main", skewed, [1], rivals) + cells("main", skewed, HARSH, ["channel_inversion+"])
    for task in ("fashion", "no_batch_norm"):
        runs += cells(task, skewed, [0], ["ideal"]) + cells(task, skewed, (*MILD, 100), OURS)
    runs += cells("main", even, HARSH, OURS) + cells("main", skewed, [0.01], rivals)
    runs += cells("main", skewed, MILD[::-1], UPLINKS)
    runs += cells("main", even, MILD[::-1], rivals) + cells("main", even, MILD[::-1], UPLINKS)
    return runs + cells("main", SPLITS, MILD, PRESETS, PRESET_SEEDS)


def read_runs():
    """Each run's accuracy in %, which is NaN if it diverged."""
    rows = pd.read_csv(SCORES).itertuples(index=False) if SCORES.exists() else ()
    return {Run(*row[:5]): row[5] for row in rows}


def tuned_threshold(rule, variance, scores):
    """The value with the best score on the tuning seed. Of equals, the first, which is the default."""
    tried = pd.Series({value: scores[run] for value, run in trials(rule, variance).items()})
    return tried.idxmax()


def entry_flags(run, scores):
    name, on_our_links, threshold = run.entry.partition("+")
    if name in UPLINKS:
        # An uplink that needs 1/n of the channel uses gets n times the power, which is as good as sending n times.
        budget = {"ofdm": 5, "one_bit": 10, "sparse": 20, "digital": 100}[name]
        flags = f"--config=uplink/{name} --channel.broadcast=tracked --power.budget={budget}"
        if name == "digital":
            turns = DIGITAL_TURNS[run.variance]
            flags += f" --model.cohort={turns} --power.deadline={1 / turns}"
        return flags
    flags = f"--config={name if name in (*OURS, 'send_updates') else f'scheme/{name}'} {NO_PROBE}"
    if on_our_links:
        flags += f" {TRACKED}"
        if name in THRESHOLDS:
            flags += f" --power.{THRESHOLDS[name][0]}={threshold or tuned_threshold(name, run.variance, scores)}"
    return flags


def fit_words(run, scores):
    """The words after `wfl fit`."""
    words = f"{TASKS[run.task]} {entry_flags(run, scores)} {COMMON}"
    words += f" --data.partition={SPLITS[run.data]} --seed={run.seed}"
    if run.variance:
        words += "".join(f" --channel.{link}_noise_std={math.sqrt(run.variance)}" for link in ("downlink", "uplink"))
    return words.split()


def measure(run, scores, flags):
    """Play one run, and add its row to the stored scores."""
    from wfl_lightning.cli.fit import fit
    from wfl_lightning.runs.folder import RunFolder
    from wfl_lightning.support.errors import DivergedError

    with tempfile.TemporaryDirectory() as scratch:
        folder = RunFolder(Path(scratch, "run"))
        try:
            if status := fit([*fit_words(run, scores), *flags, f"--run_dir={folder.path}"]):
                sys.exit(status)  # it was interrupted, and has a score for only some of the rounds
            scores[run] = 100 * folder.read_summary()["accuracy_last20"]
        except DivergedError:
            scores[run] = math.nan
        last = pd.read_csv(folder.metrics).iloc[-1]
    row = {name.capitalize(): value for name, value in run._asdict().items()} | {"Accuracy (%)": scores[run]}
    row |= {"Joules": last.get("cost/joules"), "Channel uses": last.get("cost/channel_uses")}
    pd.DataFrame([row]).to_csv(SCORES, mode="a", header=not SCORES.exists(), index=False, float_format="%.6g")


def main():
    from benchmarks import leaderboard_page

    scores = read_runs()
    for run in planned_runs():
        if run not in scores:
            print(*run)
            measure(run, scores, sys.argv[1:])
    leaderboard_page.main()


if __name__ == "__main__":
    main()
