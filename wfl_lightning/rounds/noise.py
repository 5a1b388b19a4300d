"""Adding receivers' noise to long vectors in one pass over memory."""

import numpy as np
import torch
from torch import Tensor

from wfl_lightning.rounds.matrices import is_plain
from wfl_lightning.state.vectors import CACHED_VALUES, squared_norm
from wfl_lightning.support.streams import Streams, gaussian_like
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
    energy = 0.0
    for start in range(0, len(clean), CACHED_VALUES):
        part, noisy = clean[start : start + CACHED_VALUES], out[start : start + CACHED_VALUES]
        noise = gaussian_like(part, rng)
        torch.add(part, noise.mul_(std), out=noisy)
        added = torch.sub(noisy, part, out=noise)  # less than was drawn, where rounding has swallowed it
        energy += _energy(added)
    return energy / len(clean)


def _energy(values: Tensor) -> float:
    """Return Σx² for a metric: in the values' own precision, unless the sum leaves the range of float32."""
    quick = float(values @ values) if values.dtype in (torch.float32, torch.float64) else 0.0
    return quick if 1e-25 < quick < 1e35 else squared_norm(values)
