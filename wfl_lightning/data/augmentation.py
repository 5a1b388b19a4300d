"""Applying data.train_transform. Torchvision's crops and flips at its start are done for a whole batch at once."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from PIL import Image
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.utils.data import Dataset, TensorDataset

from wfl_lightning.data.images import Images, select
from wfl_lightning.data.rows import TARGET_KEYS, collate, split
from wfl_lightning.support.errors import InputError, first_line
from wfl_lightning.support.streams import seeded_globals

Transform = Callable[[Any], Any]

# Torchvision's transforms that take no tensor of floats, in at least one of its two versions.
_NEED_PIL = {"ToTensor", "PILToTensor"}
_AUTO_AUGMENTS = {"AutoAugment", "AugMix", "RandAugment", "TrivialAugmentWide"}
_NEED_BYTES = _AUTO_AUGMENTS | {"JPEG", "RandomEqualize", "RandomPosterize"}
_FLIPPED_AXES = {"RandomVerticalFlip": 1, "RandomHorizontalFlip": 2}
_FAR_BEYOND_WHITE = 16  # noise and a standardisation of the user's stay below it
_ON_THE_SCALE_OF_FLOATS = "Images of floats are on a scale of 0 to 1, so divide by 255."


class Augmented(Dataset[Any]):
    """A data set whose inputs pass through a transform, with a draw of its own for each sample.

    Of images that the package read, the transform gets floats from 0 to 1 of shape (channels, height, width), and
    standardisation follows it. Of any other data set, it gets the input as the data set returns it.
    """

    def __init__(self, dataset: Any, transform: Transform | list[Transform]) -> None:
        self.dataset = dataset
        self._steps = _steps_of(transform)
        self._names = {type(step).__name__ for step in _torchvision_steps(self._steps)}
        self._has_images = type(dataset) is Images
        if self._has_images and "Normalize" in self._names:
            raise InputError(
                "data.train_transform holds Normalize, but this data.dataset is standardised afterwards, test images "
                "included. Leave Normalize out."
            )
        if self._has_images and not self._names & (_NEED_PIL | _NEED_BYTES):
            _check_fills(self._steps)
        if self._names & {"MixUp", "CutMix"}:
            raise InputError(
                "data.train_transform gets one input at a time, but MixUp and CutMix need a batch with its labels. "
                "Call them in data.collate_fn, and set data.test_collate_fn."
            )
        self.is_batched = self._has_images or (type(dataset) is TensorDataset and len(dataset.tensors) == 2)
        self._moves = list(_leading_moves(self._steps)) if self.is_batched and dataset.tensors[0].ndim == 4 else []

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> Any:
        if self._has_images:
            pixels, labels = self.dataset.tensors
            return self.dataset.standardised(self._on_pixels(self._steps, pixels[index])), labels[index]
        sample = self.dataset[index]
        inputs, target = split(sample)
        if not isinstance(sample, Mapping):
            return _apply(self._steps, inputs), target
        if len(inputs) == 1:
            return {**sample, **{key: _apply(self._steps, value) for key, value in inputs.items()}}
        return {**_apply(self._steps, inputs), **{key: sample[key] for key in TARGET_KEYS if key in sample}}

    def batch(self, indices: Tensor, rng: np.random.Generator) -> tuple[Any, Tensor]:
        """Return (inputs, targets) of data in memory, which `is_batched` tells."""
        inputs, targets = (select(tensor, indices) for tensor in self.dataset.tensors)
        if self._moves:
            pixels = inputs if self._has_images else inputs.movedim(1, -1)
            pixels = pixels.clone(memory_format=torch.contiguous_format)
            for move in self._moves:
                pixels = move(pixels, rng)
            inputs = pixels if self._has_images else pixels.movedim(-1, 1)
        if rest := self._steps[len(self._moves) :]:
            apply = self._on_pixels if self._has_images else _apply
            with seeded_globals(rng):
                [inputs] = collate([(apply(rest, sample),) for sample in inputs])
        return self.dataset.standardised(inputs) if self._has_images else inputs, targets

    def _on_pixels(self, steps: list[Transform], pixels: Tensor) -> Tensor:
        """From and to (height, width, channels) on a scale of 0 to 255."""
        image: Any = pixels.movedim(-1, 0)
        if self._names & _NEED_PIL and "ToPILImage" not in self._names:
            image = Image.fromarray(pixels.squeeze(-1).numpy())
        elif not self._names & _NEED_BYTES:
            image = image / 255
        image = _apply(steps, image)
        if isinstance(image, Image.Image):
            image = torch.from_numpy(np.atleast_3d(np.array(image))).movedim(-1, 0)
        if not (isinstance(image, Tensor) and image.ndim == 3 and len(image) == pixels.shape[-1]):
            raise InputError(
                f"data.train_transform must return an image with {pixels.shape[-1]} channel(s), as the test images "
                f"have, but returned {tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__}."
            )
        image = image.as_subclass(Tensor).movedim(0, -1)
        if image.is_floating_point() and image.max() > _FAR_BEYOND_WHITE:
            raise InputError(f"data.train_transform returned a pixel of {image.max():g}. {_ON_THE_SCALE_OF_FLOATS}")
        return image * 255 if image.is_floating_point() else image.float()


def _apply(steps: list[Transform], inputs: Any) -> Any:
    # A copy, since a transform may work in place on what the data set keeps.
    inputs = apply_to_collection(inputs, (Tensor, np.ndarray, Image.Image), _copy_of, allow_frozen=True)
    try:
        for step in steps:
            inputs = step(inputs)
    except Exception as error:  # the user's code
        raise InputError(f"data.train_transform failed: {type(error).__name__}: {first_line(error)}") from error
    return inputs


def _copy_of(value: Tensor | np.ndarray | Image.Image) -> Any:
    return value.clone() if isinstance(value, Tensor) else value.copy()


def _steps_of(transform: Any) -> list[Transform]:
    """Flatten lists, Compose and Sequential."""
    if isinstance(transform, list | tuple) or type(transform) is nn.Sequential:
        return [step for part in transform for step in _steps_of(part)]
    if _is_torchvisions(transform) and type(transform).__name__ == "Compose":
        return _steps_of(list(transform.transforms))
    if not callable(transform) or isinstance(transform, type):
        raise InputError(f"data.train_transform must be a transform or a list of them, but holds {transform!r}.")
    return [transform]


class _Flip(NamedTuple):
    """Like _Crop, it takes (images, height, width, channels) and draws for each image. It works in place."""

    axis: int
    probability: float

    def __call__(self, images: Tensor, rng: np.random.Generator) -> Tensor:
        chosen = _beside(images, (rng.random(images.shape[0]) < self.probability).nonzero()[0])
        flipped = images.index_select(0, chosen).flip(self.axis)
        return images.index_copy_(0, chosen, flipped)


class _Crop(NamedTuple):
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


def _leading_moves(steps: list[Any]) -> Iterator[_Flip | _Crop]:
    """Yield the steps up to the first that is no flip or plain crop, of either version of torchvision."""
    for step in takewhile(_is_torchvisions, steps):
        name = type(step).__name__
        if name in _FLIPPED_AXES:
            yield _Flip(_FLIPPED_AXES[name], step.p)
            continue
        if name != "RandomCrop" or step.pad_if_needed or step.fill != 0:
            return
        sides = np.resize(step.padding or 0, 4).tolist()
        if min(sides) < 0 or step.padding_mode not in ("constant", "edge", "reflect", "symmetric"):
            return
        if ".v2." in type(step).__module__:  # which stores them in another order than it takes them
            left, right, top, bottom = sides
        else:
            left, top, right, bottom = sides
        yield _Crop((step.size[0], step.size[1]), ((top, bottom), (left, right)), step.padding_mode)


def _is_torchvisions(step: object) -> bool:
    return type(step).__module__.startswith("torchvision.transforms")


def _torchvision_steps(steps: Iterable[Any]) -> Iterator[Any]:
    """Torchvision's own among the steps, and among those inside them, as in RandomApply."""
    for step in filter(_is_torchvisions, steps):
        yield step
        yield from _torchvision_steps(getattr(step, "transforms", ()))


def _check_fills(steps: list[Transform]) -> None:
    """Refuse a colour that was written for PIL images, such as a fill of 128."""
    for step in _torchvision_steps(steps):
        name = "value" if type(step).__name__ == "RandomErasing" else "fill"
        given = getattr(step, name, None)
        colours = given.values() if isinstance(given, dict) else [given]
        if any(not isinstance(colour, str | None) and np.max(colour) > 1 for colour in colours):
            raise InputError(
                f"data.train_transform holds {type(step).__name__} with {name}={given}. {_ON_THE_SCALE_OF_FLOATS}"
            )
