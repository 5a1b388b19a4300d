"""Loggers that take a whole round at a time."""

import os
from abc import abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any

from lightning.pytorch.loggers import Logger

from wfl_lightning.runs.folder import Row, RunFolder
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.files import csv_text, spreadsheet_text, write_atomically

_ADDED_IN_FORMAT_4 = ("aggregation/mse", "aggregation/nmse", "aggregation/misalignment", "aggregation/noise")
_column_of = cache(spreadsheet_text)


class RoundLogger(Logger):
    """A logger of whole rounds. The module merges what callbacks pass to `self.log` into the round's row."""

    def __init__(self) -> None:
        super().__init__()
        self._sent_directly: Row = {}

    @property
    def name(self) -> str:
        return ""

    @property
    def version(self) -> str:
        return ""

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """Do nothing, since the run's recorder saves all the settings."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if "round" in metrics:
            extras, self._sent_directly = self._sent_directly, {}
            self.log_round({**metrics, **{name: extras[name] for name in extras if name not in metrics}})
        elif "epoch" not in metrics:  # with that key, it is Lightning's own copy of what `self.log` was given
            for name, value in metrics.items():
                with suppress(TypeError, ValueError, RuntimeError):  # a row holds only numbers
                    self._sent_directly[name] = float(value)

    @abstractmethod
    def log_round(self, row: Row) -> None: ...


class CSVRoundLogger(RoundLogger):
    """Writes a run folder's metrics.csv. Lightning's own CSV logger deletes the file when a run resumes."""

    def __init__(self, folder: RunFolder) -> None:
        super().__init__()
        self._folder = folder
        self._columns: list[str] = []
        self._last_round: float = 0
        self._left_out: tuple[str, ...] = ()

    def rewind(self, rounds: int) -> list[Row]:
        """Keep and return the first `rounds` rows. Later ones are about to be played again."""
        rows = self._folder.read_rows()
        if len(rows) < rounds:
            raise InputError(f"{self._folder.metrics} holds {len(rows)} rounds, but the checkpoint {rounds}.")
        self._rewrite(rows[:rounds])
        self._last_round = rounds
        if rounds and _ADDED_IN_FORMAT_4[0] not in self._columns:  # in an earlier run, they would cover only the end
            self._left_out = _ADDED_IN_FORMAT_4
        return rows[:rounds]

    def log_round(self, row: Row) -> None:
        row = {_column_of(name): value for name, value in row.items() if name not in self._left_out}
        if row["round"] == self._last_round:  # the scores of a run that was stopped between two evaluations
            *earlier, last = self._folder.read_rows()
            self._rewrite([*earlier, last | row])
        elif row.keys() - self._columns:
            self._rewrite([*self._folder.read_rows(), row])
        else:
            with self._folder.metrics.open("ab") as file:
                file.write(self._line(row).encode())
        self._last_round = row["round"]

    def sync(self) -> None:
        """Get the rows onto the disk, so that not even a power cut leaves a checkpoint ahead of them."""
        with self._folder.metrics.open("a") as file:
            os.fsync(file.fileno())

    def _rewrite(self, rows: list[Row]) -> None:
        self._columns = list(dict.fromkeys(["round", *(name for row in rows for name in row)]))
        write_atomically(self._folder.metrics, csv_text([self._columns]) + "".join(map(self._line, rows)))

    def _line(self, row: Row) -> str:
        return ",".join([repr(row[name]).removesuffix(".0") if name in row else "" for name in self._columns]) + "\n"
