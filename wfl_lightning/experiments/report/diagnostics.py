"""Figures of what went on in the runs: the terms of G(t), the weights, and the devices' scores and costs."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from wfl_lightning.experiments.report.arrangement import in_legend_order
from wfl_lightning.experiments.report.figures import draw_curves
from wfl_lightning.experiments.report.groups import Group, finished
from wfl_lightning.experiments.report.labels import dataset_names
from wfl_lightning.experiments.report.layout import (
    COLOURS,
    Line,
    PaperFigure,
    Style,
    add_legend,
    arrange,
    label_outer_axes,
    line_styles,
    new_panels,
    new_rows,
    plain,
    space_markers,
    use_log_scale,
)
from wfl_lightning.experiments.report.metrics import OWN_ACCURACY, OWN_LOSS, Metric, curve_metric
from wfl_lightning.experiments.report.runs import Run, any_logs, logged
from wfl_lightning.experiments.report.scores import scores
from wfl_lightning.runs.folder import RunFolder, read_table
from wfl_lightning.wireless.arrays import Floats

_TERMS = {
    "G/a_gradient_variance": "(a) gradient variance",
    "G/b_heterogeneity": "(b) heterogeneity",
    "G/c_downlink": "(c) downlink",
    "G/d_uplink": "(d) uplink",
    "G/total": "G(t)",
}
_MAX_HEATMAPS = 24
_SHARE = "Devices at or below (%)"
_STATISTICS = {"mean": "Mean", "worst_tenth": "Worst tenth", "std": "Standard deviation"}
_COSTS = {"seconds": "Busy time (s)", "joules": "Energy (J)"}


def gap_figure(runs: pd.DataFrame) -> PaperFigure | None:
    """A row for each case, and a panel for each term of G(t)."""
    panels, legend = arrange(runs, lambda line: any_logs(line.runs, *_TERMS))
    if not panels:
        return None
    figure, rows = new_rows(panels, _TERMS.values())
    for row, lines in zip(rows, panels.values(), strict=True):
        for axes, (name, term) in zip(row, _TERMS.items(), strict=True):
            for line in reversed(lines):
                thin = line._replace(style=line.style | {"linewidth": 0.7})
                draw_curves(figure, axes, thin, Metric(name, term))
            use_log_scale(axes, only_if_wide=True)
            space_markers(axes)
            axes.set_xlabel("Round")
    add_legend(figure, legend)
    figure.caption = ("The terms of G(t)", "A term that is zero does not show on a logarithmic axis.")
    return figure


def weights_figure(runs: pd.DataFrame) -> PaperFigure | None:
    """ρ by device and round, for the first seed of each group."""
    first: dict[Group, Run] = {}
    for run in runs.itertuples():
        if len(run.metrics):
            first.setdefault(run.group, run)
    weights = {group: _weights(run) for group, run in first.items()}
    shown = in_legend_order([group for group in first if weights[group].size][:_MAX_HEATMAPS])
    if not shown:
        return None
    figure, grid = new_panels([group.label(in_words=True) for group in shown])
    largest = max(weights[group].to_numpy().max() for group in shown)
    for axes, group in zip(grid, shown, strict=True):
        image = _draw_weights(axes, weights[group], largest)
        by_device = weights[group].rename(columns=lambda name: name.replace("rho/", "Device "))
        which = pd.DataFrame({"Seed": first[group].seed, "Round": by_device.index}, index=by_device.index)
        figure.record(group, pd.concat([which, by_device], axis=1))
    label_outer_axes(grid, "Round", "Device")
    figure.set_figheight(figure.get_figheight() + 0.5)
    figure.colorbar(image, ax=grid, label="Weight ρ", location="bottom", aspect=40, pad=0.02)
    figure.caption = "Aggregation weights", f"ρ by device and round, for the first seed of up to {_MAX_HEATMAPS} rows."
    return figure


def _weights(run: Run) -> pd.DataFrame:
    return run.metrics.filter(regex=r"^rho/\d+$").fillna(0)


def _draw_weights(axes: Axes, weights: pd.DataFrame, largest: float) -> Any:
    rounds, devices = weights.shape
    axes.grid(False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    extent = (0.5, rounds + 0.5, -0.5, devices - 0.5)
    return axes.imshow(
        weights.to_numpy().T, vmin=0, vmax=largest, origin="lower", aspect="auto", extent=extent, interpolation="none"
    )


def devices_figure(runs: pd.DataFrame) -> PaperFigure | None:
    """A row for each case: the devices' mean, worst tenth and deviation by round, and their scores at the end."""
    score = _device_score(runs)
    if score is None:
        return None
    panels, legend = arrange(runs, lambda line: any_logs(line.runs, score.name))
    figure, rows = new_rows(panels, [*_STATISTICS.values(), "At the end"])
    for (*by_round, at_the_end), lines in zip(rows, panels.values(), strict=True):
        by_round[1].sharey(by_round[0])
        by_round[0].set_ylabel(f"{by_round[0].get_ylabel()}\n{score.heading}".strip())
        for axes, statistic in zip(by_round, _STATISTICS, strict=True):
            for line in lines:
                draw_curves(figure, axes, line, _statistic_of(score, statistic))
            axes.set_xlabel("Round")
        for line in lines:
            steps = _draw_distribution(at_the_end, finished(line.runs), score, line.style)
            figure.record(line, steps)
        for axes in (*by_round, at_the_end):
            space_markers(axes)
    add_legend(figure, legend)
    figure.caption = (
        "The devices' own scores",
        "Each on its own held-out samples. Bands run from the least to the greatest seed; the last panel pools the "
        "devices of the finished seeds.",
    )
    return figure


