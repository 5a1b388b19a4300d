"""The privacy of Gaussian noise (Balle and Wang, 2018), in terms of m: a sensitivity over the noise's deviation.

Mechanisms compose by adding their m².
"""

import math
from collections.abc import Callable

import numpy as np
import scipy

from wfl_lightning.wireless.arrays import Floats, divide_or_inf


def gaussian_delta(m: float, epsilon: float) -> float:
    """Return the least δ that holds with this ε: δ = Φ(m/2 − ε/m) − e^ε Φ(−m/2 − ε/m).

    >>> round(gaussian_delta(m=1, epsilon=1), 4)
    0.1269
    """
    if m == 0:
        return 0.0
    first, second = scipy.special.log_ndtr(m / 2 - epsilon / m), epsilon + scipy.special.log_ndtr(-m / 2 - epsilon / m)
    return -math.exp(first) * math.expm1(min(second - first, 0.0))


def gaussian_epsilon(m: float, delta: float) -> float:
    """Return the least ε that holds with this δ.

    >>> round(gaussian_epsilon(m=1, delta=1e-5), 3)
    4.377
    """
    if gaussian_delta(m, 0) <= delta:
        return 0.0
    return _zero_of(lambda epsilon: delta - gaussian_delta(m, epsilon))


def largest_m(epsilon: float, delta: float) -> float:
    """Return the m that gives exactly (ε, δ).

    >>> round(largest_m(epsilon=4.377, delta=1e-5), 3)
    1.0
    """
    return _zero_of(lambda m: gaussian_delta(m, epsilon) - delta)


def _zero_of(increasing: Callable[[float], float]) -> float:
    high = 1.0
    while increasing(high) < 0:
        high *= 2
    return float(scipy.optimize.brentq(increasing, 0, high, xtol=1e-300, rtol=1e-14, maxiter=2000))


def leakage(transmit_energy: Floats, gains: Floats, noise_variance: float) -> Floats:
    """Return each device's m² for one transmission: 4 × energy × ‖h‖²/σ². The arrays have shape (K,).

    The signal arrives with energy × ‖h‖², and other data can at most reverse it, which moves it by twice its length.

    >>> leakage(np.array([1.0, 2.0]), gains=np.array([0.5, 1.0]), noise_variance=2).tolist()
    [1.0, 4.0]
    """
    return np.asarray(4 * transmit_energy * gains / noise_variance)


def energy_cap(allowance: Floats, gains: Floats, noise_variance: float) -> Floats:
    """Return each device's transmit energy whose `leakage` is its allowance of m². The arrays have shape (K,).

    >>> energy_cap(np.array([1.0, 4.0]), gains=np.array([0.5, 1.0]), noise_variance=2).tolist()
    [1.0, 2.0]
    """
    return divide_or_inf(noise_variance / 4, gains) * allowance
