"""The full tables, with a row for each group or each run. What users named stays text."""

import math
import re
import statistics
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import pandas as pd

from wfl_lightning.experiments.report.groups import Group, by_group, finished, groups_of, lost
from wfl_lightning.experiments.report.metrics import Columns, Goal, Metric, Reference
from wfl_lightning.experiments.report.runs import Run, any_logs, rules_of
from wfl_lightning.experiments.report.scores import (
    Estimate,
    Estimates,
    costs,
    doubts_on,
    score_of,
    scores,
    whose_score,
)
from wfl_lightning.support.rules import LATEST_RULES

_DIFFERENCE_COLUMNS = ("Difference", "Difference low", "Difference high")


class FullTable(NamedTuple):
    rows: list[dict[str, Any]]
    formats: dict[str, str]
    """For showing a column's numbers, where four significant digits would not do. A CSV file has all digits."""


def score_table(
    runs: pd.DataFrame, columns: Columns, shown: Metric, differences: Estimates, reference: Reference | None = None
) -> FullTable:
    """A row for each group, with the means over its finished runs. Its status and notes are of the `shown` metric."""
    (heading, first), *others = columns.items()
    found = {metric: scores(runs, metric) for metric in dict.fromkeys([shown, *columns.values()])}
    rows = []
    for group, seeds in by_group(runs).items():
        done = list(finished(seeds).itertuples())
        rounds = sorted({len(run.metrics) for run in done or seeds.itertuples()})
        estimates = [found[shown][group], *(each[group] for each in found.values() if each[group].values)]
        rows.append(
            {
                **_names(group),
                heading: found[first][group].mean,
                "Std": found[first][group].std,
                "Paper (%)": reference(group.settings) if reference else None,
                **{name: _further_score(done, metric) for name, metric in others},
                "Seeds": len(done),
                "Rounds": rounds[0] if len(rounds) == 1 else f"{rounds[0]} to {rounds[-1]}",
                "Status": _joined(found[shown][group].gaps) or "finished",
                "Notes": _joined(note for estimate in estimates for note in estimate.notes),
                **_difference_cells(differences.get(group)),
            }
        )
    formats = {name: ".2f" if metric.in_percent else ".4f" for name, metric in columns.items() if metric.summary_key}
    if first.in_percent:
        formats |= {"Std": ".2f", "Paper (%)": ".2f"}
    formats |= dict.fromkeys(_DIFFERENCE_COLUMNS, "+.2f" if first.in_percent else "+.4g")
    return FullTable(_completed(rows, runs, kept=_DIFFERENCE_COLUMNS if differences else ()), formats)


def seed_table(runs: pd.DataFrame, columns: Columns) -> FullTable:
    """A row for each run, from which a reader can pair any two schemes. Only finished runs have scores."""
    (heading, first), *others = columns.items()
    rows = []
    for run in runs.dropna(subset="group").itertuples():
        score = score_of(run, first)
        scored = [metric for metric in columns.values() if score_of(run, metric) is not None]
        rows.append(
            {
                **_names(run.group),
                "Seed": run.seed,
                heading: None if score is None else first.scale * score,
                **{name: _further_score([run] if run.status == "finished" else [], metric) for name, metric in others},
                "Rounds": len(run.metrics),
                "Status": run.status,
                "Engine": run.summary.get("engine"),
                "Rules": rules_of(run) if rules_of(run) < LATEST_RULES else None,
                "Notes": _joined(doubts_on(run, first) + [note for each in scored for note in whose_score(run, each)]),
            }
        )
    return FullTable(_completed(rows, runs), {})


def cost_table(runs: pd.DataFrame, metric: Metric, goal: Goal) -> FullTable:
    """A row for each group, with what its seeds spent to reach the target."""
    found, rows = costs(runs, metric, goal), []
    for group, seeds in by_group(runs).items():
        spent = list(found[group].values.values())
        rows.append(
            {
                **_names(group),
                "Metric": goal.total,
                "Target (%)" if metric.in_percent else "Target": goal.target,
                "Cost": statistics.mean(spent) if spent else None,
                "Least": min(spent, default=None),
                "Greatest": max(spent, default=None),
                "Reached": f"{len(spent)} of {len(seeds)}" if any_logs(seeds, goal.total) else None,
                "Notes": _joined([*found[group].gaps, *found[group].notes]),
            }
        )
    kept = ["Cost", "Notes"] if len(lost(runs)) else ["Cost"]
    return FullTable(_completed(rows, runs, kept, status_column="Notes"), {})


