"""Adding receivers' noise to long vectors in one pass over memory."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from wfl_lightning.rounds.matrices import is_plain
from wfl_lightning.state.vectors import CACHED_VALUES, squared_norm
from wfl_lightning.support.streams import Streams, gaussian_like, standard_normal
from wfl_lightning.wireless.arrays import Floats


def add_noise_for_devices(clean: Tensor, scales: Floats, stds: Floats, streams: Streams, out: Tensor) -> Floats:
    """Write scale × `clean` plus noise into each device's row of `out`. Return the variances that were added."""
    if is_plain(clean) and is_plain(out):
        return streams.add_noise(clean.numpy(), scales, stds, out.numpy()) / len(clean)
    devices = zip(scales.tolist(), stds.tolist(), streams, out, strict=True)
    return np.array([add_noise(clean * scale, std, rng, row) for scale, std, rng, row in devices])


def add_noise(clean: Tensor, std: float, rng: np.random.Generator, out: Tensor) -> float:
    """Write `clean` plus Gaussian noise into `out`, which is another tensor. Return the variance that was added.

    The noise is drawn on the CPU, so that every accelerator meets the same values.
    """
    energy, length = 0.0, clean.shape[0]
    # On a CPU, NumPy gives the same bits, and a small model's round would notice each call of torch.
    in_numpy = clean.is_cpu and clean.dtype == out.dtype and clean.dtype in (torch.float32, torch.float64)
    source, target = (clean.numpy(force=True), out.numpy()) if in_numpy and type(clean) is Tensor else (clean, out)
    with np.errstate(all="ignore"):
        for start in range(0, length, CACHED_VALUES):
            part = slice(start, start + CACHED_VALUES)
            energy += _add_to_part(source[part], float(std), rng, target[part])
    return energy / length


def _add_to_part(clean: Any, std: float, rng: np.random.Generator, out: Any) -> float:
    """Takes tensors or arrays. Returns the energy added, which is less than was drawn where rounding swallows some."""
    if isinstance(clean, Tensor):
        torch.add(clean, gaussian_like(clean, rng).mul_(std), out=out)
        return squared_norm(out - clean)
    np.add(clean, standard_normal(rng, len(clean)).astype(clean.dtype, copy=False) * std, out=out)
    added = (out - clean).astype(np.float64, copy=False)
    return float(np.square(added, out=added).sum())
