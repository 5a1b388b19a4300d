"""Sums over a matrix with a row for each device, in double precision.

Where there is a compiler, matrices.cpp takes all rows in one pass. It gives the bits of torch's loop over the rows.
"""

import math
from collections.abc import Sequence
from ctypes import c_int64, c_void_p
from functools import cache

import numpy as np
import torch
from torch import Tensor

from wfl_lightning.state.vectors import CACHED_VALUES, squared_norm, widened
from wfl_lightning.support.compiler import compiled_if_same, load_beside
from wfl_lightning.support.streams import is_c_array
from wfl_lightning.wireless.arrays import Floats

_MATRIX = [c_void_p, c_void_p, c_int64, c_int64]
_SIGNATURES = {
    "wfl_squared_norms": (None, [*_MATRIX, c_int64, c_void_p]),
    "wfl_weighted_rows": (None, [*_MATRIX, c_void_p, c_int64, c_void_p]),
}


def read_numbers(values: Sequence[Tensor | float]) -> list[float]:
    """Return scalars as floats. Those on an accelerator come in one read, since each read makes the host wait."""
    remote = [widened(value.reshape(())) for value in values if isinstance(value, Tensor) and not value.is_cpu]
    read = iter(torch.stack(remote).tolist() if remote else ())
    return [next(read) if isinstance(value, Tensor) and not value.is_cpu else float(value) for value in values]


def squared_norms(matrix: Tensor, minus: Tensor | None = None) -> Floats:
    """Return the squared norm of each row of `matrix`, or of `matrix - minus`."""
    return _sums_for(matrix, minus).squared_norms(matrix, minus)


def mean_square(vector: Tensor) -> float:
    """Return the same for one vector, over its length."""
    return float(_sums_for(vector, None).squared_norms(vector, None)[0]) / vector.shape[0]


def weighted_rows(weights: Floats, matrix: Tensor, minus: Tensor | None = None) -> Tensor:
    """Return Σ weights[k] × row k of the same. A row with no weight is left out, since it may hold NaN.

    Several rows of weights give a row each, in one pass over the matrix.
    """
    return _sums_for(matrix, minus).weighted_rows(weights, matrix, minus)


class TorchSums:
    def squared_norms(self, matrix: Tensor, minus: Tensor | None) -> Floats:
        matrix = torch.atleast_2d(matrix)
        return np.array([squared_norm(_row(matrix, minus, row)) for row in range(len(matrix))])

    def weighted_rows(self, weights: Floats, matrix: Tensor, minus: Tensor | None) -> Tensor:
        if weights.ndim == 2:
            return torch.stack([self.weighted_rows(each, matrix, minus) for each in weights])
        total = widened(matrix.new_zeros(matrix.shape[1]))
        part_size = CACHED_VALUES if total.is_cpu else len(total) + 1  # on a CPU, torch would widen a whole copy
        for row in np.flatnonzero(weights).tolist():
            for part, added in zip(total.split(part_size), _row(matrix, minus, row).split(part_size), strict=True):
                part.add_(added, alpha=float(weights[row]))
        return total


def _row(matrix: Tensor, minus: Tensor | None, row: int) -> Tensor:
    return matrix[row] if minus is None else matrix[row] - minus[row]


class CompiledSums(TorchSums):
    def __init__(self) -> None:
        self._library = load_beside(__file__, _SIGNATURES)

    def squared_norms(self, matrix: Tensor, minus: Tensor | None) -> Floats:
        norms = np.empty(math.prod(matrix.shape[:-1]))
        self._library.wfl_squared_norms(*_described(matrix, minus), CACHED_VALUES, norms.ctypes.data)
        return norms

    def weighted_rows(self, weights: Floats, matrix: Tensor, minus: Tensor | None) -> Tensor:
        assert weights.shape[-1] == matrix.shape[0]
        totals = np.zeros((*weights.shape[:-1], matrix.shape[1]))
        factors, sums = weights.astype(np.float64, copy=False).tobytes(), math.prod(weights.shape[:-1])
        self._library.wfl_weighted_rows(*_described(matrix, minus), factors, sums, totals.ctypes.data)
        return torch.from_numpy(totals)


def _described(matrix: Tensor, minus: Tensor | None) -> tuple[int, int | None, int, int]:
    rows, length = math.prod(matrix.shape[:-1]), matrix.shape[-1]
    return matrix.data_ptr(), None if minus is None else minus.data_ptr(), rows, length


def _sums_for(matrix: Tensor, minus: Tensor | None) -> TorchSums:
    is_compilable = is_c_array(matrix) and (minus is None or (is_c_array(minus) and minus.shape == matrix.shape))
    return quickest_sums() if is_compilable else TorchSums()


@cache
def quickest_sums() -> TorchSums:
    return compiled_if_same(CompiledSums, TorchSums(), _trial)


def _trial(sums: TorchSums) -> bytes:
    rng = np.random.default_rng(0)
    matrix, weights = torch.from_numpy(rng.standard_normal((8, 4407), np.float32)), rng.random(8)
    return sums.squared_norms(matrix, None).tobytes() + sums.weighted_rows(weights, matrix, None).numpy().tobytes()
