"""Make the CIFAR-10 runs that docs/results lacks, then draw their figure.

python -m benchmarks.cifar10 [--jobs N] [FLAGS]

The flags, such as --data.root DIR, go to every run. A run takes about ten minutes of one core. Its row is
stored as soon as it ends, and a stopped run continues from its folder in runs/cifar10_plain.
"""

import argparse
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, as_completed
from itertools import product
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

SCORES = Path(__file__).parents[1] / "docs" / "results" / "cifar10_plain_seeds.csv"
KEYS = ["Setting", "Scheme", "Seed"]
BALANCED = {"i.i.d., balanced": [], "non-i.i.d., balanced": ["data/noniid"]}
UNBALANCED = {"i.i.d., unbalanced": ["data/unbalanced"], "non-i.i.d., unbalanced": ["data/noniid", "data/unbalanced"]}
SCHEMES = {
    "Ideal FedAvg": "scheme/ideal",
    "Proposed (SDR)": "scheme/proposed",
    "MSE threshold": "scheme/mse_threshold",
    "Truncated inversion": "scheme/truncated_inversion",
    "best": "best",
}
COLOURS = ("black", "#D55E00", "#0072B2", "#CC79A7", "#009E73")
SCORED_ROUNDS = range(100, 1801, 100)
COMMON = "--model.evaluate_every=100 --gap.estimate_every=1800 --workers=1 --wandb.mode=disabled"


def planned_runs():
    """Seed by seed, so that a table which is cut short has whole rows."""
    runs = [(setting, scheme, seed) for seed, setting, scheme in product((0, 1, 2), BALANCED, SCHEMES)]
    return runs + list(product(UNBALANCED, SCHEMES, [0]))


def measure(run, flags):
    """Play one run, and return its row: the score, which is NaN if it diverged, and the accuracy along the way."""
    setting, scheme, seed = run
    presets = ["cifar10_plain", *(BALANCED | UNBALANCED)[setting], SCHEMES[scheme]]
    folder = Path("runs", "cifar10_plain", "_".join([*(Path(name).name for name in presets[1:]), str(seed)]))
    words = [*(f"--config={name}" for name in presets), f"--seed={seed}", *COMMON.split(), *flags]
    words = ["--resume"] if folder.exists() else words
    command = [sys.executable, "-m", "wfl_lightning", "fit", *words, f"--run_dir={folder}"]
    errors = subprocess.run(command, capture_output=True, text=True, check=False).stderr
    summary = pd.read_json(folder / "summary.json", typ="series") if (folder / "summary.json").exists() else {}
    if summary.get("status") not in ("finished", "diverged"):
        raise RuntimeError(f"{folder} has no score: {errors[-1000:]}")
    score = 100 * summary["accuracy_last20"] if summary["status"] == "finished" else None
    curve = 100 * pd.read_csv(folder / "metrics.csv", index_col="round")["test/accuracy"].reindex(SCORED_ROUNDS)
    return dict(zip(KEYS, run, strict=True)) | {"Accuracy (%)": score} | curve.add_prefix("Round ").to_dict()


def draw():
    curves = pd.read_csv(SCORES, index_col=KEYS).filter(like="Round ").sort_index()
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    for axes, setting in zip(figure.subplots(1, 2, sharey=True), BALANCED, strict=True):
        for scheme, colour in zip(SCHEMES, COLOURS, strict=True):
            seeds = curves.loc[setting, scheme].set_axis(SCORED_ROUNDS, axis="columns")
            seeds = seeds.dropna(axis="columns")  # a line ends where its first seed diverges
            axes.plot(seeds.mean(), color=colour, label=scheme)
            axes.fill_between(seeds.columns, seeds.min(), seeds.max(), color=colour, alpha=0.15, linewidth=0)
        axes.set(title=setting, xlabel="Round")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    figure.axes[0].set_ylabel("Test accuracy (%)")
    figure.legend(handles=axes.lines, loc="outside lower center", ncols=len(SCHEMES), frameon=False)
    figure.savefig(SCORES.with_name("cifar10_plain.png"), dpi=120, metadata={"Software": None})


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--jobs", type=int, default=2, help="How many runs go side by side.")
    options, flags = parser.parse_known_args()
    stored = pd.read_csv(SCORES, index_col=KEYS).index if SCORES.exists() else ()
    pool = ThreadPoolExecutor(options.jobs)
    try:
        for done in as_completed([pool.submit(measure, run, flags) for run in planned_runs() if run not in stored]):
            row = pd.DataFrame([done.result()])
            row.to_csv(SCORES, mode="a", header=not SCORES.exists(), index=False, float_format="%.6g")
            print(*row.iloc[0, :4], flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    draw()


if __name__ == "__main__":
    main()
