"""Torchvision's random crops and flips for a whole batch at once, with a draw of its own for each image.

Each takes a batch of shape (images, height, width, channels), which it may overwrite.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from wfl_lightning.support.errors import InputError


class Flip(NamedTuple):
    axis: int
    """1 turns the images upside down, and 2 mirrors them."""
    probability: float

    def __call__(self, images: Tensor, rng: np.random.Generator) -> Tensor:
        chosen = _beside(images, (rng.random(images.shape[0]) < self.probability).nonzero()[0])
        flipped = images.index_select(0, chosen).flip(self.axis)
        return images.index_copy_(0, chosen, flipped)


class Crop(NamedTuple):
    size: tuple[int, int]
    padding: tuple[tuple[int, int], tuple[int, int]]
    """(top, bottom) and (left, right)."""
    mode: Any

    def __call__(self, images: Tensor, rng: np.random.Generator) -> Tensor:
        padded = self._padded(images)
        count, height, width, channels = padded.shape
        tops, lefts = _starts(self.size[0], height, count, rng), _starts(self.size[1], width, count, rng)
        # Each row of a crop is one run in memory, and copying runs is several times quicker than picking pixels.
        runs = padded.flatten().unfold(0, self.size[1] * channels, channels)
        rows = np.arange(count)[:, None] * height + tops + np.arange(self.size[0])
        return runs.index_select(0, _beside(images, (rows * width + lefts).ravel())).view(count, *self.size, channels)

    def _padded(self, images: Tensor) -> Tensor:
        if self.mode == "constant":
            return pad(images, (0, 0, *self.padding[1], *self.padding[0]))
        for axis, sides in enumerate(self.padding, start=1):
            images = images.index_select(axis, _beside(images, np.pad(np.arange(images.shape[axis]), sides, self.mode)))
        return images


def _starts(size: int, side: int, count: int, rng: np.random.Generator) -> np.ndarray:
    if size > side:
        raise InputError(f"data.train_transform crops to {size} pixels, but a padded image has {side}.")
    return rng.integers(side - size + 1, size=(count, 1))


def _beside(images: Tensor, indices: np.ndarray) -> Tensor:
    return torch.from_numpy(indices).to(images.device)


Move = Flip | Crop


def as_move(step: Any) -> Move | None:
    """Describe one of torchvision's own transforms, of either version, if it is of a kind that is done here."""
    name = type(step).__name__
    if name == "RandomVerticalFlip":
        return Flip(1, step.p)
    if name == "RandomHorizontalFlip":
        return Flip(2, step.p)
    if name != "RandomCrop" or step.pad_if_needed or step.fill != 0:
        return None
    sides = np.resize(step.padding or 0, 4).tolist()
    if min(sides) < 0 or step.padding_mode not in ("constant", "edge", "reflect", "symmetric"):
        return None
    if ".v2." in type(step).__module__:  # which stores them in another order than it takes them
        left, right, top, bottom = sides
    else:
        left, top, right, bottom = sides
    return Crop((step.size[0], step.size[1]), ((top, bottom), (left, right)), step.padding_mode)
