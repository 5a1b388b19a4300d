"""The exact solution of the power-control problem, from its KKT conditions."""

import numpy as np

from wfl_lightning.wireless.arrays import Floats, all_of, any_of, divide_or_inf
from wfl_lightning.wireless.power.problem import PowerProblem


def solve_closed_form(problem: PowerProblem) -> Floats:
    """Return the optimal amplitudes p, shape (K,), in O(K log K).

    With individual budgets, p_k = min(√(P_k/c_k), λ/θ_k). With a sum budget, p_k ∝ 1/(θ_k + n c_k/P_tot).

    Example:
        >>> problem = PowerProblem(theta=[1, 10], noise=1, cost=[1, 1], budget=1)
        >>> solve_closed_form(problem).tolist()
        [1.0, 0.2]
    """
    solve = _solve_sum if problem.pooled else _solve_individual
    usable = problem.usable
    if len(usable) and all_of(usable):
        return solve(problem)
    amplitudes = np.zeros(len(usable))
    if any_of(usable):
        amplitudes[usable] = solve(problem.restricted_to(usable))
    return amplitudes


def _solve_individual(problem: PowerProblem) -> Floats:
    """p_k = min(u_k, λ/θ_k): devices with small θ_k u_k use full power, the others back off."""
    limits = problem.max_amplitudes
    order = (problem.theta * limits).argsort()
    theta, limit = problem.theta[order], limits[order]
    level = ((problem.noise + np.add.accumulate(theta * limit**2)) / np.add.accumulate(limit)).min()
    return np.minimum(limits, divide_or_inf(level, problem.theta))


def _solve_sum(problem: PowerProblem) -> Floats:
    """p_k ∝ 1/(θ_k + n c_k/P_tot), scaled to spend the budget."""
    penalty = problem.theta + problem.noise * problem.cost / problem.budget
    noiseless = penalty == 0
    return problem.scale_to_budget(noiseless / problem.cost if noiseless.any() else penalty.min() / penalty)
