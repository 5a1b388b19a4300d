"""The figures of any metric: over the rounds, against a swept setting, and less a baseline's."""

import itertools
import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter

from wfl_lightning.experiments.report.arrangement import RADIO, heading_of, swept_keys
from wfl_lightning.experiments.report.groups import Group, finished, groups_of
from wfl_lightning.experiments.report.layout import (
    COLOURS,
    COLUMN,
    PAGE,
    Line,
    Panels,
    PaperFigure,
    Style,
    add_legend,
    arrange,
    fitted,
    label_outer_axes,
    new_panels,
    plain,
    space_markers,
    use_log_scale,
)
from wfl_lightning.experiments.report.metrics import Metric, Reference
from wfl_lightning.experiments.report.runs import Run, any_logs, logged, root
from wfl_lightning.experiments.report.scores import CONFIDENCE, Estimate, Estimates, difference_heading, scores
from wfl_lightning.experiments.report.wording import number, on_an_axis, quantity

_MAX_ROWS_IN_A_COLUMN = 20
_POINTS_OF_A_DISTRIBUTION = 200
_LARGEST_DRAWN = 1e100  # a bound can grow until the limits of an axis overflow
_TARGET_STYLE: Style = {"color": "grey", "linewidth": 0.6}
_PAPER_STYLE: Style = {"color": "grey", "marker": "<", "linestyle": ""}
# Broad and pale, since every dash and marker may be a scheme's.
_BESIDE_STYLE: Style = {"color": "grey", "linewidth": 3, "alpha": 0.3, "solid_capstyle": "butt"}


def curves_figure(
    runs: pd.DataFrame,
    metric: Metric,
    *,
    against: str = "round",
    beside: Metric | None = None,
    log: bool = False,
    target: float | None = None,
    reference: Reference | None = None,
) -> PaperFigure:
    """The metric against the rounds or another running total, with a panel for each case."""
    final = scores(runs, metric)

    def is_level(line: Line) -> bool:
        """Ideal FedAvg has no cost, so its final score stands at every cost."""
        is_free = against != "round" and line.group.role("power") == "ideal" and not any_logs(line.runs, against)
        return is_free and bool(final[line.group].values)

    panels, legend = arrange(runs, lambda line: against == "round" or any_logs(line.runs, against) or is_level(line))
    totals = [total for run in finished(runs).itertuples() for total in logged(run, against).tail(1)]
    spans_decades = against != "round" and 0 < 10 * min(totals, default=0) < max(totals, default=0)
    figure, grid = new_panels(panels, sharey=True)
    for axes, lines in zip(grid, panels.values(), strict=True):
        for line in itertools.filterfalse(is_level, lines):
            draw_curves(figure, axes, line, metric, against)
            if beside:
                draw_curves(figure, axes, _pale(line), beside, against, with_band=False)
            if reference and isinstance(in_paper := reference(line.group.settings), float):
                style = _PAPER_STYLE | {"color": line.style["color"]}
                axes.plot(1.02, in_paper, transform=axes.get_yaxis_transform(), clip_on=False, **style)
                axes.update_datalim([(1, in_paper)], updatex=False)
        for line in filter(is_level, lines):
            line.style["marker"] = "None"  # in the legend too
            axes.axhline(final[line.group].mean, label=line.name, **line.style)  # type: ignore[arg-type]
            level = {"Quantity": f"{metric.heading}: at the end", **_spread(final[line.group])}
            figure.record(line, pd.DataFrame([level]).drop(columns="Std"))
        if target is not None:
            axes.axhline(target, **_TARGET_STYLE)
        if spans_decades:
            axes.set_xscale("log", nonpositive="mask")
        space_markers(axes)
    if target is not None:
        legend[f"Target, {target:g}{'%' if metric.in_percent else ''}"] = _TARGET_STYLE
    if reference:
        legend["Paper's final accuracy"] = _PAPER_STYLE
    _finish_y_axis(figure, grid, quantity(against).heading(), metric, log)
    add_legend(figure, legend | _legend_of(beside))
    figure.caption = (
        "Learning curves",
        "Lines are means over the seeds that finished, and bands run from the least to the greatest. A thin line that "
        "ends in a cross is a seed that did not finish.",
    )
    return figure


