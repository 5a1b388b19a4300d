"""Compare the three rules for a surface's phases, on the runs of sweeps/surfaces.yaml.

python -m benchmarks.surfaces RUNS [RUNS ...]

It writes each run's scores and the figure into docs/results, and prints the table of docs/surfaces.md.
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from wfl_lightning import load_runs
from wfl_lightning.experiments.report.layout import PAGE, PaperFigure, add_legend, line_styles, paper_style

SCORES = Path(__file__).parents[1] / "docs/results/surfaces.csv"
RULES = {"RandomPhases": "Random phases", "MaxMinBeams": "Max-min", "LeastGapBeams": "Least gap"}
PARTITIONS = {"iid": "i.i.d.", "class_pairs": "non-i.i.d."}
MEASURES = ("Terms (c) + (d) (dB)", "Aggregation NMSE (dB)", "Devices that count", "Accuracy (%)")


def read_scores(folders):
    """A row for each finished run: means over its rounds, and the accuracy over the last 20."""
    rows = []
    rounds = load_runs(folders).query("status == 'finished'")
    settings = ["beams", "data.partition", "channel.surface.elements", "seed"]
    for (rule, partition, elements, seed), own in rounds.groupby(settings):
        errors = [(own["G/c_downlink"] + own["G/d_uplink"]).mean(), own["aggregation/nmse"].mean()]
        scores = [*10 * np.log10(errors), own["devices/effective"].mean(), 100 * own["test/accuracy"].tail(20).mean()]
        rows.append([RULES[rule.rpartition(".")[2]], PARTITIONS[partition], int(elements), seed, *scores])
    return pd.DataFrame(rows, columns=["Rule", "Data", "Elements", "Seed", *MEASURES])


def table(scores):
    """The least gap less max-min, with the 95% interval of the seeds' paired differences."""
    by_run = scores.set_index(["Rule", "Data", "Elements", "Seed"])
    differences = (by_run.loc["Least gap"] - by_run.loc["Max-min"]).dropna()
    lines = [f"| Data | L | {' | '.join(MEASURES)} |", "| --- " + "| ---: " * (1 + len(MEASURES)) + "|"]
    for (data, elements), own in differences.query("Elements > 0").groupby(["Data", "Elements"]):
        widths = own.sem() * stats.t.ppf(0.975, len(own) - 1)
        cells = [f"{own[name].mean():+.2f} ± {widths[name]:.2f}".replace("-", "−") for name in MEASURES]
        lines.append(f"| {data} | {elements} | {' | '.join(cells)} |")
    return "\n".join(lines)


def draw(scores):
    """Means over the seeds. With no elements and one antenna, the rules are one."""
    counts, styles = sorted(scores.Elements.unique()), line_styles(RULES.values())
    with paper_style():
        figure = PaperFigure(PAGE, 3.6)
        panels = figure.subplots(len(PARTITIONS), len(MEASURES), sharey="col").flat
        for axes, (data, name) in zip(panels, product(PARTITIONS.values(), MEASURES), strict=True):
            for rule, style in styles.items():
                own = scores[(scores.Data == data) & ((scores.Rule == rule) | (scores.Elements == 0))]
                axes.plot(own.groupby("Elements")[name].mean().reindex(counts).to_numpy(), **style)
            axes.set(title=data, xlabel="Elements L", ylabel=name, xticks=range(len(counts)), xticklabels=counts)
        add_legend(figure, styles)
    return figure


if __name__ == "__main__":
    read_scores(sys.argv[1:]).to_csv(SCORES, index=False, float_format="%.4f")
    stored = pd.read_csv(SCORES)
    draw(stored).savefig(SCORES.with_suffix(".png"))
    print(table(stored))