def _device_score(runs: pd.DataFrame) -> Metric | None:
    return next((score for score in (OWN_ACCURACY, OWN_LOSS) if any_logs(runs, score.name)), None)


def _statistic_of(score: Metric, statistic: str) -> Metric:
    heading = f"{score.heading}: {_STATISTICS[statistic].lower()}"
    return Metric(score.name.removesuffix("mean") + statistic, heading, in_percent=score.in_percent)


def _draw_distribution(axes: Axes, runs: pd.DataFrame, score: Metric, style: Style) -> pd.DataFrame:
    """The share of the devices at or below each score. A loss that is not finite keeps the line from reaching 100."""
    column = score.name.split("/")[1]
    devices = [device for path in runs["path"] for device in read_table(RunFolder(path).held_out)]
    values = np.sort([device[column] for device in devices if column in device]) * score.scale
    finite = values[np.isfinite(values)]
    shares = _draw_steps(axes, finite, len(values), style)
    axes.set(xlabel=score.heading, ylabel=_SHARE)
    return pd.DataFrame({"Quantity": f"{score.heading}: at the end", "Device's score": finite, _SHARE: shares})


def _draw_steps(axes: Axes, ascending: Floats, devices: int, style: Style) -> Floats:
    """Draw and return the percentage of the devices at or below each value."""
    shares = 100 * np.arange(1, len(ascending) + 1) / max(devices, 1)
    if len(ascending):
        axes.step([ascending[0], *ascending], [0, *shares], where="post", **style)
    axes.set_ylim(-2, 102)
    return shares


def costs_figure(runs: pd.DataFrame) -> PaperFigure | None:
    """A row for each case: how the devices' seconds and joules are spread. None unless some run counts them apart."""
    costs = {run.path: _device_costs(run) for run in runs.itertuples()}
    if not any(map(_tells_devices_apart, costs.values())):
        return None
    panels, legend = arrange(runs, lambda line: any(len(costs[path]) for path in finished(line.runs)["path"]))
    if not panels:
        return None
    figure, rows = new_rows(panels, _COSTS.values())
    for row, lines in zip(rows, panels.values(), strict=True):
        row[0].set_ylabel(f"{row[0].get_ylabel()}\n{_SHARE}".strip())
        for axes, (unit, heading) in zip(row, _COSTS.items(), strict=True):
            for line in lines:
                devices = pd.concat(costs[path] for path in finished(line.runs)["path"])
                totals = np.sort(devices[f"computing_{unit}"] + devices[f"sending_{unit}"])
                shares = _draw_steps(axes, totals, len(totals), line.style)
                numbers = pd.DataFrame({"Quantity": heading, "Device's total": totals, _SHARE: shares})
                figure.record(line, numbers)
            space_markers(axes)
    add_legend(figure, legend)
    figure.caption = ("Each device's costs", "Computing and sending, over the devices of the finished seeds.")
    return figure


def _device_costs(run: Run) -> pd.DataFrame:
    """Empty unless the run knows both parts of every device's costs."""
    devices = pd.DataFrame(read_table(RunFolder(run.path).device_costs))
    return devices if "sending_joules" in devices else pd.DataFrame()


def _tells_devices_apart(devices: pd.DataFrame) -> bool:
    """Whether there is more to see than the paper's uplink, which keeps all devices for the same time."""
    if devices.empty:
        return False
    return "budget_joules" in devices or devices.computing_seconds.any() or devices.sending_seconds.nunique() > 1


