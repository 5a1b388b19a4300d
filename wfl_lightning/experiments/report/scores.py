"""One number for each run and metric: its score, its difference from a baseline, or its cost to reach a target."""

import math
import re
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from wfl_lightning.experiments.report.groups import Group, by_group, finished, lost
from wfl_lightning.experiments.report.metrics import ACCURACY, USUAL_SCORES, Budget, Goal, Metric
from wfl_lightning.experiments.report.runs import Run, logged, rules_of, scored_rounds
from wfl_lightning.support.rules import LATEST_RULES

CONFIDENCE = 0.95


def score_metric(runs: pd.DataFrame) -> Metric:
    """The first usual score that a run has. With none it is the accuracy, whose tables still name the failed runs."""
    has_score = (score for score in USUAL_SCORES if any(score_of(run, score) is not None for run in runs.itertuples()))
    return next(has_score, ACCURACY)


class Remark(NamedTuple):
    """Why a value is missing. `in_short` joins the remarks that differ only in their seed."""

    text: str
    seed: int | None = None

    def __str__(self) -> str:
        return self.text if self.seed is None else f"seed {self.seed} {self.text}"


def in_short(remarks: Iterable[Remark], notes: Iterable[str] = ()) -> str:
    """Join them, with one sentence for the seeds that met the same fate."""
    seeds: dict[str, list[str]] = defaultdict(list)
    for remark in remarks:
        seeds[remark.text] += [] if remark.seed is None else [str(remark.seed)]
    starts = {0: "", 1: "seed {} "}
    fates = [starts.get(len(which), "seeds {} ").format(", ".join(which)) + text for text, which in seeds.items()]
    return "; ".join([*fates, *notes])


@dataclass(frozen=True)
class Estimate:
    """A number of one group, over its seeds.

    Attributes:
        values: By seed.
        gaps: Each seed that is left out or did not finish, and why.
        doubts: Why the values that count may mislead. Figures and tables show these.
        notes: The doubts, and what else a table says of the values.
        baseline: What a difference is taken from.
    """

    values: dict[int, float]
    gaps: list[Remark]
    doubts: list[str]
    notes: list[str]
    baseline: Group | None = None

    @property
    def mean(self) -> float | None:
        return statistics.fmean(self.values.values()) if self.values else None

    @property
    def std(self) -> float | None:
        return statistics.stdev(self.values.values()) if len(self.values) > 1 else None

    @property
    def interval(self) -> tuple[float, float] | None:
        """Student's t interval for the mean."""
        count, mean, std = len(self.values), self.mean, self.std
        if mean is None or std is None:
            return None
        from scipy.special import stdtrit

        reach = float(stdtrit(count - 1, (1 + CONFIDENCE) / 2)) * std / math.sqrt(count)
        return mean - reach, mean + reach


Estimates = dict[Group, Estimate]


def score_of(run: Run, metric: Metric) -> float | None:
    """As logged, and not in per cent. None unless the run finished with a finite score."""
    if run.status != "finished":
        return None
    if metric.at and not _is_free(run, metric.at.total):
        value = _value_at(run, metric.name, metric.at)
    elif metric.summary_key:
        value = run.summary.get(metric.summary_key)
    elif metric.name not in run.metrics:
        return None
    else:
        values = run.metrics[metric.name]
        value = values.iloc[-1] if metric.is_total else values.iloc[scored_rounds(run.settings)].mean()
    return float(value) if value is not None and math.isfinite(value) else None


def _is_free(run: Run, total: str) -> bool:
    """Ideal FedAvg logs no cost, so its final score stands at every cost."""
    return run.group.role("power") == "ideal" and total not in run.metrics  # type: ignore[attr-defined]


def _value_at(run: Run, metric: str, budget: Budget) -> float | None:
    """The last value within the budget. None if the run never spent that much, since it might have gone on learning."""
    totals = logged(run, budget.total)
    slack = 1e-9 * abs(budget.amount)  # for the rounding in a sum
    if totals.empty or totals.iloc[-1] < budget.amount - slack:
        return None
    within = totals.index[totals <= budget.amount + slack]
    values = logged(run, metric).loc[: max(within, default=0)]
    return values.iloc[-1] if len(values) else None


