"""One CSV row a round. Lightning's own CSV logger deletes the file when a run resumes."""

import csv
import io
import os
from collections.abc import Iterable

from wfl_lightning.runs.folder import Row, RunFolder
from wfl_lightning.runs.round_logger import RoundLogger
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.files import spreadsheet_text, write_atomically

_ADDED_IN_FORMAT_4 = ("aggregation/mse", "aggregation/nmse", "aggregation/misalignment", "aggregation/noise")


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
        row = {spreadsheet_text(name): value for name, value in row.items() if name not in self._left_out}
        if row["round"] == self._last_round:  # the scores of a run that was stopped between two evaluations
            *earlier, last = self._folder.read_rows()
            self._rewrite([*earlier, last | row])
            return
        self._last_round = row["round"]
        if row.keys() - self._columns:
            self._rewrite([*self._folder.read_rows(), row])
            return
        with self._folder.metrics.open("a", encoding="utf-8", newline="") as file:
            file.write(self._format([row]))

    def sync(self) -> None:
        """Get the rows onto the disk, so that not even a power cut leaves a checkpoint ahead of them."""
        with self._folder.metrics.open("a") as file:
            os.fsync(file.fileno())

    def _rewrite(self, rows: list[Row]) -> None:
        self._columns = list(dict.fromkeys(["round", *(name for row in rows for name in row)]))
        write_atomically(self._folder.metrics, self._format(rows, header=True))

    def _format(self, rows: Iterable[Row], header: bool = False) -> str:
        text = io.StringIO()
        writer = csv.DictWriter(text, self._columns, lineterminator="\n")
        if header:
            writer.writeheader()
        writer.writerows({name: repr(value).removesuffix(".0") for name, value in row.items()} for row in rows)
        return text.getvalue()
