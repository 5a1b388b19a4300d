"""The paper's problem, with a price on each device's energy."""

import math

import numpy as np

from wfl_lightning.wireless.arrays import Floats, any_of
from wfl_lightning.wireless.power.closed_form import solve_closed_form
from wfl_lightning.wireless.power.problem import PowerProblem

# With no uplink noise, less power is always better. This share of the most is taken for the least.
_LEAST_SHARE = 1e-9


def solve_priced(problem: PowerProblem, prices: Floats) -> Floats:
    """Minimise (Σ θ_k p_k² + n)/(Σp)² + Σ prices_k c_k p_k² within individual budgets, for usable devices.

    The problem is convex in ρ and 1/(Σp)². So there is one best Σp, and for each Σp the amplitudes fill up to a level.

    Example:
        >>> solve_priced(PowerProblem(theta=[0], noise=16, cost=[1], budget=100), prices=np.ones(1)).round(4).tolist()
        [2.0]
    """
    from scipy.optimize import minimize_scalar  # takes half a second, which other runs need not pay

    if not any_of(prices):
        return solve_closed_form(problem)
    limits, per_square = problem.max_amplitudes, prices * problem.cost

    def amplitudes(log_total: float) -> Floats:
        total = math.exp(log_total)
        return _fill(problem.theta / total**2 + per_square, limits, total)

    def objective(log_total: float) -> float:
        chosen = amplitudes(log_total)
        return problem.objective(chosen) + float(per_square @ chosen**2)

    most = float(limits.sum())
    # Below this Σp, term (d) alone is more than all that full power costs.
    least = max(math.sqrt(problem.noise / objective(math.log(most))), _LEAST_SHARE * most)
    bounds = math.log(min(least, most)), math.log(most)
    return amplitudes(minimize_scalar(objective, bounds=bounds, method="bounded", options={"xatol": 1e-7}).x)


def _fill(penalties: Floats, limits: Floats, total: float) -> Floats:
    """The p ≤ limits with Σp = total and the least Σ penalties_k p_k², which is p_k = min(limit_k, λ/penalty_k)."""
    ease = 1 / np.maximum(penalties / penalties.max(), 1e-12)  # a device with no penalty fills up first
    order = (limits / ease).argsort()
    taken = limits[order].cumsum() - limits[order]
    level = ((total - taken) / ease[order][::-1].cumsum()[::-1]).max()
    return np.minimum(limits, level * ease)
