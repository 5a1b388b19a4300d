import numpy as np
import pytest
from scipy import optimize, stats

from wfl_lightning.callbacks.defences import geometric_median, trimmed_mean


@pytest.mark.parametrize("seed", range(4))
def test_the_geometric_median_matches_a_general_minimiser(seed):
    points = np.random.default_rng(seed).normal(size=(7, 4))
    points[:2] *= 30
    best = optimize.minimize(lambda z: np.linalg.norm(points - z, axis=1).sum(), points.mean(0), tol=1e-9).x
    np.testing.assert_allclose(geometric_median(points), best, atol=1e-5)


@pytest.mark.parametrize(
    ("points", "median"),
    [
        ([[3, 4]], [3, 4]),
        ([[0, 0], [2, 4]], [1, 2]),
        ([[1, 1]] * 3 + [[9, 0], [0, 9]], [1, 1]),
        # It starts on the corner, and must leave it for Fermat's point.
        ([[0, 0], [1, 0], [0, 1]], [(3 - 3**0.5) / 6] * 2),
    ],
)
@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_geometric_medians_by_hand_at_any_scale(points, median, unit):
    np.testing.assert_allclose(geometric_median(unit * np.array(points)) / unit, median, atol=1e-6)


def test_a_minority_cannot_drag_the_geometric_median_however_far_it_is():
    honest = np.random.default_rng(0).normal(size=(6, 20))
    spoilt = np.vstack([honest, np.full((4, 20), 1e35)])
    assert np.linalg.norm(geometric_median(spoilt) - honest.mean(0)) < 2 * np.linalg.norm(honest, axis=1).max()


@pytest.mark.parametrize("count", [1, 2, 9, 10])
def test_trimming_matches_scipy_and_ends_at_the_median(count):
    points = np.random.default_rng(count).normal(size=(count, 5))
    np.testing.assert_allclose(trimmed_mean(points, count // 4), stats.trim_mean(points, 0.25))
    np.testing.assert_allclose(trimmed_mean(points, count), np.median(points, axis=0))
