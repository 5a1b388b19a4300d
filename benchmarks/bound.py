"""Set Theorem 1's bound beside the gap that it bounds, on a convex preset, where every constant is known.

python -m benchmarks.bound --out docs/results
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from lightning import Trainer
from matplotlib.figure import Figure
from scipy import stats

from wfl_lightning import Theory
from wfl_lightning.cli.run import parse
from wfl_lightning.wireless.bound import Bound

ROUNDS, SCORED, SEEDS = 300, 100, 5
SCHEMES = {
    "Ideal FedAvg": "ideal",
    "Proposed": "closed_form",
    "MSE threshold": "mse_threshold",
    "Truncated inversion": "truncated_inversion",
    "Full power": "full_power",
    "Channel inversion": "channel_inversion",
}


def rounds_of(preset, scheme, seed):
    configs = [f"--config={preset}", f"--config=scheme/{SCHEMES[scheme]}"]
    cli = parse([*configs, f"--seed={seed}", "--workers=1"])
    stages = cli.build_objects()
    Trainer(max_epochs=ROUNDS, accelerator="cpu", callbacks=stages, barebones=True).fit(cli.model, cli.datamodule)
    logged = cli.model.history
    return pd.DataFrame(
        {
            "Scheme": scheme,
            "Seed": seed,
            "Round": logged["round"],
            "Gap": logged["convex/gap"],
            "Bound as printed": list(bound_as_printed(logged, cli.model.local.steps)),
            "Bound with the PL constant": logged["bound/gap"],
            "Term (b)": logged["G/b_heterogeneity"],
            "Terms (c) + (d)": logged["G/c_downlink"] + logged["G/d_uplink"],
            "G(t)": logged["G/total"],
        }
    )


def bound_as_printed(logged, steps):
    """The logged bound again, with L in A(t) where the run has the PL constant."""
    first = logged.iloc[0]
    theory = Theory(first["convex/smoothness"])
    gap = (first["bound/gap"] - first["G/total"]) / first["bound/A"]  # F(w(1)) − F*
    for rate, total in zip(logged["train/learning_rate"], logged["G/total"], strict=True):
        gap = Bound(rate, steps, parameters=1, theory=theory).contraction * gap + total  # A(t) is free of d
        yield gap


def draw(rounds, scores, path):
    figure = Figure(figsize=(8.5, 3.2), layout="constrained")
    over_time, across = figure.subplots(1, 2)
    curves = rounds[rounds["Scheme"] == "Proposed"].drop(columns="Scheme").groupby("Round").mean()
    for name in ("Bound with the PL constant", "Bound as printed", "Gap"):
        over_time.semilogy(curves[name], label="Measured" if name == "Gap" else name)
    over_time.set(xlabel="Round", ylabel="F(w) − F*", title="The paper's scheme, mean of five seeds")
    for scheme, seeds in scores.drop("Ideal FedAvg").groupby("Scheme", sort=False):
        across.loglog(seeds["Terms (c) + (d)"], seeds["Gap"], "o", label=scheme)
    across.set(xlabel="Terms (c) + (d) of G(t)", ylabel="F(w) − F*", title=f"Each seed's last {SCORED} rounds")
    for axes in (over_time, across):
        axes.legend(frameon=False, fontsize="small")
    figure.savefig(path, dpi=140, metadata={"Software": None})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path())
    parser.add_argument("--preset", choices=["ridge", "logistic"], default="ridge")
    options = parser.parse_args()
    out = options.out
    rounds = pd.concat(rounds_of(options.preset, scheme, seed) for scheme in SCHEMES for seed in range(SEEDS))
    late = rounds[rounds["Round"] > ROUNDS - SCORED].drop(columns="Round")
    scores = late.groupby(["Scheme", "Seed"], sort=False).mean()
    scores.to_csv(out / "bound.csv", float_format="%.6g")
    draw(rounds, scores, out / "bound.png")
    print(scores.groupby("Scheme", sort=False).mean().to_string())
    for name in ("Bound as printed", "Bound with the PL constant"):
        print(f"{name}: below the gap in {(rounds[name] < rounds['Gap']).sum()} of {len(rounds)} rounds")
    for name in ("G(t)", "Terms (c) + (d)"):
        ranks = [stats.spearmanr(own[name], own["Gap"]).statistic for _, own in scores.groupby("Seed")]
        print(f"Rank correlation of {name} with the gap across schemes, by seed: {np.round(ranks, 2)}")


if __name__ == "__main__":
    main()
