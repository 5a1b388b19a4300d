"""Choosing amplitudes by the mean squared error of the aggregate. docs/schemes.md derives each rule."""

import math

import numpy as np

from wfl_lightning.wireless.arrays import Floats, Mask
from wfl_lightning.wireless.power.problem import PowerProblem


def select_by_mse(
    problem: PowerProblem, shares: Floats, downlink_variance: Floats, uplink_variance: float, max_error: float
) -> Mask:
    """Drop the device whose absence lowers the error most, until the error is at most `max_error`.

    With weights ρ ∝ q at the largest amplitudes within budget, the error per parameter is
    Σ ρ_k² v_k + σ_u²/(Σp)². If no set reaches `max_error`, the best one seen is returned.
    """
    downlink = shares**2 * downlink_variance
    uplink = uplink_variance * shares**2 * problem.cost / problem.budget
    combine = np.add if problem.pooled else np.maximum

    def without_each(values: Floats, operation: np.ufunc) -> Floats:
        # Prefixes and suffixes, since subtracting a deep fade's term from a total would cancel every digit.
        before = operation.accumulate(np.append(0.0, values[:-1]))
        after = operation.accumulate(np.append(0.0, values[:0:-1]))[::-1]
        return np.asarray(operation(before, after))

    kept = best = np.arange(len(shares))
    best_error = (downlink.sum() + combine.reduce(uplink)) / shares.sum() ** 2
    while best_error > max_error and len(kept) > 1:
        errors = without_each(downlink[kept], np.add) + without_each(uplink[kept], combine)
        errors /= without_each(shares[kept], np.add) ** 2
        kept = np.delete(kept, errors.argmin())
        if errors.min() < best_error:
            best, best_error = kept, errors.min()
    return np.isin(np.arange(len(shares)), best)


def minimise_mse(
    problem: PowerProblem, shares: Floats, signal_power: Floats, uplink_variance: float
) -> tuple[Floats, float]:
    """Return the amplitudes p and receive scale ζ that minimise Σ s_k (p_k/ζ − q_k)² + σ_u²/ζ²."""
    if problem.pooled:
        weights = shares * signal_power / (signal_power + uplink_variance * problem.cost / problem.budget)
        scale = problem.budget_use(weights) ** -0.5
        return scale * weights, scale
    limits = problem.max_amplitudes
    order = (limits / shares).argsort()
    limit, power = limits[order], signal_power[order]
    received = uplink_variance + np.add.accumulate(power * limit**2)
    scale = float((received / np.add.accumulate(power * shares[order] * limit)).min())
    return np.minimum(limits, scale * shares), scale


def balanced_problem(
    limits: PowerProblem,
    shares: Floats,
    downlink_variance: Floats,
    uplink_variance: float,
    update_power: float,
    parameters: int,
) -> PowerProblem:
    """Return the problem of the least S Σ(ρ_k − q_k)²/(K q_k) + Σ ρ_k² v_k + σ_u²/(Σp)², where S = s√(d/K).

    Both ρ and q add up to 1, so the first sum is Σ ρ_k²/(K q_k) less a constant, and only adds to θ.

    Args:
        limits: The problem whose costs and budget hold.
        shares: q_k, shape (K,).
        downlink_variance: v_k, shape (K,).
        uplink_variance: σ_u².
        update_power: s, the power per parameter of a typical update.
        parameters: d.
    """
    devices = len(shares)
    # Updates differ in at least K directions and at most all d. The geometric mean is off by the least factor.
    directions = min(math.sqrt(devices * parameters), parameters)
    spread = update_power * parameters / directions
    theta = downlink_variance + spread / (devices * shares)
    return PowerProblem(theta, uplink_variance, limits.cost, limits.budget, limits.constraint)
