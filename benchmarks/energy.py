"""The paper's scheme with energy queues against an even budget for each round, at equal joules.

python -m benchmarks.energy [FOLDER]

It writes energy.csv and energy.png into FOLDER, by default runs/energy. Repeat the command to continue.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from wfl_lightning.cli.fit import fit

DEVICES, ROUNDS, SEEDS = 20, 500, range(5)
COLOURS = {0.1: "#0072B2", 1.0: "#D55E00"}  # by σ_u
TASK = f"--config ridge --rounds {ROUNDS} --model.evaluate_every 5 --figure false --resume"
EVEN = "--power.budget 0.5"
QUEUES = "--power EnergyAwarePowerControl --power.budget 5"
QUEUE_IN_ROUNDS = 10
RATIOS = ["Joules", "(c) + (d)", "F(w) − F*"]


def run(folder, flags):
    fit([*TASK.split(), *flags.split(), "--trainer.enable_progress_bar=false", f"--run_dir={folder}"])
    return pd.read_csv(folder / "metrics.csv", index_col="round")


def outcome(metrics):
    gap = metrics["G/c_downlink"] + metrics["G/d_uplink"]
    values = metrics["cost/joules"].iloc[-1], gap.mean(), metrics["convex/gap"].loc[ROUNDS // 2 :].mean()
    return dict(zip(RATIOS, values, strict=True))


def pair(out, noise, seed):
    """The even budget backs off under downlink noise, so the queues get the joules that it really spent."""
    setting = f"--channel.uplink_noise_std {noise} --seed {seed}"
    even = run(out / f"even-{noise}-{seed}", f"{setting} {EVEN}")
    budget = even["cost/joules"].iloc[-1] / (
        DEVICES * (ROUNDS + QUEUE_IN_ROUNDS)
    )  # what ends in the queues is spent too
    tradeoff = QUEUE_IN_ROUNDS * DEVICES * budget**2 / even["G/d_uplink"].mean()
    flags = f"{setting} {QUEUES} --energy.budget {budget:.6e} --power.tradeoff {tradeoff:.6e}"
    return even, run(out / f"queues-{noise}-{seed}", flags)


def interval(ratios):
    """The geometric mean, and its 95% t interval."""
    logs = np.log(ratios)
    return np.exp([logs.mean(), *stats.t.interval(0.95, len(logs) - 1, logs.mean(), stats.sem(logs))])


def main(out):
    figure = Figure(figsize=(8, 3), layout="constrained")
    by_round, by_ratio = figure.subplots(1, 2)
    rows = []
    for place, (noise, colour) in enumerate(COLOURS.items()):
        pairs = [pair(out, noise, seed) for seed in SEEDS]
        for seed, (even, queues) in zip(SEEDS, pairs, strict=True):
            which = {"Uplink noise": noise, "Seed": seed}
            use = {"Largest budget use": queues["energy/budget_use"].iloc[-1]}
            rows += [which | {"Budget": "even"} | outcome(even), which | {"Budget": "queues"} | outcome(queues) | use]
        worst = pd.concat([queues["energy/budget_use"] for _, queues in pairs], axis=1).max(axis=1)
        by_round.loglog(worst, color=colour)
        ratios = pd.DataFrame([pd.Series(outcome(queues)) / pd.Series(outcome(even)) for even, queues in pairs])
        mean, low, high = ratios.apply(interval).to_numpy()
        x, bars = np.arange(len(RATIOS)) + 0.15 * (place - 0.5), [mean - low, high - mean]
        by_ratio.errorbar(x, mean, bars, fmt="o", color=colour, capsize=3, markersize=4, label=f"$σ_u$ = {noise:g}")
        cells = [f"{one:.3f} [{least:.3f}, {most:.3f}]" for one, least, most in zip(mean, low, high, strict=True)]
        print(f"| {noise:g} | {' | '.join(cells)} | {worst.iloc[-1]:.3f} |")
    by_round.set(xlabel="Round", ylabel="Joules spent over joules allowed", title="The worst device of any seed")
    by_round.set_yticks([1, 2, 5, 10], ["1", "2", "5", "10"])
    by_ratio.set(xticks=range(len(RATIOS)), xticklabels=RATIOS, title="Queues over an even budget")
    figure.legend(loc="outside right center", frameon=False)
    for axes in (by_round, by_ratio):
        axes.axhline(1, color="black", linestyle=":", linewidth=1)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(out / "energy.png", dpi=140, metadata={"Software": None})
    pd.DataFrame(rows).to_csv(out / "energy.csv", index=False, float_format="%.6g")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "runs/energy"))
