"""Drawing batches from any map-style data set."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import TensorDataset

from wfl_lightning.data.augmentation import Augmented
from wfl_lightning.data.images import Images, select
from wfl_lightning.data.raw import RawData
from wfl_lightning.data.rows import Batch, as_classes, collate, split
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.streams import seeded_globals

Indices = NDArray[np.int64]
Collate = Callable[[list[Any]], Any]


@dataclass(frozen=True)
class Shard:
    """Some samples of a data set, held by index so that no device needs a copy."""

    dataset: Any
    indices: Indices
    collate_fn: Collate | None = None

    @classmethod
    def whole(cls, dataset: Any, collate_fn: Collate | None = None) -> "Shard":
        return cls(dataset, np.arange(len(dataset)), collate_fn)

    def __len__(self) -> int:
        return len(self.indices)

    def take(self, positions: Indices) -> "Shard":
        return replace(self, indices=self.indices[positions])

    @property
    def in_memory(self) -> bool:
        """Whether batches come straight from `dataset.tensors`, with no code of the user's and nothing random."""
        # Exact types only: a subclass may transform each sample.
        return type(self.dataset) in (Images, TensorDataset) and self.collate_fn is None

    @property
    def is_pair_in_memory(self) -> bool:
        """Whether `dataset.tensors` are the inputs and the targets."""
        return self.in_memory and len(self.dataset.tensors) == 2

    def plain(self) -> "Shard":
        """The same samples without data.train_transform."""
        return replace(self, dataset=self.dataset.dataset) if isinstance(self.dataset, Augmented) else self

    def collated(self, positions: Indices, rng: np.random.Generator) -> Any:
        """Return what a DataLoader would. Random transforms draw from `rng`, afresh at each call."""
        dataset, indices = self.dataset, self.indices[positions]
        if self.collate_fn is None:
            if type(dataset) is Images:
                return dataset[torch.from_numpy(indices)]
            if type(dataset) is TensorDataset:
                chosen = torch.from_numpy(indices)
                return tuple(select(tensor, chosen) for tensor in dataset.tensors)
            if type(dataset) is Augmented and dataset.is_batched:
                # A child stream, so that a transform does not change which samples the later batches hold.
                return dataset.batch(torch.from_numpy(indices), rng.spawn(1)[0])
        with seeded_globals(rng):
            return (self.collate_fn or collate)([dataset[index] for index in indices.tolist()])

    def batch(self, positions: Indices, rng: np.random.Generator) -> Batch:
        """Return (inputs, targets)."""
        return split(self.collated(positions, rng))

    def targets(self, at_once: int = 256) -> Iterator[Any]:
        """Yield all the targets, a batch at a time."""
        # A collate_fn may need what the transform makes.
        shard = self if self.collate_fn else self.plain()
        if shard.in_memory:
            yield split(shard.dataset.tensors)[1][torch.from_numpy(shard.indices)]
        elif len(shard):
            # A `targets` attribute would be quicker, but need not be what indexing returns.
            shard = replace(shard, collate_fn=shard.collate_fn or _only_targets)
            for chunk in np.array_split(np.arange(len(shard)), math.ceil(len(shard) / at_once)):
                yield shard.batch(chunk, np.random.default_rng(0))[1]

    def labels(self) -> np.ndarray:
        """Return each sample's class, for the partitions that need it."""
        if isinstance(self.dataset, RawData):
            chunks = [as_classes(torch.from_numpy(self.dataset.targets[self.indices]))]
        else:
            # One at a time through a collate_fn, since it may sort a batch.
            chunks = list(map(as_classes, self.targets(at_once=1) if self.collate_fn else self.targets()))
        classes = [chunk for chunk in chunks if chunk is not None]
        if len(classes) == len(chunks):
            return np.concatenate(classes)
        if self.collate_fn:  # mixup leaves no whole class, even to a single sample
            with suppress(InputError):
                return replace(self, collate_fn=None).labels()
        raise InputError(
            "This partition needs one class per sample: a whole number, a name or a one-hot row. "
            "For other targets, use 'iid'."
        )


def _only_targets(rows: list[Any]) -> Batch:
    return None, collate([(split(row)[1],) for row in rows])[0]
