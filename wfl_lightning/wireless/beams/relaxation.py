"""The field's baselines for the max-min beam, which start from its semidefinite relaxation X = xxᴴ.

Each raises an SDRError if SCS does not converge.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from wfl_lightning.wireless.arrays import Complexes, Floats
from wfl_lightning.wireless.beams.max_min import MaxMinProblem, refine
from wfl_lightning.wireless.beams.vectors import fixed_draws
from wfl_lightning.wireless.semidefinite import solve_with_scs

_TOLERANCE = 1e-6
_MAX_ITERATIONS = 100_000
_DRAWS = 100
_DC_PENALTY = 5.0
_DC_TOLERANCE = 1e-4
_DC_MAX_STEPS = 100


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
    return problem.ranked(np.vstack([eigenvectors[:, -1], fixed_draws(_DRAWS, problem.antennas) @ root.T]))[0]


def relax(problem: MaxMinProblem, cost: Complexes | Floats) -> Complexes:
    """Minimise tr(CX) over X ⪰ 0 with u_kᴴXu_k ≥ r_k²."""
    return _beam_program(*problem.directions.shape).solve(problem, cost)


class _BeamProgram:
    """The program for one size, over the real vector (Re x, Im x). CVXPY compiles it once."""

    def __init__(self, devices: int, antennas: int) -> None:
        import cvxpy  # takes a second, which runs with other beams need not pay

        self.lifted = cvxpy.Variable((2 * antennas, 2 * antennas), PSD=True)
        self.cost = cvxpy.Parameter(self.lifted.size)
        self.outer_products = cvxpy.Parameter((devices, self.lifted.size))
        self.floors = cvxpy.Parameter(devices)
        entries = cvxpy.vec(self.lifted, order="C")
        self.problem = cvxpy.Problem(
            cvxpy.Minimize(self.cost @ entries), [self.outer_products @ entries >= self.floors]
        )

    def solve(self, problem: MaxMinProblem, cost: Complexes | Floats) -> Complexes:
        u, n = problem.directions, problem.antennas
        values = {
            self.cost: _real_form(cost).ravel(),
            self.outer_products: _real_form(u[:, :, None] * u[:, None, :].conj()).reshape(len(u), -1),
            self.floors: problem.floors**2,
        }
        solve_with_scs(self.problem, values, _TOLERANCE, _MAX_ITERATIONS)
        real = np.asarray(self.lifted.value)
        return np.asarray(real[:n, :n] + real[n:, n:] + 1j * (real[n:, :n] - real[:n, n:]))


_beam_program = lru_cache(maxsize=64)(_BeamProgram)


def _real_form(matrix: Complexes | Floats) -> Floats:
    """The matrix that acts on (Re x, Im x) as this one acts on x."""
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
