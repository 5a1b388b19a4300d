"""Adding receivers' noise to long vectors in one pass over memory."""

import numpy as np
from torch import Tensor

from wfl_lightning.support.streams import Streams, gaussian_like
from wfl_lightning.wireless.arrays import Floats


def add_noise_for_devices(clean: Tensor, scales: Floats, stds: Floats, streams: Streams, out: Tensor) -> Floats:
    return streams.add_noise(clean, scales, stds, out)


def add_noise(clean: Tensor, std: float, rng: np.random.Generator, out: Tensor) -> float:
    added = out.copy_(gaussian_like(clean, rng).mul_(std)).add_(clean) - clean
    return float((added if added.is_mps else added.double()).square_().mean())
