"""Reducing the devices' vectors, which are the rows of a matrix, to numbers or to one vector. Sums are in float64.

Where there is a compiler, matrices.cpp takes all rows in one pass. It gives the bits of torch's loop over the rows.
"""

import math
from collections.abc import Callable, Sequence
from ctypes import c_int64, c_void_p
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from wfl_lightning.state.vectors import CACHED_VALUES, is_finite, squared_norm, widened
from wfl_lightning.support.compiler import compiled_if_same, load_beside
from wfl_lightning.support.streams import is_c_array
from wfl_lightning.wireless.arrays import Floats

_MATRIX = [c_void_p, c_void_p, c_int64, c_int64]
_SIGNATURES = {
    "wfl_squared_norms": (None, [*_MATRIX, c_int64, c_void_p]),
    "wfl_weighted_rows": (None, [*_MATRIX, c_void_p, c_void_p]),
}


def read_numbers(values: Sequence[Tensor | float]) -> list[float]:
    """Return scalars as floats. Those on an accelerator come in one read, since each read makes the host wait."""
    remote = [value for value in values if isinstance(value, Tensor) and not value.is_cpu]
    wide = [value.reshape(()).to(torch.float32 if value.is_mps else torch.float64) for value in remote]
    read = iter(torch.stack(wide).tolist() if wide else ())
    return [next(read) if isinstance(value, Tensor) and not value.is_cpu else float(value) for value in values]


def all_finite(*tensors: Tensor) -> Tensor | bool:
    """Whether all values are finite. On an accelerator the answer stays a tensor, which is not yet read."""
    if tensors[0].is_cpu:
        return is_finite(*tensors)
    return torch.stack([tensor.isfinite().all() for tensor in tensors]).all()


def squared_norms(matrix: Tensor, minus: Tensor | None = None) -> Floats:
    """Return the squared norm of each row of `matrix`, or of `matrix - minus`. A vector counts as one row."""
    return _sums_for(matrix, minus).squared_norms(matrix, minus)


def mean_square(vector: Tensor) -> float:
    return float(squared_norms(vector)[0]) / vector.shape[0]


def weighted_rows(weights: Floats, matrix: Tensor, minus: Tensor | None = None) -> Tensor:
    """Return the `weighted_sum` of the rows of `matrix`, or of `matrix - minus`."""
    return _sums_for(matrix, minus).weighted_rows(weights, matrix, minus)


def weighted_sum(weights: Floats, vector_of: Callable[[int], Tensor], like: Tensor) -> Tensor:
    """Return Σ weights[k] × vector_of(k), shaped `like`. A vector with no weight is left out: it may hold NaN."""
    total = widened(torch.zeros_like(like))
    in_parts = total.is_cpu and total.ndim == 1 and len(total) > CACHED_VALUES  # torch would widen a whole copy
    for row in np.flatnonzero(weights).tolist():
        vector, weight = vector_of(row), float(weights[row])
        if in_parts:
            for part, added in zip(total.split(CACHED_VALUES), vector.split(CACHED_VALUES), strict=True):
                part.add_(added, alpha=weight)
        else:
            total.add_(vector, alpha=weight)
    return total


class TorchSums:
    def squared_norms(self, matrix: Tensor, minus: Tensor | None) -> Floats:
        matrix = torch.atleast_2d(matrix)
        rows = map(partial(_row, matrix, minus), range(len(matrix)))
        norms = [squared_norm(row) if row.is_cpu else widened(row).square().sum() for row in rows]
        return np.array(read_numbers(norms))

    def weighted_rows(self, weights: Floats, matrix: Tensor, minus: Tensor | None) -> Tensor:
        return weighted_sum(weights, partial(_row, matrix, minus), matrix.new_empty(matrix.shape[1]))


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
        assert weights.shape == matrix.shape[:1]
        total, factors = np.zeros(matrix.shape[1]), weights.astype(np.float64, copy=False).tobytes()
        self._library.wfl_weighted_rows(*_described(matrix, minus), factors, total.ctypes.data)
        return torch.from_numpy(total)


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
