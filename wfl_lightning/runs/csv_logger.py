"""One CSV row a round. Lightning's own CSV logger deletes the file when a run resumes."""

import os
from functools import cache

from wfl_lightning.runs.folder import Row, RunFolder
from wfl_lightning.runs.round_logger import RoundLogger
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.files import csv_text, spreadsheet_text, write_atomically

_ADDED_IN_FORMAT_4 = ("aggregation/mse", "aggregation/nmse", "aggregation/misalignment", "aggregation/noise")
_column_of = cache(spreadsheet_text)


class CSVRoundLogger(RoundLogger):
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