def _names(group: Group) -> dict[str, Any]:
    return {"Setting": group.case() or None, "Scheme": group.scheme()}


def _joined(remarks: Iterable[object]) -> str | None:
    return "; ".join(dict.fromkeys(map(str, remarks))) or None


def _further_score(done: list[Run], metric: Metric) -> float | None:
    """The finished runs' mean. The status does not speak of this metric, so NaN shows that a run's was not finite."""
    values = []
    for run in done:
        if (score := score_of(run, metric)) is not None:
            values.append(score)
        elif metric.name in run.metrics:
            values.append(math.nan)
    return metric.scale * statistics.fmean(values) if values else None


def _difference_cells(difference: Estimate | None) -> dict[str, Any]:
    names = (*_DIFFERENCE_COLUMNS, "Pairs", "Baseline", "Unpaired")
    if difference is None or difference.baseline is None:
        return dict.fromkeys(names)
    numbers = (difference.mean, *(difference.interval or (None, None)), len(difference.values))
    return dict(zip(names, (*numbers, difference.baseline.label(), _joined(difference.gaps)), strict=True))


def _completed(
    rows: list[dict[str, Any]], runs: pd.DataFrame, kept: Collection[str] = (), status_column: str = "Status"
) -> list[dict[str, Any]]:
    """Drop the empty columns that are not `kept`, and add a row for each lost run."""
    columns = [name for name in rows[0] if name in kept or any(row[name] is not None for row in rows)]
    more = [
        {"Scheme": run.name, "Seed": run.seed, "Seeds": 0, "Rounds": 0, status_column: run.status}
        for run in lost(runs).itertuples()
    ]
    return [{name: row.get(name) for name in columns} for row in rows + more]


def as_cells(table: FullTable) -> list[list[str]]:
    """The header and the rows, as one line of text a cell."""

    def text(column: str, value: Any) -> str:
        if not isinstance(value, float):
            return "" if value is None else " ".join(str(value).split())
        style = table.formats.get(column, ".4g")
        loses_digits = style == ".4f" and 0 < abs(value) < 0.01
        return f"{value:{'.4g' if loses_digits or abs(value) >= 1e6 else style}}"

    return [list(table.rows[0]), *([text(*cell) for cell in row.items()] for row in table.rows)]


def as_markdown(table: FullTable) -> str:
    header, *rows = ([re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", cell) for cell in row] for row in as_cells(table))
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def round_table(runs: pd.DataFrame) -> pd.DataFrame:
    """A row for each run and round, with the settings that differ. A run that has no round gets round 0."""
    groups = groups_of(runs)
    keys = list(dict.fromkeys(key for group in groups for key in group.settings))
    keys = [key for key in keys if len({repr(group.settings.get(key)) for group in groups}) > 1]
    # A seed that was not extended with the others may be in two groups. The one with more rounds is its home.
    by_length = sorted(groups, key=lambda group: group.experiment.get("rounds", 0))
    homes = {path: group for group in by_length for path in group.paths}
    facts, rounds = [], []
    for run in runs.itertuples():
        if run.group is None:
            facts.append({"run": run.name, "scheme": run.name, "seed": run.seed, "status": run.status})
        elif run.group is homes[run.path]:
            scheme = run.group.scheme(in_words=True)
            values = {key: run.group.settings.get(key) for key in keys}  # pandas cannot group by a list or a dict
            settings = {key: str(value) if isinstance(value, list | dict) else value for key, value in values.items()}
            facts.append({"run": str(run.path), "scheme": scheme, "seed": run.seed, "status": run.status} | settings)
        else:
            continue
        rounds.append(run.metrics if len(run.metrics) else pd.DataFrame({"round": [0]}))
    metrics = pd.concat(rounds, ignore_index=True).astype({"round": int})
    described = pd.DataFrame(facts)
    described = described.loc[described.index.repeat([len(table) for table in rounds])].reset_index(drop=True)
    return pd.concat(
        [described.rename(columns=lambda name: f"run/{name}" if name in metrics else name), metrics], axis=1
    )
