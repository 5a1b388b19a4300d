"""What all beam designs share. Beams may be stacked, with the antennas on the last axis."""

import numpy as np

from wfl_lightning.wireless.arrays import Complexes, Floats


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
