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
from wfl_lightning.rounds.noise import add_noise, add_noise_for_devices
from wfl_lightning.state.vectors import CACHED_VALUES, squared_norm
from wfl_lightning.support.streams import Streams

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
            for weights in (WEIGHTS, np.stack([WEIGHTS + 1 / 3, WEIGHTS])):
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


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_noise_for_all_devices_is_that_for_each(dtype):
    together, alone = matrices(5001, dtype)
    clean, streams = alone[0].clone(), Streams(3, "test", 2, np.array([4, 0, 9, 1]))
    scales, stds = np.array([1, 0.7, 1, -1.3]), np.array([0.1, 1e-7, math.inf, 0])
    variances = add_noise_for_devices(clean, scales, stds, streams, together)
    expected = [add_noise(clean * scales[row], stds[row], rng, alone[row]) for row, rng in enumerate(streams)]
    assert torch.equal(together, alone)
    np.testing.assert_allclose(variances, expected, rtol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_noise_is_added_with_torchs_rounding(dtype):
    clean, out = matrices(CACHED_VALUES + 5, dtype)[0, :2]
    noise = torch.from_numpy(np.random.default_rng(0).standard_normal(len(clean), np.float32)).to(dtype)
    variance = add_noise(clean, np.float64(0.3), np.random.default_rng(0), out)
    assert torch.equal(out, clean + noise * 0.3)
    assert variance == pytest.approx(float((out - clean).double().square().mean()))
