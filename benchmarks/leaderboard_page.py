"""Print the leaderboard's tables and draw its figure, from the scores that are stored. It makes no runs.

python -m benchmarks.leaderboard_page
"""

import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from benchmarks import leaderboard as plan
from benchmarks.leaderboard import HARSH, MILD, SEEDS, Run
from benchmarks.tables import difference, markdown, mean_and_spread

NOT_RUN = "–"
CELLS = [(data, variance) for data in plan.SPLITS for variance in MILD]
HARSH_CELLS = [("non-i.i.d.", variance) for variance in HARSH]
OTHER_TASKS = {"fashion": "Fashion-MNIST", "no_batch_norm": "MNIST, no BatchNorm"}
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666", "#882255")


def by_seed(scores, task, data, variance, entry, seeds=SEEDS):
    """An entry's scores, or None unless every seed has been run."""
    runs = [Run(task, data, 0 if entry == "ideal" else variance, entry, seed) for seed in seeds]
    return pd.Series([scores[run] for run in runs]) if all(run in scores for run in runs) else None


def cell(write, *series):
    return NOT_RUN if any(own is None for own in series) else write(*series)


def best_table(scores, title, settings):
    """`best` beside ideal FedAvg and `low_snr`. `settings` has a name, task, split and variance for each row."""
    rows = []
    for name, task, data, variance in settings:
        ideal, best, low_snr = (by_seed(scores, task, data, variance, entry) for entry in ("ideal", *plan.OURS))
        means = [cell(mean_and_spread, own) for own in (ideal, best, low_snr)]
        rows.append([name, f"{variance:g}", *means, cell(difference, best, ideal), cell(difference, best, low_snr)])
    return markdown([title, "Variance", "Ideal", "`best`", "`low_snr`", "`best` − ideal", "`best` − `low_snr`"], rows)


def differences_table(scores, title, entries, baseline, seeds=SEEDS, cells=CELLS):
    """The baseline's accuracy, and each entry's difference from it."""

    def series(entry):
        return [by_seed(scores, "main", data, variance, entry, seeds) for data, variance in cells]

    rows = [[f"`{baseline}` scores", *(cell(mean_and_spread, own) for own in series(baseline))]]
    for entry in entries:
        pairs = zip(series(entry), series(baseline), strict=True)
        rows.append([f"`{entry.rstrip('+')}`", *(cell(difference, *pair) for pair in pairs)])
    return markdown([title, *(f"{data}, variance {variance:g}" for data, variance in cells)], rows)


def spending_table():
    runs = pd.read_csv(plan.SCORES).query("Task == 'main' and Data == 'non-i.i.d.'")
    rows = []
    for entry in ("best", *plan.UPLINKS):
        spent = [runs[(runs["Entry"] == entry) & (runs["Variance"] == variance)] for variance in MILD]
        means = [
            format(own[name].mean(), style) if len(own) == len(SEEDS) else NOT_RUN
            for name, style in (("Joules", ".1f"), ("Channel uses", ",.0f"))
            for own in spent
        ]
        rows.append([f"`{entry}`", *means])
    titles = [f"{name}, variance {variance:g}" for name in ("Joules", "Channel uses") for variance in MILD]
    return markdown(["Uplink", *titles], rows)


def tables():
    scores = plan.read_runs()
    main = [(data, "main", data, variance) for data in plan.SPLITS for variance in (*MILD, *HARSH)]
    others = [(name, task, "non-i.i.d.", variance) for task, name in OTHER_TASKS.items() for variance in (*MILD, 100)]
    presets = [entry for entry in ("best", "low_snr", *plan.PRESETS) if entry != "proposed"]
    return [
        best_table(scores, "Data", main),
        best_table(scores, "Task", others),
        differences_table(scores, "Rule", ["low_snr", *(f"{rule}+" for rule in plan.RIVALS)], "best"),
        differences_table(scores, "Rule", ["low_snr", "channel_inversion+"], "best", cells=HARSH_CELLS),
        differences_table(scores, "Uplink", plan.UPLINKS, "best"),
        spending_table(),
        differences_table(scores, "Preset", presets, "proposed", plan.PRESET_SEEDS),
    ]


def draw(path):
    scores, variances = plan.read_runs(), (*MILD, *HARSH)
    colours = dict(zip([*plan.OURS, *(f"{rule}+" for rule in plan.RIVALS)], COLOURS, strict=True))
    figure, legend = Figure(figsize=(9, 4), layout="constrained"), {}
    panels = figure.subplots(1, 2, sharey=True)
    for axes, data in zip(panels, plan.SPLITS, strict=True):
        ideal = by_seed(scores, "main", data, 0, "ideal")
        for column, variance in enumerate(variances):
            found = {entry: by_seed(scores, "main", data, variance, entry) for entry in colours}
            drawn = [entry for entry, own in found.items() if own is not None and ideal is not None]
            for place, entry in enumerate(drawn):
                low, high = stats.ttest_rel(found[entry], ideal).confidence_interval(0.95)
                at = column + 0.1 * (place - (len(drawn) - 1) / 2)
                legend[entry.rstrip("+")] = axes.errorbar(
                    at, (low + high) / 2, (high - low) / 2, fmt="o", color=colours[entry], markersize=4
                )
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set_yscale("symlog", linthresh=1, linscale=1.5)
        axes.set_yticks([-50, -10, -5, -2, -1, -0.5, 0], ["−50", "−10", "−5", "−2", "−1", "−0.5", "0"])
        axes.set_xticks(range(len(variances)), [f"{variance:g}" for variance in variances])
        axes.set(title=data, xlabel="Noise variance on both links", xlim=(-0.5, 3.5))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", alpha=0.25)
    panels[0].set_ylabel("Accuracy less ideal FedAvg's (points)")
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=140, metadata={"Software": None})


def main():
    print(*tables(), sep="\n")
    draw(plan.RESULTS / "leaderboard.png")


if __name__ == "__main__":
    main()