def draw_curves(
    figure: PaperFigure, axes: Axes, line: Line, metric: Metric, against: str = "round", with_band: bool = True
) -> None:
    """The finished seeds' mean, with a band from the least to the greatest. Other runs go alone, thinner."""
    x, colour = quantity(against).heading(), line.style["color"]
    runs = [run for run in line.runs.itertuples() if len(logged(run, against)) and len(logged(run, metric.name))]
    if done := [run for run in runs if run.status == "finished"]:
        curve = _curve(done, metric, against)
        drawn = curve[curve["Greatest"] < _LARGEST_DRAWN]
        if len(drawn) < len(curve):
            figure.notes.append(f"{line.name}: {metric.heading} is not drawn above {number(_LARGEST_DRAWN)}")
        axes.plot(drawn[x], drawn["Mean"], label=line.name, **line.style)
        if with_band and len(done) > 1:
            axes.fill_between(drawn[x], drawn["Least"], drawn["Greatest"], color=colour, alpha=0.15, linewidth=0)
        figure.record(line, curve)
    for run in runs:
        if with_band and run.status != "finished" and len(curve := _curve([run], metric, against)):
            axes.plot(curve[x], curve["Mean"], color=colour, linestyle=line.style.get("linestyle"), linewidth=0.5)
            axes.plot(curve[x].iloc[-1], curve["Mean"].iloc[-1], "x", color=colour, markersize=5)
            figure.record(line, curve)
    in_rounds = against == "round"  # a cost's ticks have longer labels
    axes.xaxis.set_major_locator(MaxNLocator("auto" if in_rounds else 5, integer=in_rounds, steps=[1, 2, 5, 10]))


def _curve(runs: list[Run], metric: Metric, against: str) -> pd.DataFrame:
    """In the rounds that all the runs have: their mean position on the x axis, and their mean, least and greatest."""
    joined = pd.concat([logged(run, name) for name in (against, metric.name) for run in runs], axis=1, join="inner")
    totals, seeds = joined.iloc[:, : len(runs)], joined.iloc[:, len(runs) :] * metric.scale
    columns = {"Quantity": metric.heading, "Round": joined.index}
    if against != "round":
        columns[quantity(against).heading()] = totals.mean(axis=1)
    spread = {"Mean": seeds.mean(axis=1), "Least": seeds.min(axis=1), "Greatest": seeds.max(axis=1)}
    return pd.DataFrame(columns | spread | {"Seeds": " ".join(str(run.seed) for run in runs)})


def _spread(estimate: Estimate) -> dict[str, Any]:
    """Its numbers for a figure's CSV file, with NaN for those that it lacks."""
    values = list(estimate.values.values()) or [math.nan]
    return {
        "Mean": math.nan if estimate.mean is None else estimate.mean,
        "Least": min(values),
        "Greatest": max(values),
        "Std": math.nan if estimate.std is None else estimate.std,
        "Seeds": " ".join(map(str, estimate.values)),
    }


def _pale(line: Line) -> Line:
    return line._replace(style=_BESIDE_STYLE | {"color": line.style["color"]})


def _finish_y_axis(figure: PaperFigure, grid: list[Axes], x: str, metric: Metric, log: bool) -> None:
    if log:
        for axes in grid:
            use_log_scale(axes)
        _note_what_log_hides(figure, "Mean")
    label_outer_axes(grid, x, metric.heading)


def _legend_of(beside: Metric | None) -> dict[str, Style]:
    return {beside.heading: _BESIDE_STYLE} if beside else {}


def _note_what_log_hides(figure: PaperFigure, column: str) -> None:
    numbers = figure.numbers
    if column in numbers and len(hidden := numbers["Scheme"][numbers[column] <= 0].unique()):
        figure.notes.append(f"The logarithmic axis hides values of zero or less: {'; '.join(hidden)}")


def draws_figure(runs: pd.DataFrame, metric: Metric, beside: Metric | None = None, log: bool = False) -> PaperFigure:
    """For draws with no training, whose order means nothing: the share of them at or below each value."""
    panels, legend = arrange(runs, lambda line: any_logs(line.runs, metric.name))
    figure, grid = new_panels(panels, sharey=True)
    share = "Draws at or below (%)"
    for axes, lines in zip(grid, panels.values(), strict=True):
        shown = [(line, metric) for line in lines] + [(_pale(line), beside) for line in lines if beside]
        for line, each in shown:
            draws = np.sort([value for run in finished(line.runs).itertuples() for value in logged(run, each.name)])
            if len(draws):
                ranks = np.unique(np.linspace(1, len(draws), _POINTS_OF_A_DISTRIBUTION).round().astype(int))
                values, shares = each.scale * draws[ranks - 1], 100 * ranks / len(draws)
                axes.plot(values, shares, label=line.name, **line.style)
                numbers = pd.DataFrame({"Quantity": each.heading, "Value": values, share: shares})
                figure.record(line, numbers)
        if log and any(np.max(drawn.get_xdata()) > 0 for drawn in axes.lines):
            axes.set_xscale("log", nonpositive="mask")
            low, high = axes.get_xlim()  # whole decades, since ticks between them have no room for labels
            axes.set_xlim(10 ** math.floor(math.log10(low)), 10 ** math.ceil(math.log10(high)))
            axes.xaxis.set_minor_formatter(NullFormatter())
        space_markers(axes)
    if log:
        _note_what_log_hides(figure, "Value")
    label_outer_axes(grid, metric.heading, share)
    add_legend(figure, legend | _legend_of(beside))
    figure.caption = ("The spread of the draws", "All the draws of the finished seeds, together.")
    return figure


