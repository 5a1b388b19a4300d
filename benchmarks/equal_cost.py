"""Compare the schedulers, and synchronous with asynchronous rounds, at equal seconds and at equal joules.

python -m benchmarks.equal_cost --out docs/results
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from lightning import Trainer
from matplotlib.figure import Figure
from scipy import stats

from wfl_lightning.callbacks import Until
from wfl_lightning.cli.run import parse

SEEDS, POINTS, SCORED_POINTS = 5, 100, 10
COSTS = {"seconds": "cost/seconds", "joules": "cost/joules"}
COMMON = (
    "--config=data/dirichlet --config=channel/cell --data.devices=20 --model.network=MLP "
    "--model.network.widths=[784,16,10] --model.evaluate_every=1 --workers=1 "
    "--cost.cycles_per_step=1e7 --cost.cpu_frequency=lognormal(1GHz,0.5)"
)


class Study(NamedTuple):
    flags: str
    seconds: float
    schemes: dict[str, str]
    """The first is the baseline."""


def scheduled(name):
    return f"--scheduling={name} --scheduling.count=5"


STUDIES = {
    "Scheduling": Study(
        "--config=uplink/digital --aggregation.levels=15 --cost.bandwidth=1e5",
        15,
        {
            "Random": scheduled("RandomScheduling"),
            "Random, unbiased": scheduled("RandomScheduling") + " --scheduling.unbiased=true",
            "Round robin": scheduled("RoundRobin"),
            "Best channel": scheduled("BestChannel"),
            "Proportional fair": scheduled("ProportionalFair"),
            "Oldest first": scheduled("OldestFirst"),
            "Largest update": scheduled("LargestUpdate"),
            "All 20": "",
        },
    ),
    "Timing": Study(
        "--config=scheme/closed_form --config=send_updates --gap.estimate_every=10000",
        3,
        {
            "Synchronous": "",
            "Wait for 10": "--timing=Asynchronous --timing.wait_for=10",
            "Wait for 5": "--timing=Asynchronous --timing.wait_for=5",
            "Wait for 5, no discount": "--timing=Asynchronous --timing.wait_for=5 --timing.staleness_exponent=0",
            "Every 50 ms": "--timing=Asynchronous --timing.period=0.05",
        },
    ),
}


def history_of(study, scheme, seed):
    cli = parse(f"{COMMON} {study.flags} {study.schemes[scheme]} --seed={seed}".split())
    callbacks = [*cli.build_objects(), Until("cost/seconds", study.seconds)]
    Trainer(max_epochs=10_000, accelerator="cpu", callbacks=callbacks, barebones=True).fit(cli.model, cli.datamodule)
    return cli.model.history


def curves_of(name, study):
    """Each run's last accuracy within each of a grid of costs. The joules end at what every run has spent."""
    runs = {(scheme, seed): history_of(study, scheme, seed) for scheme in study.schemes for seed in range(SEEDS)}
    ends = {"seconds": study.seconds, "joules": min(run["cost/joules"].iloc[-1] for run in runs.values())}
    for (scheme, seed), run in runs.items():
        for unit, total in COSTS.items():
            grid = np.linspace(0, ends[unit], POINTS + 1)[1:]
            accuracy = np.append(np.nan, 100 * run["test/accuracy"])[np.searchsorted(run[total], grid, "right")]
            labels = {"Study": name, "Scheme": scheme, "Unit": unit, "Seed": seed}
            facts = {"Rounds": len(run), "Staleness": np.nanmean(run.get("staleness/mean", 0))}
            yield pd.DataFrame(labels | facts | {"Cost": grid, "Accuracy": accuracy})


def half_width(values):
    """Of the 95% interval of their mean."""
    return stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)


def table_of(curves):
    """A seed's score is its mean accuracy over the last tenth of the cost."""
    keys = ["Study", "Unit", "Scheme", "Seed"]
    last = curves.groupby(keys, sort=False).tail(SCORED_POINTS)
    scores = last.groupby(keys, sort=False).agg(
        Cost=("Cost", "max"), Rounds=("Rounds", "max"), Staleness=("Staleness", "max"), Accuracy=("Accuracy", "mean")
    )
    baseline = scores["Accuracy"].groupby(["Study", "Unit", "Seed"]).transform("first")
    by_scheme = scores.assign(Difference=scores["Accuracy"] - baseline).groupby(keys[:3], sort=False)
    return by_scheme.mean().assign(Interval=by_scheme["Difference"].agg(half_width))


def figure_of(curves):
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    for row, (name, study) in zip(figure.subplots(2, 2, sharey=True), STUDIES.items(), strict=True):
        for axes, unit in zip(row, COSTS, strict=True):
            own = curves[(curves["Study"] == name) & (curves["Unit"] == unit)]
            for place, scheme in enumerate(study.schemes):
                mean = own[own["Scheme"] == scheme].groupby("Cost")["Accuracy"].agg(lambda seeds: seeds.values.mean())
                style = {"color": "black"} if place == 0 else {"linestyle": ("-", "--", "-.")[place % 3]}
                axes.plot(mean.index, mean, label=scheme, linewidth=1.2, **style)
            axes.set(xlabel=f"Simulated {unit}", ylim=(40, 92), title=name)
            axes.grid(alpha=0.3)
        row[0].set_ylabel(f"Test accuracy (%), mean of {SEEDS} seeds")
        row[0].legend(fontsize=8, loc="lower right")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("once")
    curves = pd.concat([curve for name, study in STUDIES.items() for curve in curves_of(name, study)])
    table = table_of(curves).round(3)
    table.to_csv(out / "equal_cost.csv")
    figure_of(curves).savefig(out / "equal_cost.png", dpi=130)
    print(table.to_string())


if __name__ == "__main__":
    main()
