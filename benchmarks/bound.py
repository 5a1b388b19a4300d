"""Set Theorem 1's bound beside the gap that it bounds, on ridge regression, where every constant is known.

python -m benchmarks.bound --out docs/results
"""

import argparse
import dataclasses
import functools
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy import stats

from wfl_lightning import Round, Theory, callbacks
from wfl_lightning.rounds.record import GradientMoments

DEVICES, SAMPLES, FEATURES, PENALTY = 20, 100, 20, 0.1
ROUNDS, SCORED, STEPS, BATCH, SEEDS = 300, 100, 5, 10, 5
SCHEMES = {
    "Ideal FedAvg": callbacks.IdealFedAvg,
    "Proposed": callbacks.ClosedFormPowerControl,
    "MSE threshold": callbacks.MSEThreshold,
    "Truncated inversion": callbacks.TruncatedInversion,
    "Full power": callbacks.FullPower,
    "Channel inversion": callbacks.ChannelInversion,
}


class Ridge:
    """F_k(w) = ‖X_k w − y_k‖²/2n + λ‖w‖²/2. Each device's true weights differ a little from the others'."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.inputs = rng.normal(size=(DEVICES, SAMPLES, FEATURES))
        truths = rng.normal(size=FEATURES) + 0.1 * rng.normal(size=(DEVICES, FEATURES))
        self.targets = np.einsum("knd,kd->kn", self.inputs, truths) + 0.1 * rng.normal(size=(DEVICES, SAMPLES))
        hessians = self.inputs.mT @ self.inputs / SAMPLES + PENALTY * np.eye(FEATURES)
        self.theory = Theory(np.linalg.eigvalsh(hessians).max(), pl_constant=np.linalg.eigvalsh(hessians.mean(0))[0])
        pull = np.einsum("knd,kn->d", self.inputs, self.targets) / (DEVICES * SAMPLES)
        self.least_loss = self.loss(np.linalg.solve(hessians.mean(0), pull))

    def loss(self, w):
        return np.mean((self.inputs @ w - self.targets) ** 2) / 2 + PENALTY * w @ w / 2

    def moments(self, w):
        """μ² and δ at w, exactly, from every sample's gradient."""
        gradients = self.inputs * (self.inputs @ w - self.targets)[..., None]
        means = gradients.mean(1)
        divergence = ((means - means.mean(0)) ** 2).sum(1).max()
        return GradientMoments(gradients.var(1).sum(1).max() / BATCH, divergence, self.loss(w))

    def train(self, record):
        models, devices = record.received.numpy().copy(), np.arange(DEVICES)[:, None]
        for rows in record.stream("batches").integers(SAMPLES, size=(STEPS, DEVICES, BATCH)):
            inputs = self.inputs[devices, rows]
            errors = np.einsum("kbd,kd->kb", inputs, models) - self.targets[devices, rows]
            models -= record.learning_rate * (np.einsum("kbd,kb->kd", inputs, errors) / BATCH + PENALTY * models)
        return torch.from_numpy(models)


def rounds_of(scheme, seed):
    task = Ridge(seed)
    tracker = callbacks.GapTracker(estimate_every=1, optimal_loss=task.least_loss)
    stages = [callbacks.WirelessChannel(), SCHEMES[scheme](), callbacks.AirCompAggregation(), tracker]
    rate, model = 1 / (20 * STEPS * task.theory.smoothness), torch.zeros(FEATURES, dtype=torch.float64)
    printed = task.loss(model.numpy()) - task.least_loss
    for number in range(1, ROUNDS + 1):
        probe = functools.partial(task.moments, model.numpy())
        record = Round(number, model, [SAMPLES] * DEVICES, rate, STEPS, seed, task.theory, probe=probe)
        model = callbacks.communicate(record, stages, task.train)
        callbacks.finish_round(record, stages)
        terms = record.metrics
        as_printed = dataclasses.replace(record.bound, theory=Theory(task.theory.smoothness))
        printed = as_printed.contraction * printed + terms["G/total"]
        yield {
            "Scheme": scheme,
            "Seed": seed,
            "Round": number,
            "Gap": task.loss(model.numpy()) - task.least_loss,
            "Bound as printed": printed,
            "Bound with the PL constant": terms["bound/gap"],
            "Term (b)": terms["G/b_heterogeneity"],
            "Terms (c) + (d)": terms["G/c_downlink"] + terms["G/d_uplink"],
            "G(t)": terms["G/total"],
        }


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
    out = parser.parse_args().out
    rounds = pd.DataFrame(row for scheme in SCHEMES for seed in range(SEEDS) for row in rounds_of(scheme, seed))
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
