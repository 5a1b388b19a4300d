"""Semidefinite relaxations, solved by SCS: the paper's for power (section IV), and the field's for max-min beams.

Each raises an SDRError if SCS does not converge.
"""

import signal
import warnings
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wfl_lightning.support.errors import first_line
from wfl_lightning.wireless.arrays import Complexes, Floats
from wfl_lightning.wireless.beamforming import MaxMinProblem, fixed_draws, refine
from wfl_lightning.wireless.power_control import PowerProblem, solve_closed_form

_SCS_INTERRUPTED = -5  # scs.SIGINT
_POWER_TOLERANCE, _POWER_MAX_ITERATIONS = 1e-8, 20_000
_BEAM_TOLERANCE, _BEAM_MAX_ITERATIONS = 1e-6, 100_000
_RANDOM_BEAMS = 100
_DC_PENALTY, _DC_TOLERANCE, _DC_MAX_STEPS = 5.0, 1e-4, 100


class SDRError(RuntimeError):
    """SCS gave no usable answer."""


def _solve(program: Any, tolerance: float, max_iterations: int, **values: Floats) -> Floats:
    """Give a program's parameters these values, and return the matrix that solves it."""
    options = {"eps_abs": tolerance, "eps_rel": tolerance, "max_iters": max_iterations}
    try:
        for parameter in program.parameters():
            parameter.value = values[parameter.name()]
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # the status says the same
            _run_scs(program, options)
    except Exception as error:
        raise SDRError(f"SCS failed: {first_line(error)}") from error
    if program.status != "optimal":
        raise SDRError(f"SCS ended with status '{program.status}'")
    return np.asarray(program.variables()[0].value)


def _run_scs(program: Any, options: dict[str, float]) -> None:
    """`Problem.solve` in its three steps, since it reports Ctrl-C as a failure of the solver."""
    data, chain, inverse_data = program.get_problem_data("SCS", solver_opts={})
    while True:
        # A warm start would make a round depend on the one before, and resume inexact.
        result = chain.solve_via_data(program, data, warm_start=False, solver_opts=dict(options))
        if result["info"]["status_val"] != _SCS_INTERRUPTED:
            break
        signal.raise_signal(signal.SIGINT)  # SCS took it from the process's own handler, which may let us go on
    program.unpack_results(result, chain, inverse_data)


@lru_cache(maxsize=64)
def _power_program(devices: int, pooled: bool) -> Any:
    """The relaxed program for one size, with its data as parameters so that CVXPY compiles it once."""
    import cvxpy  # takes a second, which runs of other schemes need not pay

    lifted = cvxpy.Variable((devices + 1, devices + 1), PSD=True)
    diagonal = cvxpy.diag(lifted)
    numerator = cvxpy.Parameter(devices + 1, "numerator") @ diagonal
    spent = cvxpy.multiply(cvxpy.Parameter(devices, "costs"), diagonal[:-1])
    denominator = cvxpy.sum(cvxpy.multiply(cvxpy.Parameter((devices, devices), "denominator"), lifted[:-1, :-1]))
    within_budget = (cvxpy.sum(spent) if pooled else spent) <= diagonal[-1]
    return cvxpy.Problem(cvxpy.Minimize(numerator), [denominator == 1, within_budget])


def solve_sdr(problem: PowerProblem) -> Floats:
    """Return the optimal amplitudes p, shape (K,), by semidefinite relaxation.

    Raises a RuntimeError if SCS does not converge.

    Example:
        >>> problem = PowerProblem(theta=[1, 10], noise=1, cost=[1, 1], budget=1)
        >>> solve_sdr(problem).round(3).tolist()
        [1.0, 0.2]
    """
    return relax_and_recover(problem)[0]


