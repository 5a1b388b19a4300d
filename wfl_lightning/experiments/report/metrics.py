"""The metrics that a report can show: their headings, their good ends, and where a run is scored by them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import NamedTuple

import pandas as pd

from wfl_lightning.experiments.report.runs import any_logs
from wfl_lightning.experiments.report.wording import number, quantity
from wfl_lightning.runs.identity import Settings

Reference = Callable[[Settings], float | str | None]
"""Gives the paper's accuracy for some settings."""


class Budget(NamedTuple):
    """An amount of a running total, such as 100 of cost/seconds."""

    total: str
    amount: float

    def words(self) -> str:
        name, unit = quantity(self.total)
        return f"{number(self.amount, 5)} {unit}" if unit else f"{name} {number(self.amount, 5)}"


@dataclass(frozen=True)
class Metric:
    """A logged metric, and how a run is scored by it.

    Attributes:
        name: As it is logged.
        best: "min" or "max", if it is known which end is good.
        in_percent: Whether it is shown as 100 times what is logged.
        summary_key: Where summary.json has the score, if it does.
        at: Where to score the run, if not at its end.
    """

    name: str
    heading: str
    best: str | None = None
    in_percent: bool = False
    summary_key: str | None = None
    at: Budget | None = None

    @property
    def scale(self) -> int:
        return 100 if self.in_percent else 1

    @property
    def is_total(self) -> bool:
        """A running total is scored by its last value, and not by a mean."""
        return self.name.startswith("cost/") or self.name == "privacy/epsilon"

    def at_cost(self, budget: Budget) -> "Metric":
        return replace(self, heading=f"{self.heading} at {budget.words()}", at=budget)


ACCURACY = Metric("test/accuracy", "Test accuracy (%)", "max", True, "accuracy_last20")
LOSS = Metric("test/loss", "Test loss", "min", False, "test_loss_last20")
VAL_ACCURACY = Metric("val/accuracy", "Validation accuracy (%)", "max", True, "val_accuracy_last20")
VAL_LOSS = Metric("val/loss", "Validation loss", "min", False, "val_loss_last20")
OWN_ACCURACY = Metric("held_out/accuracy/mean", "Held-out accuracy (%)", "max", True, "held_out_accuracy_mean_last20")
OWN_LOSS = Metric("held_out/loss/mean", "Held-out loss", "min", False, "held_out_loss_mean_last20")
_WORST = Metric("held_out/accuracy/worst_tenth", "Worst tenth (%)", "max", True, "held_out_accuracy_worst_tenth_last20")
USUAL_SCORES = (ACCURACY, LOSS, VAL_ACCURACY, VAL_LOSS, OWN_ACCURACY, OWN_LOSS, _WORST)

Columns = dict[str, Metric]
"""The metrics of a table, by their headings. The first has the deviation and the differences beside it."""
USUAL_COLUMNS: Columns = {
    "Accuracy (%)": ACCURACY,
    "Test loss": LOSS,
    "Validation (%)": VAL_ACCURACY,
    "Devices' mean (%)": OWN_ACCURACY,
    "Worst tenth (%)": _WORST,
    "Validation loss": VAL_LOSS,
    "Devices' loss": OWN_LOSS,
}

_HEADINGS = {
    "train/loss": "Training loss",
    "aggregation/mse": "Aggregation MSE",
    "aggregation/nmse": "Aggregation NMSE",
    "convex/gap": "Optimality gap",
    "bound/gap": "Bound on the gap",
    **{name: quantity(name).heading() for name in ("cost/seconds", "cost/joules", "cost/channel_uses")},
}
_LESS_IS_BETTER = ("train/loss", "aggregation/*", "convex/gap", "bound/gap", "G/*", "cost/*", "privacy/epsilon")


def metric_named(name: str) -> Metric:
    """Any metric. One that has no heading of ours goes by its logged name."""
    best = "min" if any(fnmatchcase(name, pattern) for pattern in _LESS_IS_BETTER) else None
    return next((score for score in USUAL_SCORES if score.name == name), Metric(name, _HEADINGS.get(name, name), best))


def curve_metric(runs: pd.DataFrame) -> Metric:
    """The first test or validation score that a run logs, finished or not, or else the training loss."""
    of_the_server = (ACCURACY, LOSS, VAL_ACCURACY, VAL_LOSS)
    return next((score for score in of_the_server if any_logs(runs, score.name)), metric_named("train/loss"))


class Goal(NamedTuple):
    """The cost of reaching `target`, which is in per cent if the metric is shown so, is counted in `total`."""

    total: str
    target: float
