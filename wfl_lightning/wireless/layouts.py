"""The graphs on which devices gossip. A graph is a sparse symmetric matrix."""

import math
from typing import Any

import numpy as np
import scipy
from scipy import sparse

from wfl_lightning.support.errors import InputError
from wfl_lightning.wireless.arrays import Floats, Integers

_TOLERANCE = 1e-6


def pairs_of(shape: str, devices: int) -> Integers:
    """Return the edges of a ring, a grid or a complete graph, shape (2, edges). A grid is filled row by row."""
    each = np.arange(devices)
    if shape == "ring":
        return np.stack([each, np.roll(each, -1)])
    if shape == "complete":
        return np.stack(np.triu_indices(devices, 1))
    columns = math.ceil(math.sqrt(devices))
    has_right, has_below = each[:-1][each[1:] % columns > 0], each[:-columns]
    return np.hstack([[has_right, has_right + 1], [has_below, has_below + columns]])


def pairs_within(places: Floats, radius: float) -> Integers:
    """Return the pairs of places that are at most `radius` apart, shape (2, edges)."""
    return np.asarray(scipy.spatial.KDTree(places).query_pairs(radius, output_type="ndarray").T, np.int64)


def metropolis(pairs: Integers, devices: int) -> Any:
    """Return the weights 1/(1 + max(deg_i, deg_j)) of these edges. The diagonal, which fills rows up to 1, is left out.

    Example:
        >>> metropolis(np.array([[0, 1], [1, 2]]), 3).toarray().round(2).tolist()
        [[0.0, 0.33, 0.0], [0.33, 0.0, 0.33], [0.0, 0.33, 0.0]]
    """
    both_ways = np.unique(np.hstack([pairs, pairs[::-1]]), axis=1)
    degrees = np.bincount(both_ways[0], minlength=devices)
    return sparse.csr_array((1 / (1 + degrees[both_ways].max(0)), tuple(both_ways)), shape=(devices, devices))


def weights_from(matrix: Any, name: str) -> Any:
    """Return the weights off the diagonal: of a mixing matrix, or Metropolis's for a matrix of zeros and ones."""
    try:
        given = sparse.csr_array(matrix if sparse.issparse(matrix) else np.array(matrix, np.float64), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be ring, grid, complete, radius, or a square matrix of numbers.") from error
    if given.ndim != 2 or given.shape[0] != given.shape[1] or not given.shape[0]:
        raise InputError(f"{name} has the shape {given.shape}, but must be a square matrix.")
    if not (np.isfinite(given.data) & (given.data >= 0)).all():
        raise InputError(f"{name} must hold finite numbers that are not negative.")
    if abs(given - given.T).max() > _TOLERANCE:
        raise InputError(f"{name} must be symmetric: two neighbours give each other the same weight.")
    upper = sparse.triu(given, 1, format="csr")
    upper.eliminate_zeros()
    if np.isin(given.data, (0, 1)).all():
        return metropolis(np.stack(upper.nonzero()).astype(np.int64), given.shape[0])
    sums = given.sum(1)
    if abs(sums[worst := int(abs(sums - 1).argmax())] - 1) > _TOLERANCE:
        raise InputError(
            f"Row {worst} of {name} adds up to {sums[worst]:.7g}. Give rows that add up to 1, or only zeros and ones."
        )
    return sparse.csr_array(upper + upper.T).sorted_indices()


def check_connected(weights: Any) -> None:
    parts, part_of = sparse.csgraph.connected_components(weights, directed=False)
    if parts > 1:
        raise InputError(
            f"The graph is not connected: it has {parts} parts, and no path leads from device 0 to device "
            f"{np.flatnonzero(part_of != part_of[0])[0]}. Add edges, or raise topology.radius."
        )


def slots_of(weights: Any) -> Integers:
    """Give each receiver the first slot that no neighbour has, nor any neighbour's neighbour.

    A device cannot send while it listens, and one transmission cannot invert the channels to two receivers.

    Example:
        >>> slots_of(metropolis(pairs_of("ring", 6), 6)).tolist()
        [0, 1, 2, 0, 1, 2]
    """
    near = weights @ weights + weights
    slots = np.full(weights.shape[0], -1)
    for receiver in range(len(slots)):
        taken = set(slots[near.indices[near.indptr[receiver] : near.indptr[receiver + 1]]].tolist())
        slots[receiver] = min(set(range(len(taken) + 1)) - taken)
    return slots
