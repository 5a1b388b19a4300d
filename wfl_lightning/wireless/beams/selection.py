"""Joint choice of the devices and the receive beam, in the manner of Yang et al. (2020)."""

from collections.abc import Callable

import numpy as np

from wfl_lightning.wireless.arrays import Complexes, Floats, Mask, divide_or_inf
from wfl_lightning.wireless.beams.max_min import max_min_beam
from wfl_lightning.wireless.beams.vectors import gains

# A max-min beam leaves several devices equally weak, but for the solver's tolerance.
_TIE = 1e-2


def select_greedily(
    b: Complexes,
    shares: Floats,
    noise_variance: float,
    max_error: float,
    solve: Callable[[Complexes], Complexes] = max_min_beam,
    *,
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
