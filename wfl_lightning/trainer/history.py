"""The rows that a module's fit has logged, kept in memory and in its checkpoints."""

from itertools import repeat
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from wfl_lightning.runs.folder import Row
from wfl_lightning.support.errors import warn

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
        column = self._names.index(name)
        return [float(row[column]) for row in self._rows if column < len(row) and not np.isnan(row[column])]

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
