"""Averages that a minority cannot drag away. Each takes n points as rows, and returns one."""

import numpy as np

from wfl_lightning.wireless.arrays import Floats

_TOLERANCE = 1e-7
_MAX_ITERATIONS = 500


def geometric_median(points: Floats) -> Floats:
    """The point with the least sum of distances to the rows, by Weiszfeld's iteration."""
    median = np.median(points, axis=0)  # a start that outliers do not move
    for _ in range(_MAX_ITERATIONS):
        offsets = points - median
        distances = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        inverse = np.divide(1, distances, out=np.zeros_like(distances), where=distances > 0)
        pull = inverse @ offsets
        # Rows that the estimate sits on hold it back, each with a force of 1 (Vardi and Zhang, 2000).
        strength, hold = np.linalg.norm(pull), np.count_nonzero(distances == 0)
        if strength <= hold + _TOLERANCE * len(points):
            break
        median = median + (1 - hold / strength) * pull / inverse.sum()
    return np.asarray(median)


def trimmed_mean(points: Floats, trim: int) -> Floats:
    """Each column's mean without its `trim` least and `trim` greatest values; its median if that would leave none."""
    trim = min(trim, (len(points) - 1) // 2)
    return np.asarray(np.sort(points, axis=0)[trim : len(points) - trim].mean(axis=0))
