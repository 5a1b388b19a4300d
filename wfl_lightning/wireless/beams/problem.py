"""The max-min problem: maximise J(f) = min_k |fᴴb_k|² over unit vectors f."""

import numpy as np
from numpy.typing import ArrayLike

from wfl_lightning.support.errors import InputError, first_line
from wfl_lightning.wireless.arrays import Complexes, Floats
from wfl_lightning.wireless.beams.vectors import responses, unit

# A lower floor would be lost in rounding. Raising it to this costs J about as little.
_MIN_FLOOR = 1e-9


class MaxMinProblem:
    """The same problem with all numbers near 1: find the shortest x with |xᴴu_k| ≥ r_k, and let f = x/‖x‖.

    Rows of zeros are left out, since no beam can help them.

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
