"""The privacy of Gaussian noise (Balle and Wang, 2018), in terms of m: a sensitivity over the noise's deviation.

Mechanisms compose by adding their m².
"""

import math
from collections.abc import Callable

import numpy as np

from wfl_lightning.wireless.arrays import Floats, divide_or_inf


def gaussian_delta(m: float, epsilon: float) -> float:
    """δ = Φ(m/2 − ε/m) − e^ε Φ(−m/2 − ε/m)."""
    from scipy.special import log_ndtr

    if m == 0:
        return 0.0
    first, second = log_ndtr(m / 2 - epsilon / m), epsilon + log_ndtr(-m / 2 - epsilon / m)
    return -math.exp(first) * math.expm1(min(second - first, 0.0))


def gaussian_epsilon(m: float, delta: float) -> float:
    """The least ε that holds with this δ."""
    return 0.0 if gaussian_delta(m, 0) <= delta else _zero_of(lambda epsilon: delta - gaussian_delta(m, epsilon))


def largest_m(epsilon: float, delta: float) -> float:
    """The m that gives exactly (ε, δ)."""
    return _zero_of(lambda m: gaussian_delta(m, epsilon) - delta)


def _zero_of(increasing: Callable[[float], float]) -> float:
    from scipy.optimize import brentq

    high = 1.0
    while increasing(high) < 0:
        high *= 2
    return float(brentq(increasing, 0, high, xtol=1e-300, rtol=1e-14, maxiter=2000))


def leakage(transmit_energy: Floats, gains: Floats, noise_variance: float) -> Floats:
    """m² of one transmission. Other data can at most reverse the signal, which arrives with energy × ‖h‖²."""
    return np.asarray(4 * transmit_energy * gains / noise_variance)


def energy_cap(allowance: Floats, gains: Floats, noise_variance: float) -> Floats:
    """The transmit energy whose `leakage` is the allowance."""
    return divide_or_inf(noise_variance / 4, gains) * allowance