def scores(runs: pd.DataFrame, metric: Metric) -> Estimates:
    """Each group's scores."""
    return {group: _scores(group, list(seeds.itertuples()), metric) for group, seeds in by_group(runs).items()}


def _scores(group: Group, seeds: list[Run], metric: Metric) -> Estimate:
    values = {run.seed: metric.scale * score for run in seeds if (score := score_of(run, metric)) is not None}
    gaps = [Remark(_ending(run), run.seed) for run in seeds if run.status != "finished"]
    for run in seeds:
        is_expected = bool(values) or (metric.name in run.metrics and bool(metric.at or not metric.summary_key))
        if run.status == "finished" and run.seed not in values and is_expected:
            gaps.append(_why_unscored(run, metric))
    gaps += [Remark(f"seed {seed} has run only {rounds} rounds") for seed, rounds in group.left_behind.items()]
    doubts = _by_seed(seeds, lambda run: doubts_on(run, metric))
    return Estimate(values, gaps, doubts, _by_seed(seeds, lambda run: _notes_on(run, metric)))


def _notes_on(run: Run, metric: Metric) -> list[str]:
    old_rules = [f"old rules (version {rules_of(run)})"] if rules_of(run) < LATEST_RULES else []
    return [*doubts_on(run, metric), *old_rules, *whose_score(run, metric)]


def _ending(run: Run) -> str:
    if run.status == "diverged":
        return f"diverged in round {run.summary['diverged_round']}"
    return f"{run.status} at round {len(run.metrics)}"


def _why_unscored(run: Run, metric: Metric) -> Remark:
    if metric.at is None:
        return Remark(f"seed {run.seed} has no accuracy") if metric == ACCURACY else Remark("had no score", run.seed)
    totals = logged(run, metric.at.total)
    if totals.empty:
        return Remark("did not log the cost", run.seed)
    return Remark("ended sooner" if totals.iloc[-1] < metric.at.amount else "had no score by then", run.seed)


def doubts_on(run: Run, metric: Metric) -> list[str]:
    is_a_mean = not (metric.summary_key or metric.is_total or metric.at)
    if is_a_mean and (count := run.undefined.get(metric.name)):
        return [*run.doubts, f"undefined in {count} of the scored rounds"]
    return list(run.doubts)


def whose_score(run: Run, metric: Metric) -> list[str]:
    """Say which model a score is of, or when it was taken, where a reader would assume another."""
    notes = []
    if run.settings.get("model.personal"):
        if metric.name.startswith(("test/", "val/")):
            split = "test" if metric.name.startswith("test/") else "validation"
            notes.append(f"{split} scores are of the server's model, whose personal layers are untrained")
        elif metric.name.startswith("held_out/"):
            notes.append("held-out scores are of each device's model, with its personal layers")
    if metric.at and _is_free(run, metric.at.total):
        notes.append("its final score, since it has no cost")
    return notes


def _by_seed(seeds: list[Run], notes_of: Callable[[Run], list[str]]) -> list[str]:
    """Each note once, with its seeds unless it holds for all."""
    found = defaultdict(list)
    for run in seeds:
        for note in notes_of(run):
            found[note].append(str(run.seed))
    return [
        note if len(which) == len(seeds) else f"{note} with seed {', '.join(which)}" for note, which in found.items()
    ]


