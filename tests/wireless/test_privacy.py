import math

import numpy as np
import pytest
from scipy import integrate, stats

from wfl_lightning.wireless.privacy import gaussian_delta, gaussian_epsilon, largest_m


@pytest.mark.parametrize(("m", "epsilon"), [(1, 4.37718), (2, 9.99726), (0, 0), (1e-6, 0)])
def test_known_values(m, epsilon):
    assert gaussian_epsilon(m, 1e-5) == pytest.approx(epsilon, abs=1e-5)


@pytest.mark.parametrize(("m", "epsilon"), [(0.3, 0.1), (1, 1), (3, 8)])
def test_delta_is_the_mass_by_which_one_density_exceeds_the_other(m, epsilon):
    x = np.linspace(-15, 15, 60_001)
    excess = (stats.norm.pdf(x, m) - math.exp(epsilon) * stats.norm.pdf(x)).clip(min=0)
    assert gaussian_delta(m, epsilon) == pytest.approx(integrate.trapezoid(excess, x), rel=1e-5)


@pytest.mark.parametrize("delta", [1e-100, 1e-5, 0.5])
@pytest.mark.parametrize("epsilon", [1e-3, 1, 1e3, 1e9])
def test_the_two_directions_agree_over_the_whole_range(epsilon, delta):
    m = largest_m(epsilon, delta)
    assert gaussian_epsilon(m, delta) == pytest.approx(epsilon, rel=1e-8)
    assert gaussian_epsilon(m * (1 - 4e-9), delta) < epsilon