def sensitivity_figure(
    runs: pd.DataFrame, metric: Metric, beside: Metric | None = None, log: bool = False
) -> PaperFigure | None:
    """The score against a swept number, with a line for each scheme and a panel for each other setting."""
    groups, found = groups_of(runs), scores(runs, metric)
    keys = swept_keys(groups)
    if not keys or not any(estimate.values for estimate in found.values()):
        return None
    heading = heading_of(keys, groups)
    positions = {group: place[0] for group in groups if (place := on_an_axis(group.differences.get(keys[0])))}
    # A group that lacks the setting, or that meets no channel, does not depend on it.
    shown = [group for group in groups if group in positions or group.is_ideal or keys[0] not in group.settings]
    logs_it = [group for group in shown if found[group].values or found[group].gaps]  # ideal FedAvg logs no cost
    panels, legend = arrange(runs, lambda line: line.group in logs_it, without=keys)
    if not panels:
        return None
    figure, grid = new_panels(panels, sharey=True)
    second = scores(runs, beside) if beside else {}
    for axes, lines in zip(grid, panels.values(), strict=True):
        ticks = sorted({positions[line.group] for line in lines if line.group in positions} or set(positions.values()))
        for name in dict.fromkeys(line.name for line in lines):
            points = _points([line for line in lines if line.name == name], positions, ticks, keys[0])
            table = _record_points(figure, heading, points, metric, found)
            first, x, lacks_a_seed = points[0][1], table[heading], [bool(found[line.group].gaps) for _, line in points]
            axes.plot(x, table["Mean"], label=name, **first.style)  # a point at which no seed finished breaks the line
            axes.vlines(x, table["Least"], table["Greatest"], color=first.style["color"], linewidth=0.6)
            if any(lacks_a_seed):
                axes.plot(x[lacks_a_seed], table["Mean"][lacks_a_seed], "x", color=first.style["color"], markersize=7)
            if beside:
                table = _record_points(figure, heading, points, beside, second)
                axes.plot(x, table["Mean"], **_pale(first).style)
        _set_ticks(axes, ticks, heading, len(grid))
    figure.notes += [f"Not shown: {group.label(in_words=True)}" for group in groups if group not in shown]
    _finish_y_axis(figure, grid, heading, metric, log)
    add_legend(figure, legend | _legend_of(beside))
    figure.caption = (
        "Scores against the swept setting",
        "Bars run from the least to the greatest seed. A cross marks a mean that lacks a seed.",
    )
    return figure


def _points(lines: list[Line], positions: dict[Group, float], ticks: list[float], key: str) -> list[tuple[float, Line]]:
    """One scheme's, from left to right. A scheme that does not depend on the setting gives a level line."""
    placed = [(positions[line.group], line) for line in lines if line.group in positions]
    is_lone_ideal = len(lines) == 1 and lines[0].group.is_ideal
    if not placed or (is_lone_ideal and root(key) in RADIO and key not in lines[0].group.places):
        return [(tick, lines[0]) for tick in ticks]
    return sorted(placed, key=lambda point: point[0])


def _record_points(
    figure: PaperFigure, heading: str, points: list[tuple[float, Line]], metric: Metric, found: Estimates
) -> pd.DataFrame:
    table = pd.DataFrame({"Quantity": metric.heading, heading: x, **_spread(found[line.group])} for x, line in points)
    for row, (_, line) in enumerate(points):
        figure.record(line, table.iloc[[row]])
    return table


