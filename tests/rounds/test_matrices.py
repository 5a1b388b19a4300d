import math

import numpy as np
import pytest
import torch

from wfl_lightning.rounds.matrices import (
    CompiledSums,
    TorchSums,
    mean_square,
    quickest_sums,
    squared_norms,
    weighted_rows,
)
from wfl_lightning.state.vectors import CACHED_VALUES, squared_norm

WEIGHTS = np.array([0.3, 0, -0.1, 0.8])


def matrices(length, dtype=torch.float32):
    return torch.randn(2, 4, length, dtype=dtype, generator=torch.Generator().manual_seed(length))


@pytest.mark.skipif(not torch.backends.cpu.get_cpu_capability().startswith("AVX"), reason="torch rounds otherwise")
def test_the_compiled_sums_have_the_bits_of_torchs():
    assert isinstance(quickest_sums(), CompiledSums)
    for length in (*range(40), 255, 256, 610, 4096, 7850, 70_001, 5 * CACHED_VALUES + 77):
        matrix, other = matrices(length)
        assert not length or mean_square(other[0]) == squared_norm(other[0]) / length
        for minus in (None, other):
            assert np.array_equal(squared_norms(matrix, minus), TorchSums().squared_norms(matrix, minus))
            for weights in (WEIGHTS, WEIGHTS + 1 / 3):
                theirs = TorchSums().weighted_rows(weights, matrix, minus)
                assert torch.equal(weighted_rows(weights, matrix, minus), theirs)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("step", [1, 2])
def test_a_row_that_is_not_finite_shows_in_its_norm_and_not_in_a_sum_without_it(dtype, step):
    matrix, minus = matrices(50, dtype)[..., ::step]
    rows = (matrix - minus).double().numpy()
    matrix[1, 3] = math.nan
    np.testing.assert_allclose(squared_norms(matrix, minus), (rows**2).sum(1) * [1, math.nan, 1, 1], rtol=1e-13)
    np.testing.assert_allclose(weighted_rows(WEIGHTS, matrix, minus), WEIGHTS @ rows, atol=1e-14)
