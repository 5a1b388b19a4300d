"""Labelled images in memory."""

import copy
import zlib
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import Dataset


class RawImages(NamedTuple):
    pixels: NDArray[np.uint8]
    """Shape (samples, height, width, channels)."""
    labels: NDArray[np.int64]


class Images(Dataset[tuple[Tensor, Tensor]]):
    """Keeps pixels as bytes, and standardises them as they are drawn. Takes one index or a tensor of them."""

    def __init__(self, raw: RawImages, mean: Tensor, std: Tensor) -> None:
        self.tensors = (torch.from_numpy(raw.pixels), torch.from_numpy(raw.labels))
        self._mean, self._std = tuple(mean.tolist()), tuple(std.tolist())

    def __len__(self) -> int:
        return len(self.tensors[1])

    def __getitem__(self, index: int | Tensor) -> tuple[Tensor, Tensor]:
        if isinstance(index, Tensor) and index.ndim == 1:
            pixels, labels = (select(tensor, index) for tensor in self.tensors)
        else:
            pixels, labels = (tensor[index] for tensor in self.tensors)
        return self.standardised(pixels), labels

    def standardised(self, pixels: Tensor) -> Tensor:
        """Turn (..., height, width, channels) on a scale of 0 to 255 into the inputs (..., channels, height, width)."""
        mean, std = (_along_a_row(values, pixels.shape[-2], pixels.device) for values in (self._mean, self._std))
        return pixels.to(torch.float32, copy=True).sub_(mean).div_(std).movedim(-1, -3)

    def to(self, hardware: torch.device) -> "Images":
        """The same images, held on an accelerator."""
        other = copy.copy(self)
        other.tensors = (self.tensors[0].to(hardware), self.tensors[1].to(hardware))
        return other

    def checksum(self) -> int:
        pixels, labels = (tensor.contiguous().numpy().data for tensor in self.tensors)
        return zlib.crc32(pixels, zlib.crc32(labels))


@lru_cache
def _along_a_row(per_channel: tuple[float, ...], width: int, hardware: torch.device) -> Tensor:
    """Shape (width, channels), since broadcasting over 1 or 3 channels would not vectorise."""
    return torch.from_numpy(np.array([per_channel] * width, np.float32)).to(hardware)


def select(tensor: Tensor, indices: Tensor) -> Tensor:
    """Return tensor[indices]. Where it can, it copies whole samples, which is several times quicker."""
    if tensor.is_cpu and tensor.layout == torch.strided and tensor.is_contiguous():
        return tensor.index_select(0, indices)
    # CUDA would otherwise wait for all queued work before it copies the indices.
    return tensor[indices.to(tensor.device, non_blocking=tensor.is_cuda)]


def channel_statistics(batches: list[NDArray[np.uint8]]) -> tuple[Tensor, Tensor]:
    """Return the mean and the standard deviation of each channel, over arrays (samples, height, width, channels)."""
    counts = torch.zeros(batches[0].shape[-1], 256, dtype=torch.float64)
    for pixels in batches:
        for number, channel in enumerate(torch.from_numpy(pixels).unbind(-1)):
            counts[number] += channel.flatten().bincount(minlength=256)
    levels = torch.arange(256.0, dtype=torch.float64)
    mean = counts @ levels / counts.sum(1)
    std = (counts @ levels**2 / counts.sum(1) - mean**2).clamp_min(1.0).sqrt()
    return mean.float(), std.float()
