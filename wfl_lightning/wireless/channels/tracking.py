"""Following a moving vector from noisy copies of it."""

from typing import NamedTuple

import numpy as np

from wfl_lightning.wireless.arrays import Floats


class Blend(NamedTuple):
    """The next estimate is `old` × the last one + `new` × the copy, and its noise has `variance` per entry."""

    old: Floats
    new: Floats
    variance: Floats


def blend(power: float, mean_power: Floats, overlap: Floats, variance: Floats, copy_variance: Floats) -> Blend:
    lag = np.maximum(power - 2 * overlap + mean_power, 0)
    prior = variance + lag
    new = np.divide(prior, prior + copy_variance, out=np.ones_like(prior), where=prior + copy_variance > 0)
    old = 1 - new
    return Blend(old, new, old**2 * variance + new**2 * np.where(new > 0, copy_variance, 0))
