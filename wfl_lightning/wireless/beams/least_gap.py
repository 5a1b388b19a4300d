"""The beams that minimise terms (c) + (d) of G(t), with the optimal amplitudes.

`at_unit_gain` is the power problem as it would be if every gain were 1. Beams turn it into the round's own problem,
with θ_k/g_k^dl and c_k/g_k^up, whose least value V the closed form gives.
"""

import math
from functools import partial

import numpy as np

from wfl_lightning.wireless.arrays import Complexes, Floats, divide_or_inf
from wfl_lightning.wireless.beams.vectors import fixed_draws, gains, responses, strongest_beam, unit
from wfl_lightning.wireless.power.closed_form import solve_closed_form
from wfl_lightning.wireless.power.problem import PowerProblem

_DRAWN_STARTS = 7
# Steps that lower ln V by less than these end the descent from every start, and then from the best.
_ROUGH, _FINE = 1e-3, 1e-7
# A gain of exactly zero has no slope, so no start may put a device in a null.
_NUDGE = 0.01


def least_gap_beams(at_unit_gain: PowerProblem, downlink: Complexes, uplink: Complexes) -> tuple[Complexes, Complexes]:
    """Return the transmit and the receive beam with the least V found, for channels of shape (K, N)."""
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
    problem = PowerProblem(
        theta, at_unit_gain.noise, cost, at_unit_gain.budget, "sum" if at_unit_gain.pooled else "individual"
    )
    amplitudes = solve_closed_form(problem)
    value = problem.objective(amplitudes)
    if not 0 < value < np.inf:
        return value, np.zeros((2, len(theta)))
    weights = amplitudes / amplitudes.sum()
    downlink_share = np.where(weights > 0, theta, 0) * weights**2 / value
    return value, np.stack([-downlink_share, downlink_share - weights])


def log_gap(
    beams: Complexes, at_unit_gain: PowerProblem, downlink: Complexes, uplink: Complexes
) -> tuple[float, Complexes]:
    """Return ln V and its gradient, for both beams end to end and at any length."""
    transmit, receive = beams[: downlink.shape[1]], beams[downlink.shape[1] :]
    value, slopes = least_gap(at_unit_gain, gains(downlink, unit(transmit)), gains(uplink, unit(receive)))
    gradient = np.append(beam_gradient(downlink, transmit, slopes[0]), beam_gradient(uplink, receive, slopes[1]))
    return math.log(min(max(value, 1e-300), 1e300)), gradient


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
    from scipy.optimize import minimize  # takes half a second, which runs with one antenna need not pay

    starts = np.array([np.append(transmit, receive) for receive in receives])
    starts += _NUDGE * unit(fixed_draws(*starts.shape))
    origin = log_gap(starts[0], at_unit_gain, downlink, uplink)[0]  # the solver's tolerance grows with |cost|

    def cost(parts: Floats) -> tuple[float, Floats]:
        value, gradient = log_gap(parts.view(np.complex128), at_unit_gain, downlink, uplink)
        return value - origin, gradient.view(np.float64)

    descend = partial(minimize, cost, jac=True, method="L-BFGS-B")
    ends = [descend(start, options={"ftol": _ROUGH}) for start in starts.view(np.float64)]
    best = descend(min(ends, key=lambda end: end.fun).x, options={"ftol": _FINE}).x.view(np.complex128)
    return unit(best[: len(transmit)]), unit(best[len(transmit) :])
