"""Cutting a set into batches for scoring, and joining their outputs and losses.

Neither the devices' batch size nor the free memory has a part in the cut.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor
from torch.overrides import TorchFunctionMode

from wfl_lightning.data.batches import Indices
from wfl_lightning.state.trees import tensors_in
from wfl_lightning.support.ranks import Ranks
from wfl_lightning.support.torch_private import tree_leaves

# For the largest tensor of a forward pass: what stays in a processor's cache, and what any machine can spare.
_CACHE_BYTES, _MOST_BYTES = 2**24, 2**26
_FEWEST, _MOST = 32, 256
# A custom loss, or a collate_fn that pads, may depend on the batch. So its size is one that can be stated.
_STATED_SIZE = 100


class ResultSizes(TorchFunctionMode):
    """Notes the bytes of each tensor that torch returns."""

    def __init__(self) -> None:
        super().__init__()
        self.sizes: list[int] = []

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        result = function(*arguments, **options or {})
        first = result[0] if isinstance(result, tuple) and result else result  # as from an LSTM
        if isinstance(first, Tensor) and first.layout == torch.strided:
            self.sizes.append(first.numel() * first.element_size())
        return result


def batch_size_for(sample_bytes: int, hardware: torch.device, affects_scores: bool) -> int:
    """The samples in a batch, if each adds `sample_bytes` to the largest tensor of a forward pass."""
    sample_bytes = max(sample_bytes, 1)
    if affects_scores:
        wanted = _STATED_SIZE
    elif hardware.type == "cpu":
        wanted = min(max(_CACHE_BYTES // sample_bytes // _FEWEST * _FEWEST, _FEWEST), _MOST)
    else:
        wanted = _MOST
    return max(min(wanted, _MOST_BYTES // sample_bytes), 1)


def own_batches(samples: int, size: int, ranks: Ranks) -> list[Indices]:
    """The positions in each of this rank's batches. The last batch also takes the samples that are left over.

    Example:
        >>> [batch.tolist() for batch in own_batches(7, 2, Ranks())]
        [[0, 1], [2, 3], [4, 5, 6]]
    """
    size = max(min(size, samples // ranks.count), 1)  # Lightning wants a batch for each rank
    batches = np.split(np.arange(samples), range(size, samples - size + 1, size))
    return [batches[index] for index in np.array_split(np.arange(len(batches)), ranks.count)[ranks.rank]]


SampleAxes = Sequence[int | None]
"""For each tensor in the outputs and then the targets, the axis that counts samples, if it has one."""


class Prediction(NamedTuple):
    outputs: Any
    targets: Any
    samples: int
    loss: float
    terms: float
    """The targets that the loss counts, times their class weights."""

    @property
    def pair(self) -> tuple[Any, Any]:
        return self.outputs, self.targets

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in tensors_in(self.pair))


def moved(tree: Any, hardware: torch.device | str) -> Any:
    return apply_to_collection(tree, Tensor, Tensor.to, hardware, allow_frozen=True)


def find_sample_axes(once: Prediction, twice: Prediction) -> SampleAxes:
    """Compare a batch with one that holds each of its samples twice."""

    def axis_of(single: Tensor, double: Tensor) -> int | None:
        sizes = list(zip(single.shape, double.shape, strict=False))
        wanted = (once.samples, twice.samples)
        return sizes.index(wanted) if sizes.count(wanted) == 1 else None

    return list(map(axis_of, tensors_in(once.pair), tensors_in(twice.pair)))


def count_samples(outputs: Any, targets: Any, axes: SampleAxes) -> int:
    """The size of a batch that someone else has made."""
    tensors = tensors_in((outputs, targets))
    sizes = [tensor.shape[axis] for tensor, axis in zip(tensors, axes, strict=False) if axis is not None]
    return sizes[-1] if sizes else next((len(tensor) for tensor in reversed(tensors) if tensor.ndim), 1)


def joined(batches: Sequence[Prediction], axes: SampleAxes) -> tuple[Any, Any] | None:
    """The outputs and the targets of all the batches as one pair, or None if their shapes or types forbid that."""
    first = batches[0].pair
    if None in axes or not all(isinstance(leaf, Tensor | dict | None) for leaf in tree_leaves(first)):
        return None
    try:
        columns = zip(*(tensors_in(batch.pair) for batch in batches), strict=True)
        tensors = iter([torch.cat(column, axis or 0) for column, axis in zip(columns, axes, strict=True)])
    except (RuntimeError, ValueError):  # batches that are padded to different lengths
        return None
    whole: tuple[Any, Any] = apply_to_collection(first, Tensor, lambda _: next(tensors))
    return whole