def differences(runs: pd.DataFrame, metric: Metric, baselines: dict[Group, Group]) -> Estimates:
    """Each group's scores less its baseline's. Runs that share a seed share their data and fading, so they pair up."""
    own_scores = scores(runs, metric)
    seeds = {group: {run.seed: run for run in rows.itertuples()} for group, rows in by_group(runs).items()}
    found = {}
    for group, baseline in baselines.items():
        if group.finished and any(side.finished and not own_scores[side].values for side in (group, baseline)):
            continue  # one of them does not have this metric
        values, gaps = {}, []
        for seed in sorted(seeds[group].keys() | seeds[baseline].keys()):
            pair = seeds[group].get(seed), seeds[baseline].get(seed)
            ours, theirs = (score_of(run, metric) if run else None for run in pair)
            if ours is not None and theirs is not None:
                values[seed] = metric.scale * (ours - theirs)
            else:
                sides = zip(pair, (ours, theirs), ("", " in the baseline"), strict=True)
                faults = [_why_unpaired(run, metric) + where for run, score, where in sides if score is None]
                gaps.append(Remark(" and ".join(faults), seed))
        found[group] = replace(own_scores[group], values=values, gaps=gaps, baseline=baseline)
    return found


def _why_unpaired(run: Run | None, metric: Metric) -> str:
    if run is None:
        return "missing"
    if run.status != "finished":
        return run.status
    return "without accuracy" if metric == ACCURACY else "without a score"


def difference_heading(found: Estimates, metric: Metric) -> str:
    names = (estimate.baseline.scheme(in_words=True) for estimate in found.values() if estimate.baseline)
    heading = f"from {' or '.join(dict.fromkeys(names))}{' (points)' if metric.in_percent else ''}"
    if metric == ACCURACY:
        return f"Difference {heading}"
    return f"{metric.heading.replace(' (%)', '')}: difference {heading}"


def costs(runs: pd.DataFrame, metric: Metric, goal: Goal) -> Estimates:
    """For each group, the cost of each seed that reached the target."""
    found = scores(runs, metric)
    for group, seeds in by_group(runs).items():
        if all(logged(run, goal.total).empty for run in seeds.itertuples()):
            found[group] = replace(found[group], values={}, gaps=[Remark("not logged"), *found[group].gaps])
            continue
        outcomes = {run.seed: _cost(run, metric, goal) for run in seeds.itertuples()}
        values = {seed: cost for seed, (cost, _) in outcomes.items() if cost is not None}
        found[group] = replace(found[group], values=values, gaps=[gap for _, gap in outcomes.values() if gap])
    return found


def _cost(run: Run, metric: Metric, goal: Goal) -> tuple[float | None, Remark | None]:
    """The total at the first evaluation that meets the target, and anything that a reader must know beside it."""
    totals, values = logged(run, goal.total), metric.scale * logged(run, metric.name)
    is_finished = run.status == "finished"
    if totals.empty:
        return None, Remark("did not log it" if is_finished else _ending(run), run.seed)
    ending = "" if is_finished else f" ({run.status})"
    is_past = values >= goal.target if metric.best == "max" else values <= goal.target
    reached = values.index[is_past | np.isclose(values, goal.target, rtol=1e-6, atol=0)]
    if reached.empty:
        return None, Remark(f"had not reached it by {totals.iloc[-1]:.4g}{ending}", run.seed)
    known = totals.loc[reached[0] :]
    if known.empty:
        return None, Remark(f"seed {run.seed} reached it in round {reached[0]}, after the last total{ending}")
    return float(known.iloc[0]), None if is_finished else Remark(f"{run.status} later", run.seed)


def common_budget(runs: pd.DataFrame, total: str) -> Budget | None:
    """The most that every finished run has spent."""
    spent = [amount for run in finished(runs).itertuples() for amount in logged(run, total).tail(1)]
    return Budget(total, min(spent)) if spent else None


def lost_notes(runs: pd.DataFrame) -> list[str]:
    """A line for each setting of which no seed left a folder. It goes by the name that the folders would have had."""
    fates = defaultdict(list)
    for run in lost(runs).itertuples():
        name = re.sub(r"(^|_)seed=\d+|-[0-9a-f]{10}$", "", run.name).strip("_") or run.name
        fates[name].append(Remark(f"{run.status} at round 0", run.seed))
    return [f"{name}: {in_short(found)}" for name, found in fates.items()]
