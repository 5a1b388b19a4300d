"""What a report is asked for: its runs, its metrics, and the figures and tables of each, by their files' names."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from wfl_lightning.experiments.report import diagnostics, figures, latex, maps, tables
from wfl_lightning.experiments.report.arrangement import find_baselines
from wfl_lightning.experiments.report.groups import Group, groups_of, with_groups
from wfl_lightning.experiments.report.labels import Legend, groups_called, labelled
from wfl_lightning.experiments.report.layout import PaperFigure, paper_style
from wfl_lightning.experiments.report.metrics import (
    ACCURACY,
    USUAL_COLUMNS,
    Budget,
    Columns,
    Goal,
    Metric,
    Reference,
    curve_metric,
    metric_named,
)
from wfl_lightning.experiments.report.runs import any_logs, is_of_draws, logged, read_runs, run_folders
from wfl_lightning.experiments.report.scores import (
    Estimates,
    common_budget,
    differences,
    score_metric,
    scores,
    whose_score,
)
from wfl_lightning.experiments.report.tables import FullTable
from wfl_lightning.experiments.report.wording import capitalised
from wfl_lightning.support.errors import InputError, check_choice, nearest
from wfl_lightning.support.quantities import DURATION, ENERGY, NUMBER, read_quantity

DIAGNOSTICS = {
    "devices": diagnostics.devices_figure,
    "gap": diagnostics.gap_figure,
    "weights": diagnostics.weights_figure,
    "device_costs": diagnostics.costs_figure,
    "cell": maps.cell_figure,
    "layout": maps.layout_figure,
}
KINDS = ("table", "seeds", "cost", "sensitivity", "difference")
"""What follows a section's prefix in the names of its files."""
AT_COST = "at_cost_"

_SHARE_OF_THE_BEST = 0.95
_UNITS_OF = {"cost/seconds": DURATION, "cost/joules": ENERGY}


@dataclass(frozen=True)
class Section:
    """The figures and tables of one metric.

    Attributes:
        prefix: What their files' names start with. Empty for the usual scores.
        metric: What the compact table and the sensitivity figure show.
        columns: Those of the full tables. Differences are taken in the first.
        curve: What is drawn over the rounds, if anything is.
    """

    prefix: str
    metric: Metric
    columns: Columns
    curve: Metric | None
    beside: Metric | None = None
    log: bool = False
    goal: Goal | None = None
    reference: Reference | None = None

    @property
    def paired(self) -> Metric:
        return next(iter(self.columns.values()))


def name_of_curves(prefix: str) -> str:
    return prefix.removesuffix("_") or "accuracy"


