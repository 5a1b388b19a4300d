"""A fit's rows of metrics. They go round `self.log`, which rounds to float32 and numbers steps from 0."""

import math
from itertools import repeat
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from lightning import Trainer

from wfl_lightning.evaluation.evaluator import SCORE_PREFIXES
from wfl_lightning.runs.folder import Row
from wfl_lightning.runs.round_logger import CSVRoundLogger
from wfl_lightning.support.errors import warn
from wfl_lightning.support.lightning_private import names_given_to_log
from wfl_lightning.trainer.flags import logging_interval

if TYPE_CHECKING:
    import pandas as pd


class History:
    def __init__(self) -> None:
        self._names: list[str] = ["round"]
        self._rows: list[np.ndarray] = []  # each as long as the names were when it came

    def __len__(self) -> int:
        return len(self._rows)

    def record(self, row: Row) -> None:
        """Add a round. It replaces that round and any later ones, which an earlier fit must have played."""
        while self._rows and self._rows[-1][0] >= row["round"]:
            self._rows.pop()
        if not self._rows or row.keys() - self._names:
            self._names = list(dict.fromkeys([*self._names, *row] if self._rows else ["round", *row]))
        self._rows.append(np.fromiter(map(row.get, self._names, repeat(np.nan)), float))

    def logged(self, name: str) -> list[float]:
        """A metric's values, from the rounds that have one."""
        if name not in self._names:
            return []
        column = self._values()[:, self._names.index(name)]
        return [value for value in column.tolist() if not math.isnan(value)]

    def _values(self) -> np.ndarray:
        values = np.full((len(self._rows), len(self._names)), np.nan)
        for padded, row in zip(values, self._rows, strict=True):
            padded[: len(row)] = row
        return values

    def as_table(self) -> "pd.DataFrame":
        import pandas as pd  # slow to import, and a fit does without it

        if not self._rows:
            warn(
                "This module has played no round. Under ddp_spawn, ddp_fork and ddp_notebook, its copies in other "
                "processes do: load one of their checkpoints to get the history."
            )
        return pd.DataFrame(self._values(), columns=self._names).astype({"round": int})

    def stored(self) -> dict[str, Any]:
        return {"names": list(self._names), "values": torch.from_numpy(self._values())}

    def restore(self, stored: dict[str, Any] | None) -> None:
        """Take up a checkpoint's history, or start an empty one if it has none."""
        self._names = list(stored["names"]) if stored else ["round"]
        self._rows = list(stored["values"].cpu().numpy()) if stored else []


class RoundLog:
    def __init__(self, trainer: Trainer, history: History) -> None:
        self._trainer, self._history = trainer, history
        self._interval = trainer.log_every_n_steps = logging_interval(trainer)  # type: ignore[attr-defined]
        self._own_names: set[str] = set()
        self._written: dict[str, Any] = {}
        self._from_self_log: set[str] = set()
        self._row: Row = {}
        self._last_row: Row = {}
        self._seconds: Row = {}

    def begin(self, metrics: Row, seconds: Row) -> None:
        """Start a round's row. `seconds` is read each time, so it may still grow."""
        self._row, self._seconds = {}, seconds
        self.publish(metrics)
        self._last_row = self._row | seconds
        self._history.record(self._last_row)  # a checkpoint may come before the row is whole

    def publish(self, metrics: Row) -> None:
        """Add to the row, and show it to the callbacks."""
        self._row |= {name: int(value) if isinstance(value, int) else float(value) for name, value in metrics.items()}
        row = self._row | self._seconds
        self._own_names |= row.keys()
        values = torch.from_numpy(np.fromiter(row.values(), float)).float()
        self._trainer.callback_metrics.update(zip(row, values.unbind(), strict=True))

    def write(self) -> None:
        """Send the row to the history and the loggers, with what callbacks passed to `self.log` in this round."""
        others = {name: float(value) for name, value in self._logged_by_callbacks().items()}
        row, number = self._row | self._seconds | others, int(self._row["round"])
        if row != self._last_row:
            self._last_row = row
            self._history.record(row)
        if not (self._trainer.loggers and self._trainer.is_global_zero):
            return
        thinned = row
        if not self._interval or number % self._interval:
            scores = {name: value for name, value in row.items() if name.startswith(SCORE_PREFIXES)}
            thinned = {"round": number, **scores} if scores else {}
        for logger in self._trainer.loggers:
            # A run folder needs every row in order to resume.
            if values := row if isinstance(logger, CSVRoundLogger) else thinned:
                logger.log_metrics(values, step=number)
                logger.save()

    def amend(self, scores: Row) -> None:
        """Add scores to the row that was written last. The loggers get them under that round's number."""
        self.publish(scores)
        self._history.record(self._last_row | scores)
        number = int(self._last_row["round"])
        for logger in self._trainer.loggers if self._trainer.is_global_zero else ():
            logger.log_metrics({"round": number, **scores}, step=number)
            logger.save()

    def _logged_by_callbacks(self) -> dict[str, Any]:
        """What callbacks logged in this round. Lightning keeps older values in `callback_metrics` too."""
        everything = self._trainer.callback_metrics
        if everything.keys() <= self._own_names:
            return {}
        shown = {name: value for name, value in everything.items() if name not in self._own_names}
        fresh = names_given_to_log(self._trainer)
        self._from_self_log |= fresh
        fresh |= {name for name in shown.keys() - self._from_self_log if shown[name] is not self._written.get(name)}
        self._written = shown
        return {name: value for name, value in shown.items() if name in fresh}