def relax_and_recover(problem: PowerProblem) -> tuple[Floats, float]:
    """Return the amplitudes, and the share of the leading block's trace that lies outside its top eigenvalue."""
    usable = problem.usable
    if not usable.any() or (problem.noise == 0 and problem.theta.min() == 0):
        # The objective is infinite for every p, or zero for some: there is nothing to relax.
        return solve_closed_form(problem), 0.0
    reduced = problem.restricted_to(usable)
    devices = len(reduced.theta)

    # As printed, the program spans too many orders of magnitude for SCS. With p = scale · x, all terms are near 1.
    relative_cost = reduced.cost / reduced.budget
    scale = (reduced.theta + reduced.noise * relative_cost / (1 if reduced.pooled else devices)) ** -0.5
    direction = scale / np.linalg.norm(scale)
    budget_weights = relative_cost * scale**2
    expected_spend = budget_weights * direction**2
    unit = expected_spend.sum() if reduced.pooled else expected_spend.max()
    lifted = _solve(
        _power_program(devices, reduced.pooled),
        _POWER_TOLERANCE,
        _POWER_MAX_ITERATIONS,
        numerator=np.append(reduced.theta * scale**2, reduced.noise * unit),
        costs=budget_weights / unit,
        denominator=np.outer(direction, direction),
    )

    # Theorem 2: the leading block is b bᵀ, where b has a free sign, and p = b / √Z[K+1, K+1].
    eigenvalues, eigenvectors = np.linalg.eigh(lifted[:-1, :-1])
    if not (eigenvalues[-1] > 0 and lifted[-1, -1] > 0):
        raise SDRError("SCS returned a degenerate matrix")
    recovered = scale * np.abs(eigenvectors[:, -1]) * np.sqrt(eigenvalues[-1] / (unit * lifted[-1, -1]))
    amplitudes = np.zeros_like(problem.theta)
    amplitudes[usable] = reduced.scale_to_budget(np.minimum(recovered, reduced.max_amplitudes))
    return amplitudes, float(np.abs(eigenvalues[:-1]).sum() / np.abs(eigenvalues).sum())


def sdr_beam(b: ArrayLike) -> Complexes:
    """Relaxation with Gaussian randomisation."""
    problem = MaxMinProblem(b)
    if (beam := problem.obvious_beam()) is not None:
        return beam
    return _randomise(problem, relax(problem, np.eye(problem.antennas)))


def sca_beam(b: ArrayLike) -> Complexes:
    """Successive convex approximation, from the result of `sdr_beam`."""
    problem = MaxMinProblem(b)
    if (beam := problem.obvious_beam()) is not None:
        return beam
    return refine(problem, sdr_beam(b))


def dc_beam(b: ArrayLike) -> Complexes:
    """Difference-of-convex programming: penalise tr X − λ_max(X), which is zero at rank one."""
    problem = MaxMinProblem(b)
    if (beam := problem.obvious_beam()) is not None:
        return beam
    identity = np.eye(problem.antennas)
    lifted, value = relax(problem, identity), np.inf
    for _ in range(_DC_MAX_STEPS):
        leading = np.linalg.eigh(lifted)[1][:, -1]
        cost = identity + _DC_PENALTY * (identity - np.outer(leading, leading.conj()))
        lifted = relax(problem, cost)
        previous, value = value, np.trace(cost @ lifted).real
        if value > previous * (1 - _DC_TOLERANCE):
            break
    return _randomise(problem, lifted)  # at rank one, every draw is the leading eigenvector


def _randomise(problem: MaxMinProblem, lifted: Complexes) -> Complexes:
    """The best of X's leading eigenvector and draws from CN(0, X)."""
    eigenvalues, eigenvectors = np.linalg.eigh(lifted)
    root = (eigenvectors * np.sqrt(np.abs(eigenvalues))) @ eigenvectors.conj().T
    draws = fixed_draws(_RANDOM_BEAMS, problem.antennas) @ root.T
    return problem.ranked(np.vstack([eigenvectors[:, -1], draws]))[0]


def relax(problem: MaxMinProblem, cost: Complexes | Floats) -> Complexes:
    """Minimise tr(CX) over X ⪰ 0 with u_kᴴXu_k ≥ r_k²."""
    u, n = problem.directions, problem.antennas
    real = _solve(
        _beam_program(len(u), n),
        _BEAM_TOLERANCE,
        _BEAM_MAX_ITERATIONS,
        cost=_real_form(cost).ravel(),
        outer_products=_real_form(u[:, :, None] * u[:, None, :].conj()).reshape(len(u), -1),
        floors=problem.floors**2,
    )
    return np.asarray(real[:n, :n] + real[n:, n:] + 1j * (real[n:, :n] - real[:n, n:]))


@lru_cache(maxsize=64)
def _beam_program(devices: int, antennas: int) -> Any:
    """The program for one size, over the real vector (Re x, Im x)."""
    import cvxpy

    entries = cvxpy.vec(cvxpy.Variable((2 * antennas, 2 * antennas), PSD=True), order="C")
    cost = cvxpy.Parameter(entries.size, "cost") @ entries
    reached = cvxpy.Parameter((devices, entries.size), "outer_products") @ entries
    return cvxpy.Problem(cvxpy.Minimize(cost), [reached >= cvxpy.Parameter(devices, "floors")])


def _real_form(matrix: Complexes | Floats) -> Floats:
    """The matrix that acts on (Re x, Im x) as this one acts on x."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