class Comparison:
    """The runs below some paths, and what to show of them. `report_figures` describes the other arguments.

    Without `metrics`, the arguments `log`, `beside` and `target` apply to the usual scores.

    Args:
        reference: Gives the paper's accuracy for a run's settings.
        baselines: The folders, or the name, of the scheme that differences are taken from.
        rank: Put the best first in the full tables.
        papers_words: Call Guo et al.'s scheme "Proposed", as their paper does.
    """

    def __init__(
        self,
        paths: list[Path],
        reference: Reference | None = None,
        *,
        metrics: Sequence[str] = (),
        log: bool = False,
        beside: str | None = None,
        best: str | None = None,
        target: float | str | None = None,
        against: str | None = None,
        at: float | str | None = None,
        baselines: Sequence[Path] = (),
        legend: Legend = (),
        rank: bool = False,
        papers_words: bool = False,
    ) -> None:
        folders = [path for path in baselines if path.exists()]
        self.runs = runs = labelled(read_runs([*paths, *folders]), legend, rank, papers_words)
        self.table_order = _best_first(runs) if rank else _in_legend_order(runs) if legend else runs
        groups = groups_of(self.table_order)
        self.baselines = find_baselines(groups, [group for name in baselines for group in _baseline(name, groups)])
        self.of_draws = _are_draws(runs)
        if self.of_draws and (against or target is not None or at is not None):
            raise InputError("--against, --target and --at follow training over its rounds, but these runs are draws.")
        self.against = _running_total(runs, against) if against else "round"

        usual = Section("", score_metric(runs), USUAL_COLUMNS, curve_metric(runs), reference=reference)
        if against and (metrics or target is None):
            usual = replace(usual, goal=_default_goal(runs, self.against))
        asked = _named_sections(runs, metrics or (["aggregation/mse"] if self.of_draws else []), best)
        # The choices are about the metrics that are named, or else about the usual scores.
        first, *others = (replace(section, log=log) for section in asked or [usual])
        if beside:
            first = _with_second_metric(first, _logged_metric(runs, "--beside", beside))
        if target is not None:
            first = replace(first, goal=Goal(self.against, _checked_target(runs, first.paired, target)))
        self.sections = [usual, first, *others] if asked and not self.of_draws else [first, *others]
        if budget := _budget(runs, against, at):
            self.sections += [_at_cost(section, budget) for section in self.sections]

    def differences(self, section: Section) -> Estimates:
        return differences(self.table_order, section.paired, self.baselines)

    def figures(self) -> dict[str, PaperFigure]:
        """Those that the runs have something to show in."""
        drawn = {}
        with paper_style():
            for section in self.sections:
                found, at_the_end = scores(self.runs, section.metric), replace(section.metric, at=None)
                whose = [note for run in self.runs.itertuples() for note in whose_score(run, at_the_end)]
                for name, figure in self._figures_of(section).items():
                    if figure is not None:
                        if name not in DIAGNOSTICS:
                            figure.notes += map(capitalised, whose)
                        figure.annotate(self.runs, found)
                        drawn[name] = figure
        return drawn

    def _figures_of(self, section: Section) -> dict[str, PaperFigure | None]:
        runs, prefix = self.runs, section.prefix
        drawn: dict[str, PaperFigure | None] = {}
        if self.of_draws:
            drawn[name_of_curves(prefix)] = figures.draws_figure(runs, section.metric, section.beside, section.log)
        elif section.curve:
            drawn[name_of_curves(prefix)] = figures.curves_figure(
                runs,
                section.curve,
                against=self.against,
                beside=section.beside,
                log=section.log,
                target=section.goal and section.goal.target,
                reference=section.reference,
            )
        found = self.differences(section)
        drawn[f"{prefix}difference"] = figures.difference_figure(self.table_order, section.paired, found)
        drawn[f"{prefix}sensitivity"] = figures.sensitivity_figure(runs, section.metric, section.beside, section.log)
        if section is self.sections[0]:
            drawn |= {name: draw(runs) for name, draw in DIAGNOSTICS.items() if name == "cell" or not self.of_draws}
        return drawn

    def tables(self, section: Section) -> dict[str, FullTable]:
        """The full tables, by their kinds."""
        runs, columns = self.table_order, section.columns
        made = {
            "table": tables.score_table(runs, columns, section.metric, self.differences(section), section.reference),
            "seeds": tables.seed_table(runs, columns),
        }
        return made | ({"cost": tables.cost_table(runs, section.paired, section.goal)} if section.goal else {})

    def latex(self, section: Section) -> dict[str, str]:
        """The compact tables, by their kinds."""
        made = {"table": latex.score_latex(self.runs, section.metric, section.reference)}
        if found := self.differences(section):
            made["difference"] = latex.difference_latex(self.runs, section.paired, found)
        if section.goal:
            made["cost"] = latex.cost_latex(self.runs, section.paired, section.goal)
        return made


def _in_legend_order(runs: pd.DataFrame) -> pd.DataFrame:
    groups = groups_of(runs)
    cases = list(dict.fromkeys(group.case() for group in groups))
    return with_groups(runs, sorted(groups, key=lambda g: (g.case_place, cases.index(g.case()), g.place)))


def _best_first(runs: pd.DataFrame) -> pd.DataFrame:
    """Within each case. A group with a seed that diverged or failed comes after those without."""
    found = scores(runs, ACCURACY)
    cases = list(dict.fromkeys(group.case() for group in found))
    broken = set(runs["group"][runs["status"].isin(["diverged", "failed"])])
    return with_groups(runs, sorted(found, key=lambda g: (cases.index(g.case()), g in broken, -(found[g].mean or 0))))


def _baseline(path: Path, groups: list[Group]) -> list[Group]:
    """The groups that have a run at or below a path. Where there is no such path, it is the name of a scheme."""
    if path.exists():
        folders = {folder.resolve() for folder in run_folders(path)}
        found = [group for group in groups if any(member.resolve() in folders for member in group.paths)]
    else:
        found = groups_called(path.as_posix(), groups)
    if not found:
        schemes = "; ".join(dict.fromkeys(group.scheme(in_words=True) for group in groups))
        raise InputError(f"--baseline {path} is neither a folder with a run nor one of the schemes: {schemes}.")
    return found


