"""The table and the figure of docs/uplinks.md, for `python -m benchmarks.experiments uplinks`."""

import numpy as np
import pandas as pd
import yaml
from matplotlib.figure import Figure
from scipy import stats

TARGET = 95
COSTS = ["cost/seconds", "cost/joules", "cost/channel_uses"]
BASELINE = "The paper's, updates"
COLOURS = {
    "The paper's": "black",
    BASELINE: "#D55E00",
    "ofdm": "#0072B2",
    "one_bit": "#009E73",
    "sparse": "#CC79A7",
    "digital": "#E69F00",
}
UPLINKS = {
    ("AirCompAggregation", "model"): "The paper's",
    ("AirCompAggregation", "update"): BASELINE,
    ("OFDMAggregation", "update"): "ofdm",
    ("OneBitAggregation", "update"): "one_bit",
    ("SparseAggregation", "update"): "sparse",
    ("DigitalAggregation", "update"): "digital",
}


def read_curves(folder):
    """Return a row for each run and evaluation."""
    curves = []
    for path in sorted(folder.rglob("metrics.csv")):
        config = yaml.safe_load(path.with_name("config.yaml").read_text(encoding="utf-8"))
        aggregation = config["aggregation"]  # the default class is stored as its arguments alone
        name = aggregation.get("class_path", "AirCompAggregation").rpartition(".")[2]
        uplink = UPLINKS[name, aggregation.get("init_args", aggregation)["send"]]
        curve = pd.read_csv(path).dropna(subset="test/accuracy")
        curves.append(curve.assign(uplink=uplink, seed=config["seed"], accuracy=100 * curve["test/accuracy"]))
    return pd.concat(curves, ignore_index=True)


def by_seed(curves):
    rows = []
    for uplink in COLOURS:
        for seed, curve in curves[curves["uplink"] == uplink].groupby("seed"):
            on_target, last = curve[curve["accuracy"] >= TARGET], curve.iloc[-1]
            reached = on_target.iloc[0] if len(on_target) else pd.Series(np.nan, ["round", *COSTS])
            accuracy = curve[curve["round"] > last["round"] - 20]["accuracy"].mean()
            row = {"Uplink": uplink, "Seed": seed, "Accuracy (%)": accuracy, f"Rounds to {TARGET}%": reached["round"]}
            row |= {f"{cost} to {TARGET}%": reached[cost] for cost in COSTS}
            row |= {f"{cost} in {last['round']} rounds": last[cost] for cost in COSTS}
            rows.append(row)
    return pd.DataFrame(rows)


def with_interval(differences):
    """The mean, and the ends of its 95% t interval."""
    half_width = stats.t.ppf(0.975, len(differences) - 1) * stats.sem(differences)
    return differences.mean(skipna=False) + np.array([0, -half_width, half_width])


def print_table(table):
    runs, seconds = table.set_index(["Uplink", "Seed"]), f"cost/seconds to {TARGET}%"
    for uplink in COLOURS:
        own, baseline = runs.loc[uplink], runs.loc[BASELINE]
        difference = with_interval(own["Accuracy (%)"] - baseline["Accuracy (%)"])
        ratio = np.exp(with_interval(np.log(own[seconds] / baseline[seconds])))
        means = own.mean(skipna=False)  # a mean over only the seeds that reach the target would flatter
        cells = [
            uplink,
            f"{means['Accuracy (%)']:.2f}",
            "{:+.2f} [{:+.2f}, {:+.2f}]".format(*difference),
            f"{means[f'Rounds to {TARGET}%']:.0f}",
            f"{1000 * means[seconds]:.0f}",
            "{:.2f} [{:.2f}, {:.2f}]".format(*ratio),
            f"{means[f'cost/joules to {TARGET}%']:.1f}",
        ]
        print(f"| {' | '.join(cells)} |")


def draw(curves, path):
    figure = Figure(figsize=(8, 3.5), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    labels = {"cost/seconds": "Seconds on the uplink", "cost/joules": "Joules radiated"}
    for axes, (cost, label) in zip(panels, labels.items(), strict=True):
        for uplink, colour in COLOURS.items():
            rounds = curves[curves["uplink"] == uplink].groupby("round")
            spent, accuracy = rounds[cost].mean(), rounds["accuracy"]
            axes.semilogx(spent, accuracy.mean(), color=colour, linewidth=1.3, label=uplink)
            axes.fill_between(spent, accuracy.min(), accuracy.max(), color=colour, alpha=0.15, linewidth=0)
        axes.axhline(TARGET, color="grey", linestyle=":", linewidth=1)
        axes.set(xlabel=label, ylim=(85, 98.5))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", alpha=0.25)
    panels[0].set_ylabel("Test accuracy (%)")
    figure.legend(handles=panels[0].lines[: len(COLOURS)], loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(path, dpi=140, metadata={"Software": None})


def write(folder, path):
    curves = read_curves(folder)
    table = by_seed(curves)
    table.to_csv(path, index=False, float_format="%.7g")
    print_table(table)
    draw(curves, path.with_suffix(".png"))
