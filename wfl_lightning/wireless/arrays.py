"""Array types, and the division rule that the link formulas share."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Mask = NDArray[np.bool_]


def divide_or_inf(numerator: ArrayLike, denominator: Floats) -> Floats:
    """Divide, taking x/0 as infinite even for x = 0: a link with no gain carries nothing, noise or not."""
    with np.errstate(over="ignore"):
        if denominator.min(initial=np.inf) > 0:  # the usual case, and much quicker
            return np.divide(numerator, denominator)
        return np.divide(numerator, denominator, out=np.full(denominator.shape, np.inf), where=denominator > 0)