def _draw_costs_of_one_run(row: list[Axes], devices: pd.DataFrame) -> None:
    edges = np.arange(len(devices) + 1) - 0.5
    for axes, (unit, heading) in zip(row, _COSTS.items(), strict=False):
        computing = devices[f"computing_{unit}"]
        total = computing + devices[f"sending_{unit}"]
        axes.stairs(computing, edges, fill=True, color=COLOURS[1], label="Computing")
        axes.stairs(total, edges, baseline=computing, fill=True, color=COLOURS[2], label="Sending")
        if f"budget_{unit}" in devices:
            axes.stairs(devices[f"budget_{unit}"], edges, baseline=None, color=COLOURS[0], label="Budget")
        axes.set(xlabel="Device", ylabel=heading, ylim=(0, 1.25 * axes.get_ylim()[1]))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.grid(False)
        axes.legend(ncols=3, loc="upper center", handlelength=1)


def run_figure(runs: pd.DataFrame) -> PaperFigure:
    """The frame's one run at a glance: its score and, where it has them, G(t), its weights, and its devices."""
    [run] = runs.itertuples()
    metric, weights, device_score = curve_metric(runs), _weights(run), _device_score(runs)
    has_gap = any_logs(runs, *_TERMS)
    panels = 1 + has_gap + bool(weights.size)
    has_costs = _tells_devices_apart(costs := _device_costs(run))
    rows = 1 + bool(device_score) + bool(has_costs)
    across = max(panels, 2) if rows > 1 else panels
    figure = PaperFigure(max(3 * across, 4), 2.3 * rows)
    [first, *others], *below = figure.subplots(rows, across, squeeze=False)
    for unused in (*others[panels - 1 :], *(axes for row in below for axes in row[2:])):
        unused.remove()
    if device_score:
        _draw_devices_of_one_run(below[0][0], below[0][1], runs, device_score)
    if has_costs:
        _draw_costs_of_one_run(below[-1], costs)
    style = {"color": COLOURS[0], "marker": "." if len(logged(run, metric.name)) < 3 else None}
    draw_curves(figure, first, Line(run.group, runs, "", style), metric)
    title = plain(f"{run.group.label(in_words=True)} on {dataset_names([run.group])}")
    first.set(title=title, xlabel="Round", ylabel=metric.heading)
    if metric.name.startswith("test/") and any_logs(runs, validation := metric.name.replace("test/", "val/")):
        first.plot(logged(run, validation) * metric.scale, color=COLOURS[2], label="Validation split")
        first.legend()
    if has_gap:
        add_legend(figure, _draw_terms_of_one_run(others[0], run))
    if weights.size:
        figure.colorbar(_draw_weights(others[panels - 2], weights, weights.to_numpy().max()))
        others[panels - 2].set(title="Weights ρ", xlabel="Round", ylabel="Device")
    figure.annotate(runs, scores(runs, metric))
    return figure


def _draw_terms_of_one_run(axes: Axes, run: Run) -> dict[str, Style]:
    """Return the legend."""
    styles = line_styles(["G(t)", *_TERMS.values()])
    styles["G(t)"] = {"color": COLOURS[0], "linewidth": 4, "alpha": 0.25}  # its largest term lies on top of it
    for name, term in reversed(_TERMS.items()):
        axes.plot(logged(run, name), **styles[term])
    use_log_scale(axes, only_if_wide=True)
    space_markers(axes)
    axes.set(title="Terms of G(t)", xlabel="Round")
    return styles


def _draw_devices_of_one_run(by_round: Axes, at_the_end: Axes, runs: pd.DataFrame, score: Metric) -> None:
    [run] = runs.itertuples()
    mean, worst, std = (logged(run, _statistic_of(score, statistic).name) * score.scale for statistic in _STATISTICS)
    std, marker = std.reindex(mean.index), "." if len(mean) < 3 else None
    by_round.plot(mean, color=COLOURS[0], marker=marker, label="Mean ± standard deviation")
    by_round.fill_between(mean.index, mean - std, mean + std, color=COLOURS[0], alpha=0.15, linewidth=0)
    by_round.plot(worst, color=COLOURS[1], marker=marker, label="Worst tenth")
    by_round.set(title="Devices, on their own samples", xlabel="Round", ylabel=score.heading)
    by_round.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    by_round.legend()
    _draw_distribution(at_the_end, runs, score, {"color": COLOURS[0]})
    at_the_end.set_title(f"The {len(read_table(RunFolder(run.path).held_out))} devices at the end")