def _set_ticks(axes: Axes, ticks: list[float], heading: str, panels: int) -> None:
    """Set the x axis's ticks, on a logarithmic scale if they span a decade and are not in decibels."""
    is_logarithmic = "(dB" not in heading and 0 < 10 * ticks[0] <= ticks[-1]
    if is_logarithmic:
        axes.set_xscale("log")
    axes.update_datalim([(ticks[0], 0), (ticks[-1], 0)], updatey=False)  # even where no seed finished
    places = [math.log(tick) if is_logarithmic else tick for tick in ticks]
    labels = [number(tick, 3) for tick in ticks]
    room = (max(map(len, labels)) + 1) / (50 if panels == 1 else 22) * (places[-1] - places[0])
    if all(second - first >= room for first, second in itertools.pairwise(places)):
        axes.set_xticks(ticks, labels)
        axes.minorticks_off()


def difference_figure(runs: pd.DataFrame, metric: Metric, differences: Estimates) -> PaperFigure | None:
    """Each scheme's difference from its baseline.

    Each case has its own scale, or one in which a scheme collapses would hide the differences in the rest.
    """
    if not any(difference.values for difference in differences.values()):
        return None
    panels, _ = arrange(runs[runs["group"].isin(differences)], lambda line: True)
    labels = [[_with_seeds(line.name, differences[line.group]) for line in lines] for lines in panels.values()]
    figure, grid = _stacked_panels(panels, [sum(map(_row_height, names)) for names in labels])
    for axes, (case, lines), names in zip(grid, panels.items(), labels, strict=True):
        ends = list(itertools.accumulate(map(_row_height, names)))
        rows = [end - _row_height(name) / 2 for end, name in zip(ends, names, strict=True)]
        for row, line in zip(rows, lines, strict=True):
            figure.record(line, pd.DataFrame([_draw_difference(axes, row, differences[line.group])]))
        axes.axvline(0, color=COLOURS[0], linewidth=0.6)
        axes.set_yticks(rows, names)
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.set(title=fitted(case, 1.8), ylim=(ends[-1], 0))
    # The heading names only the baseline's scheme, and a panel's title would suggest its case.
    elsewhere = {
        baseline.label(in_words=True): None
        for group, difference in differences.items()
        if (baseline := difference.baseline) and not baseline.is_ideal and baseline.case() != group.case()
    }
    if elsewhere:
        figure.notes.append(f"Baseline from another setting: {'; '.join(elsewhere)}")
    heading = difference_heading(differences, metric)
    if any(difference.interval for difference in differences.values()):
        heading += f", {CONFIDENCE:.0%} interval"
    figure.supxlabel(fitted(heading, 1.1 * figure.get_figwidth()))
    figure.caption = (
        "Differences from the baseline",
        f"Paired by seed. Ticks are seeds, dots their mean, and bars its {CONFIDENCE:.0%} t interval.",
    )
    return figure


def _stacked_panels(panels: Panels, heights: list[float]) -> tuple[PaperFigure, list[Axes]]:
    """Panels of these heights, in inches, below each other. With many rows they go in two columns."""
    across = 1 if len(panels) == 1 or sum(map(len, panels.values())) <= _MAX_ROWS_IN_A_COLUMN else 2
    heights = [max(heights[start : start + across]) for start in range(0, len(heights), across)]
    figure = PaperFigure(COLUMN if across == 1 else PAGE, 0.4 + sum(height + 0.45 for height in heights))
    return figure, figure.add_panels(len(panels), across, height_ratios=heights)


def _row_height(label: str) -> float:
    return 0.05 + 0.14 * len(label.splitlines())  # inches


def _with_seeds(name: str, difference: Estimate) -> str:
    pairs, seeds = len(difference.values), len(difference.values) + len(difference.gaps)
    count = f"{pairs} of {seeds}" if difference.gaps else str(pairs)
    return plain(f"{name} ({count} {'seed' if seeds == 1 else 'seeds'})", 32)


def _draw_difference(axes: Axes, row: float, difference: Estimate) -> dict[str, Any]:
    """Return its numbers."""
    axes.plot(list(difference.values.values()), [row] * len(difference.values), "|", color=COLOURS[-1], markersize=7)
    if difference.interval:
        axes.plot(difference.interval, [row, row], color=COLOURS[2], linewidth=1.5)
    if difference.mean is not None:
        axes.plot(difference.mean, row, "o", color=COLOURS[2])
    low, high = difference.interval or (None, None)
    return {
        "Baseline": difference.baseline and difference.baseline.label(in_words=True),
        "Difference": difference.mean,
        "Difference low": low,
        "Difference high": high,
        "Pairs": len(difference.values),
        "Unpaired": "; ".join(map(str, difference.gaps)) or None,
        **{f"Seed {seed}": value for seed, value in difference.values.items()},
    }