def _are_draws(runs: pd.DataFrame) -> bool:
    examples = {is_of_draws(run.settings): run.path for run in runs.itertuples() if run.settings}
    if len(examples) > 1:
        draws, fit = examples[True], examples[False]
        raise InputError(f"{draws} holds draws with no training, and {fit} a fit. Give each kind its own report.")
    return True in examples


def _logged_metric(runs: pd.DataFrame, flag: str, name: str) -> Metric:
    if not any_logs(runs, name):
        names = {column for table in runs["metrics"] for column in table} - {name}
        raise InputError(f"{flag} {name}: no run logged that metric.{nearest(name, names)}")
    return metric_named(name)


def _running_total(runs: pd.DataFrame, name: str) -> str:
    _logged_metric(runs, "--against", name)
    for run in runs.itertuples():
        if not logged(run, name).is_monotonic_increasing:
            raise InputError(f"--against needs a running total, such as cost/joules, but {name} falls in {run.path}.")
    return name


def _named_sections(runs: pd.DataFrame, names: Sequence[str], best: str | None) -> list[Section]:
    if best and not names:
        raise InputError("--best is for the metrics that --metric names.")
    sections: dict[str, Section] = {}
    for name in dict.fromkeys(names):
        metric = _logged_metric(runs, "--metric", name)
        if best:
            metric = replace(metric, best=check_choice("--best", best, ("min", "max")))
        stem = re.sub(r"[^\w.@+=-]|^\.", "_", name)
        if stem.casefold() in ("accuracy", "at_cost", *KINDS, *DIAGNOSTICS):  # the usual files have these names
            stem = f"metric_{stem}"
        if other := sections.get(stem.casefold()):
            raise InputError(f"--metric {other.metric.name} and {name} would share their files. Report each by itself.")
        sections[stem.casefold()] = Section(f"{stem}_", metric, _column(metric), metric)
    return list(sections.values())


def _column(metric: Metric) -> Columns:
    """A column that holds what was logged goes by the logged name."""
    name = f"{metric.name} at {metric.at.words()}" if metric.at else metric.name
    return {metric.heading if metric.in_percent else name: metric}


def _with_second_metric(section: Section, beside: Metric) -> Section:
    columns = section.columns if beside in section.columns.values() else section.columns | _column(beside)
    return replace(section, beside=beside, columns=columns)


def _checked_target(runs: pd.DataFrame, metric: Metric, target: float | str) -> float:
    """Return it in the unit that the metric is shown in."""
    if not any_logs(runs, metric.name):
        raise InputError(f"--target is an accuracy, but no run logged {metric.name}. Name another with --metric.")
    if metric.best is None:
        raise InputError(f"--target needs to know whether {metric.name} should fall or rise. Add --best min or max.")
    has_sign = metric.in_percent and str(target).endswith("%")
    try:
        value = float(str(target)[:-1] if has_sign else target)
    except (TypeError, ValueError):
        value = math.nan
    if not metric.in_percent:
        if not math.isfinite(value):
            raise InputError(f"--target {target} is not a value of {metric.name}.")
        return value
    if not 0 < value <= 100:
        raise InputError(f"--target {target} is not an accuracy such as 90 or 0.9.")
    return value if has_sign or value > 1 else 100 * value  # metrics.csv has fractions


def _default_goal(runs: pd.DataFrame, total: str) -> Goal | None:
    """95% of the best final accuracy, rounded down to a whole point."""
    if not any_logs(runs, ACCURACY.name):
        return None
    as_logged = replace(ACCURACY, in_percent=False)
    finals = [found.mean for found in scores(runs, as_logged).values() if found.mean is not None]
    best = max(finals or [values.max() for run in runs.itertuples() if len(values := logged(run, ACCURACY.name))])
    return Goal(total, math.floor(100 * _SHARE_OF_THE_BEST * best))


def _budget(runs: pd.DataFrame, against: str | None, at: float | str | None) -> Budget | None:
    if at is not None:
        total = against or "round"
        return Budget(total, read_quantity("--at", at, _UNITS_OF.get(total, NUMBER), above=True))
    return common_budget(runs, against) if against else None


def _at_cost(section: Section, budget: Budget) -> Section:
    metric = (section.curve or section.metric).at_cost(budget)
    at_cost = Section(section.prefix + AT_COST, metric, _column(metric), None, log=section.log)
    return _with_second_metric(at_cost, section.beside.at_cost(budget)) if section.beside else at_cost
