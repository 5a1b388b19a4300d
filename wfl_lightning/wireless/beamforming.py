"""Choosing the beam of a server with N antennas: for the weakest device, or for the least terms (c) + (d) of G(t).

Channels have shape (K, N). A beam f is a unit vector of shape (N,), and beams may be stacked.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from wfl_lightning.support.errors import InputError, first_line
from wfl_lightning.wireless.arrays import Complexes, Floats, Mask, divide_or_inf
from wfl_lightning.wireless.power_control import PowerProblem, solve_closed_form

# For the max-min beam.
_MIN_FLOOR = 1e-9  # a lower one would be lost in rounding, and raising it to this costs J about as little
_ADMM_STARTS, _ADMM_PENALTIES, _FINALISTS = 192, np.geomspace(1, 4, 80), 6
_SAME_BEAM = 0.98  # |fᴴf′| above which two starts have found one optimum
_SCA_TOLERANCE, _SCA_MAX_STEPS = 1e-6, 200
_TIE = 1e-2  # a max-min beam leaves several devices equally weak, but for the solver's tolerance
# For the least gap.
_DRAWN_STARTS = 7
_ROUGH, _FINE = 1e-3, 1e-7  # steps that lower ln V by less end the descent from every start, and then from the best
_NUDGE = 0.01  # a gain of exactly zero has no slope, so no start may put a device in a null


def unit(vectors: Complexes) -> Complexes:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def responses(channels: Complexes, beams: Complexes) -> Complexes:
    """fᴴh_k, with the devices on the last axis."""
    return beams.conj() @ channels.T


def gains(channels: Complexes, beams: Complexes) -> Floats:
    """|fᴴh_k|²."""
    return np.abs(responses(channels, beams)) ** 2


def strongest_beam(channels: Complexes) -> Complexes:
    """The beam with the largest Σ|fᴴh_k|²: the leading eigenvector of Σ h_k h_kᴴ."""
    return np.asarray(np.linalg.eigh(channels.T @ channels.conj())[1][:, -1], dtype=np.complex128)


def fixed_draws(count: int, size: int) -> Complexes:
    """Gaussian vectors that are the same at every call, so that a beam depends on nothing but its problem."""
    return np.random.default_rng(0).standard_normal((count, 2 * size)).view(np.complex128)


class MaxMinProblem:
    """Maximising J(f) = min_k |fᴴb_k|², with all numbers near 1: find the shortest x with |xᴴu_k| ≥ r_k.

    Then f = x/‖x‖. Rows of zeros are left out, since no beam can help them.

    Attributes:
        directions: u_k = b_k/‖b_k‖.
        floors: r_k = `weakest`/‖b_k‖.
        weakest: The least ‖b_k‖.
    """

    def __init__(self, b: ArrayLike) -> None:
        rows = _checked(b)
        self.antennas: int = rows.shape[1]
        rows = rows[rows.any(axis=1)]
        norms = np.hypot.reduce(np.abs(rows), axis=1)  # squares could overflow
        self.weakest = float(norms.min()) if len(rows) else 0.0
        # Part by part, since complex division overflows on a subnormal norm.
        self.directions: Complexes = rows.real / norms[:, None] + 1j * (rows.imag / norms[:, None])
        self.floors: Floats = np.maximum(self.weakest / norms, _MIN_FLOOR)

    def obvious_beam(self) -> Complexes | None:
        """The answer where there is nothing to trade: with one antenna, or at most one device."""
        if self.antennas == 1 or not len(self.floors):
            return unit(np.ones(self.antennas, dtype=np.complex128))
        return self.directions[0] if len(self.floors) == 1 else None

    def margin(self, beams: Complexes) -> Floats:
        """min_k |fᴴu_k|/r_k for each beam. For a unit beam this is √J/`weakest`."""
        return np.asarray(np.min(np.abs(responses(self.directions, beams)) / self.floors, axis=-1))

    def ranked(self, beams: Complexes) -> Complexes:
        """The beams at unit length, best first."""
        beams = unit(beams[beams.any(axis=1)])
        return beams[np.argsort(-self.margin(beams), kind="stable")]


def _checked(b: ArrayLike) -> Complexes:
    try:
        rows = np.asarray(b, dtype=np.complex128)
    except (TypeError, ValueError) as error:
        raise InputError(f"b must be an array of numbers, of shape (devices, antennas): {first_line(error)}") from error
    if rows.ndim != 2 or not rows.size:
        raise InputError(f"b has shape {rows.shape}, but must have shape (devices, antennas), each at least 1.")
    if not np.isfinite(rows).all():
        raise InputError(f"b must be finite, but row {np.isfinite(rows).all(axis=1).argmin()} is not.")
    return rows


def max_min_beam(b: ArrayLike) -> Complexes:
    """Return the unit beam f, shape (N,), with the largest min_k |fᴴb_k|² found, for b of shape (K, N).

    The problem is not convex, so f may be only a local optimum. The same b always gives the same f.
    Rows of zeros are ignored.

    Example:
        >>> b = np.array([[1, 0], [0, 2j]])
        >>> (abs(b @ max_min_beam(b).conj()) ** 2).round(3).tolist()
        [0.8, 0.8]
    """
    problem = MaxMinProblem(b)
    if (beam := problem.obvious_beam()) is not None:
        return beam
    finalists = _first_distinct(problem.ranked(_search(problem)))
    return problem.ranked(np.array([refine(problem, beam) for beam in finalists]))[0]


def _search(problem: MaxMinProblem) -> Complexes:
    """ADMM on min ‖x‖² with z_k = xᴴu_k and |z_k| ≥ r_k, with a row for each start."""
    u, floors = problem.directions, problem.floors
    eigenvalues, basis = np.linalg.eigh(u.T @ u.conj())
    rotated = u @ basis.conj()  # in this basis the x-step's matrix, Σ u_k u_kᴴ + I/penalty, is diagonal
    z = responses(u, fixed_draws(_ADMM_STARTS, problem.antennas))
    dual = np.zeros_like(z)
    for penalty in _ADMM_PENALTIES:
        x = (z - dual).conj() @ (rotated / (eigenvalues + 1 / penalty))
        wanted = responses(rotated, x) + dual
        z = wanted * np.maximum(1, floors / (np.abs(wanted) + 1e-300))
        dual = wanted - z
    return np.asarray(x @ basis.T)


def _first_distinct(beams: Complexes) -> list[Complexes]:
    chosen: list[Complexes] = []
    while len(beams) and len(chosen) < _FINALISTS:
        chosen.append(beams[0])
        beams = beams[np.abs(beams @ beams[0].conj()) < _SAME_BEAM]
    return chosen


def refine(problem: MaxMinProblem, beam: Complexes) -> Complexes:
    """Successive convex approximation, from any beam to a local optimum.

    Replace each |xᴴu_k|² ≥ r_k² by its tangent at the last x, solve, and repeat until J stops rising.
    """
    margin = problem.margin(beam)
    if not margin > 0:  # a null has no tangent
        return beam
    for _ in range(_SCA_MAX_STEPS):
        response = responses(problem.directions, beam / margin)
        size = np.abs(response)
        # 2 Re(x′ᴴu_k u_kᴴx) ≥ r_k² + |xᴴu_k|², with each row brought to unit length.
        normals = problem.directions * (response.conj() / size)[:, None]
        offsets = (problem.floors**2 + size**2) / (2 * size)
        better = _direction_of_shortest(normals, offsets * margin)
        if not (reached := problem.margin(better)) > margin:
            break
        beam, margin, rise = better, reached, (reached / margin) ** 2 - 1
        if rise < _SCA_TOLERANCE:
            break
    return beam


def _direction_of_shortest(normals: Complexes, offsets: Floats) -> Complexes:
    """x/‖x‖ for the shortest x with Re(xᴴn_k) ≥ o_k. Its dual is a non-negative least-squares problem."""
    system = np.vstack([normals.real.T, normals.imag.T, offsets])
    target = np.append(np.zeros(len(system) - 1), 1.0)
    multipliers, _ = scipy.optimize.nnls(system, target, maxiter=100 * len(offsets))
    return unit(multipliers @ normals)


def select_greedily(
    b: Complexes,
    shares: Floats,
    noise_variance: float,
    max_error: float,
    solve: Callable[[Complexes], Complexes] = max_min_beam,
    pooled: bool = False,
) -> tuple[Mask, Complexes]:
    """Drop the weakest device and steer again until the error is at most `max_error`. Return the rest, and their beam.

    With b_k = h_k√P_k/(q_k‖v_k‖) and weights ρ ∝ q, the error per parameter is σ_u²/(JQ²), where Q = Σ q_k over
    those kept. Under a `pooled` budget, Σ|fᴴb_k|⁻² replaces 1/J. If no set reaches `max_error`, the best one
    seen is returned.
    """
    kept = np.asarray(b.any(axis=1))
    if not kept.any():
        return kept, solve(b)
    seen = []
    while kept.any():
        beam = solve(b[kept])
        strength = np.where(kept, gains(b, beam), np.inf)
        level = 1 / divide_or_inf(1, strength).sum() if pooled else strength.min()
        quality = level * shares[kept].sum() ** 2
        if noise_variance <= max_error * quality:
            return kept, beam
        seen.append((quality, kept.copy(), beam))
        weakest = np.flatnonzero(strength <= strength.min() * (1 + _TIE))
        kept[weakest[np.linalg.norm(b[weakest], axis=1).argmin()]] = False
    return max(seen, key=lambda attempt: attempt[0])[1:]


def least_gap_beams(at_unit_gain: PowerProblem, downlink: Complexes, uplink: Complexes) -> tuple[Complexes, Complexes]:
    """Return the transmit and the receive beam with the least V found.

    `at_unit_gain` is the power problem as it would be if every gain were 1. Beams turn it into the round's own problem,
    with θ_k/g_k^dl and c_k/g_k^up. V is that problem's least value, which the closed form gives.
    """
    usable = at_unit_gain.usable & uplink.any(axis=1)
    # Without uplink noise V = θ/Σ g_k^dl, and this beam is the exact optimum.
    transmit = strongest_beam(downlink * usable[:, None])
    starts = _receive_starts(uplink, gains(downlink, transmit) * usable)
    return _descend(at_unit_gain, downlink, uplink, transmit, starts)


def least_gap_receive_beam(at_unit_gain: PowerProblem, uplink: Complexes, start: Complexes | None = None) -> Complexes:
    """Return the receive beam with the least V found, once the broadcast has fixed θ. `start` spares the search."""
    starts = _receive_starts(uplink, at_unit_gain.usable.astype(float)) if start is None else [start]
    fixed = np.ones_like(uplink[:, :1])  # one antenna, whose beam changes no gain
    return _descend(at_unit_gain, fixed, uplink, fixed[0], starts)[1]


def least_gap(at_unit_gain: PowerProblem, downlink_gains: Floats, uplink_gains: Floats) -> tuple[float, Floats]:
    """Return V, and the slopes of ln V in ln g_k^dl and in ln g_k^up, shape (2, K).

    By the envelope theorem the amplitudes count as fixed, but for those that a budget ties to the uplink's gain.
    """
    theta, cost = divide_or_inf(at_unit_gain.theta, downlink_gains), divide_or_inf(at_unit_gain.cost, uplink_gains)
    problem = PowerProblem(theta, at_unit_gain.noise, cost, at_unit_gain.budget, at_unit_gain.constraint)
    amplitudes = solve_closed_form(problem)
    value = problem.objective(amplitudes)
    if not 0 < value < np.inf:
        return value, np.zeros((2, len(theta)))
    weights = amplitudes / amplitudes.sum()
    downlink_share = np.where(weights > 0, theta, 0) * weights**2 / value
    return value, np.stack([-downlink_share, downlink_share - weights])


def log_least_gap(at_unit_gain: PowerProblem, downlink_gains: Floats, uplink_gains: Floats) -> tuple[float, Floats]:
    """The same with ln V, which is kept finite."""
    value, slopes = least_gap(at_unit_gain, downlink_gains, uplink_gains)
    return math.log(min(max(value, 1e-300), 1e300)), slopes


def log_gap(
    beams: Complexes, at_unit_gain: PowerProblem, downlink: Complexes, uplink: Complexes
) -> tuple[float, Complexes]:
    """Return ln V and its gradient, for both beams end to end and at any length."""
    transmit, receive = beams[: downlink.shape[1]], beams[downlink.shape[1] :]
    value, slopes = log_least_gap(at_unit_gain, gains(downlink, unit(transmit)), gains(uplink, unit(receive)))
    gradient = np.append(beam_gradient(downlink, transmit, slopes[0]), beam_gradient(uplink, receive, slopes[1]))
    return value, gradient


def beam_gradient(channels: Complexes, beam: Complexes, slopes: Floats) -> Complexes:
    """Σ_k slope_k ∇ln g_k, where ∇ln(|fᴴh|²/‖f‖²) = 2h/(fᴴh) − 2f/‖f‖²."""
    response = responses(channels, beam)
    pulls = np.divide(slopes, response, out=np.zeros_like(response), where=slopes != 0)
    return np.asarray(2 * (pulls @ channels - slopes.sum() * beam / np.vdot(beam, beam).real))


def _receive_starts(uplink: Complexes, importance: Floats) -> list[Complexes]:
    strongest = strongest_beam(uplink * np.sqrt(importance)[:, None])
    return [strongest, *unit(fixed_draws(_DRAWN_STARTS, uplink.shape[1]))]


def _descend(
    at_unit_gain: PowerProblem, downlink: Complexes, uplink: Complexes, transmit: Complexes, receives: list[Complexes]
) -> tuple[Complexes, Complexes]:
    """L-BFGS from each start, over the beams' real and imaginary parts."""
    starts = np.array([np.append(transmit, receive) for receive in receives])
    starts += _NUDGE * unit(fixed_draws(*starts.shape))
    origin = log_gap(starts[0], at_unit_gain, downlink, uplink)[0]  # the solver's tolerance grows with |cost|

    def cost(parts: Floats) -> tuple[float, Floats]:
        value, gradient = log_gap(parts.view(np.complex128), at_unit_gain, downlink, uplink)
        return value - origin, gradient.view(np.float64)

    ends = [run_lbfgs(cost, start, ftol=_ROUGH) for start in starts.view(np.float64)]
    best = run_lbfgs(cost, min(ends, key=lambda end: end.fun).x, ftol=_FINE).x.view(np.complex128)
    return unit(best[: len(transmit)]), unit(best[len(transmit) :])


def run_lbfgs(cost_and_gradient: Callable[[Floats], tuple[float, Floats]], start: Floats, **options: float) -> Any:
    """Return SciPy's result. BLAS gets one thread, since on a busy machine several wait far longer than they work."""
    minimize = scipy.optimize.minimize  # loads SciPy's own BLAS, before the libraries are listed
    with _blas_libraries().limit(limits=1):
        return minimize(cost_and_gradient, start, jac=True, method="L-BFGS-B", options=options)


@cache
def _blas_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
