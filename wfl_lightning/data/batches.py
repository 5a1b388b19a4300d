"""Drawing batches from any map-style data set."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import Subset, TensorDataset

from wfl_lightning.data.containers import as_dataset
from wfl_lightning.data.images import Images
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
        if type(dataset) is Subset:
            return cls.whole(dataset.dataset, collate_fn).take(
                torch.as_tensor(dataset.indices).long().numpy(force=True)
            )
        dataset = as_dataset(dataset)
        return cls(dataset, np.arange(len(dataset)), collate_fn)

    def __len__(self) -> int:
        return len(self.indices)

    def take(self, positions: Indices) -> "Shard":
        return replace(self, indices=self.indices[positions])

    @property
    def in_memory(self) -> bool:
        # Exact types only: a subclass may transform each sample.
        return type(self.dataset) in (Images, TensorDataset) and self.collate_fn is None

    def collated(self, positions: Indices, rng: np.random.Generator) -> Any:
        """Return what a DataLoader would. Random transforms draw from `rng`, afresh at each call."""
        indices = self.indices[positions]
        if self.in_memory:
            return self.dataset[torch.from_numpy(indices)]
        with seeded_globals(rng):
            return (self.collate_fn or collate)([self.dataset[index] for index in indices.tolist()])

    def batch(self, positions: Indices, rng: np.random.Generator) -> Batch:
        """Return (inputs, targets)."""
        return split(self.collated(positions, rng))

    def targets(self, at_once: int = 256) -> Iterator[Any]:
        """Yield all the targets, a batch at a time."""
        if self.in_memory:
            yield split(self.dataset.tensors)[1][torch.from_numpy(self.indices)]
            return
        # A `targets` attribute would be quicker, but need not be what indexing returns.
        for chunk in np.array_split(np.arange(len(self)), math.ceil(len(self) / at_once)):
            yield replace(self, collate_fn=self.collate_fn or _only_targets).batch(chunk, np.random.default_rng(0))[1]

    def labels(self) -> np.ndarray:
        """Return each sample's class, for the partitions that need it."""
        chunks = []
        # One at a time through a collate_fn, since it may sort a batch.
        for targets in self.targets(at_once=1) if self.collate_fn else self.targets():
            classes = as_classes(targets)
            if classes is None:
                raise InputError(
                    "This partition needs one class per sample: a whole number, a name or a one-hot row. "
                    "For other targets, use 'iid'."
                )
            chunks.append(classes)
        return np.concatenate(chunks)


def _only_targets(rows: list[Any]) -> Batch:
    return None, collate([(split(row)[1],) for row in rows])[0]
