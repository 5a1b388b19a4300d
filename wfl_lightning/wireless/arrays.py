"""Array types, and the few operations on them that all the link formulas share."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]


def all_of(mask: Mask) -> bool:
    """`mask.all()`, in a fraction of the time for a round's short arrays."""
    return 0 not in mask.tobytes()


def any_of(values: Floats | Mask) -> bool:
    """The same for `values.any()`."""
    return bool(np.count_nonzero(values))


@np.errstate(over="ignore")
def divide_or_inf(numerator: ArrayLike, denominator: Floats) -> Floats:
    """Divide, taking x/0 as infinite even for x = 0: a link with no gain carries nothing, noise or not."""
    has_gain = denominator > 0
    if all_of(has_gain):  # the usual case, and much quicker
        return np.divide(numerator, denominator)
    return np.divide(numerator, denominator, out=np.full(denominator.shape, np.inf), where=has_gain)
