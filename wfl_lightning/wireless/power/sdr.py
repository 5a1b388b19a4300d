"""The paper's solution of the power-control problem, by semidefinite relaxation (section IV)."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from wfl_lightning.wireless.arrays import Floats
from wfl_lightning.wireless.power.closed_form import solve_closed_form
from wfl_lightning.wireless.power.problem import PowerProblem
from wfl_lightning.wireless.semidefinite import SDRError, solve_with_scs

_TOLERANCE = 1e-8
_MAX_ITERATIONS = 20_000


class SDRSolution(NamedTuple):
    amplitudes: Floats
    rank_one_residual: float
    """The share of the leading block's trace that lies outside its top eigenvalue."""


class _PowerProgram:
    """The relaxed program for one size, with its data as parameters so that CVXPY compiles it once."""

    def __init__(self, devices: int, pooled: bool) -> None:
        import cvxpy  # takes a second, which runs of other schemes need not pay

        self.lifted = cvxpy.Variable((devices + 1, devices + 1), PSD=True)
        self.objective_weights = cvxpy.Parameter(devices + 1)
        self.budget_weights = cvxpy.Parameter(devices)
        self.denominator = cvxpy.Parameter((devices, devices))
        diagonal = cvxpy.diag(self.lifted)
        spent = cvxpy.multiply(self.budget_weights, diagonal[:-1])
        self.problem = cvxpy.Problem(
            cvxpy.Minimize(self.objective_weights @ diagonal),
            [
                cvxpy.sum(cvxpy.multiply(self.denominator, self.lifted[:-1, :-1])) == 1,
                (cvxpy.sum(spent) if pooled else spent) <= diagonal[-1],
            ],
        )

    def solve(self, objective_weights: Floats, budget_weights: Floats, direction: Floats) -> Floats:
        values = {
            self.objective_weights: objective_weights,
            self.budget_weights: budget_weights,
            self.denominator: np.outer(direction, direction),
        }
        solve_with_scs(self.problem, values, _TOLERANCE, _MAX_ITERATIONS)
        return np.asarray(self.lifted.value)


_program = lru_cache(maxsize=64)(_PowerProgram)


def solve_sdr(problem: PowerProblem) -> Floats:
    """Return the optimal amplitudes p, shape (K,), by semidefinite relaxation.

    Raises a RuntimeError if SCS does not converge.

    Example:
        >>> problem = PowerProblem(theta=[1, 10], noise=1, cost=[1, 1], budget=1)
        >>> solve_sdr(problem).round(3).tolist()
        [1.0, 0.2]
    """
    return relax_and_recover(problem).amplitudes


def relax_and_recover(problem: PowerProblem) -> SDRSolution:
    usable = problem.usable
    if not usable.any() or (problem.noise == 0 and problem.theta.min() == 0):
        # The objective is infinite for every p, or zero for some: there is nothing to relax.
        return SDRSolution(solve_closed_form(problem), 0.0)
    reduced = problem.restricted_to(usable)
    devices = len(reduced.theta)

    # As printed, the program spans too many orders of magnitude for SCS. With p = scale · x, all terms are near 1.
    relative_cost = reduced.cost / reduced.budget
    scale = (reduced.theta + reduced.noise * relative_cost / (1 if reduced.pooled else devices)) ** -0.5
    direction = scale / np.linalg.norm(scale)
    budget_weights = relative_cost * scale**2
    expected_spend = budget_weights * direction**2
    unit = expected_spend.sum() if reduced.pooled else expected_spend.max()
    objective_weights = np.append(reduced.theta * scale**2, reduced.noise * unit)
    lifted = _program(devices, reduced.pooled).solve(objective_weights, budget_weights / unit, direction)

    # Theorem 2: the leading block is b bᵀ, where b has a free sign, and p = b / √Z[K+1, K+1].
    eigenvalues, eigenvectors = np.linalg.eigh(lifted[:-1, :-1])
    if not (eigenvalues[-1] > 0 and lifted[-1, -1] > 0):
        raise SDRError("SCS returned a degenerate matrix")
    recovered = scale * np.abs(eigenvectors[:, -1]) * np.sqrt(eigenvalues[-1] / (unit * lifted[-1, -1]))
    amplitudes = np.zeros_like(problem.theta)
    amplitudes[usable] = reduced.scale_to_budget(np.minimum(recovered, reduced.max_amplitudes))
    return SDRSolution(amplitudes, float(np.abs(eigenvalues[:-1]).sum() / np.abs(eigenvalues).sum()))
