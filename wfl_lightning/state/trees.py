"""Copying, comparing and averaging trees: arrays, numbers and text, in lists, tuples and dicts.

Torch's pytree would not do for this walk. It needs whole trees of one shape and dicts in one order, and it looks into
classes that users have registered, which cannot be put back in place.
"""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from wfl_lightning.support.torch_private import is_inside_vmap

DICTS = (dict, OrderedDict, defaultdict, Counter)
SCALARS = (bool, int, float, complex, str, bytes, type(None), np.generic)


def combine(at_leaves: Callable[..., Any], trees: Sequence[Any], join: Callable[[Any], Any] | None = None) -> Any:
    """Walk trees side by side, and call `at_leaves` on their values wherever they end or differ in shape.

    The results are put into containers of the same shape, or else each container's are passed to `join`.
    """
    first = trees[0]
    if type(first) in DICTS and all(type(tree) in DICTS and tree.keys() == first.keys() for tree in trees):
        results = (combine(at_leaves, [tree[key] for tree in trees], join) for key in first)
        return join(results) if join else dict(zip(first, results, strict=True))
    if type(first) in (list, tuple) and all(type(tree) is type(first) and len(tree) == len(first) for tree in trees):
        results = (combine(at_leaves, items, join) for items in zip(*trees, strict=True))
        return join(results) if join else type(first)(results)
    return at_leaves(*trees)


def is_array(value: Any) -> bool:
    """Whether it is a NumPy array of numbers, or a dense tensor that is no part of a step's graph."""
    if isinstance(value, Tensor):
        dense = value.layout == torch.strided and not (value.is_quantized or value.is_nested or value.is_meta)
        of_one_step = value.requires_grad or is_inside_vmap(value)
        return dense and not of_one_step and not nn.parameter.is_lazy(value)
    return isinstance(value, np.ndarray) and value.dtype.kind in "biufc"


def is_plain(tree: Any) -> bool:
    """Whether it holds only arrays and scalars. Activations are not plain: they are part of one step's graph."""
    if type(tree) in DICTS:
        return is_plain(list(tree.items()))  # the keys count too
    if type(tree) in (list, tuple):
        return all(map(is_plain, tree))
    return isinstance(tree, SCALARS) or is_array(tree)


def copied(tree: Any) -> Any:
    """A copy of the containers and arrays. Other objects are shared."""
    return combine(_copied_leaf, [tree])


def _copied_leaf(value: Any) -> Any:
    if not is_array(value):
        return value
    return value.detach().clone() if isinstance(value, Tensor) else value.copy()


def same_kind(first: Any, second: Any) -> bool:
    """Whether both are tensors, or both arrays, of one shape and type."""
    return is_array(first) and is_array(second) and (first.shape, first.dtype) == (second.shape, second.dtype)


def same(first: Any, second: Any) -> bool:
    """Whether two trees hold equal values. In arrays, NaN equals NaN."""
    return first is second or bool(combine(_same_leaf, [first, second], join=all))


def _same_leaf(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if not same_kind(first, second):
        return isinstance(first, SCALARS) and type(first) is type(second) and bool(first == second)
    if isinstance(first, Tensor):
        second = second.to(first.device)
        if torch.equal(first, second):
            return True
    return bool(((first == second) | ((first != first) & (second != second))).all())


def merged(values: Sequence[Any], weights: Sequence[float]) -> Any:
    """The weighted mean of real or complex values. Of anything else, the value with the greatest weight."""
    heaviest = int(np.argmax(weights))
    return combine(lambda *leaves: _merged_leaves(leaves, weights, leaves[heaviest]), values)


def _merged_leaves(values: Sequence[Any], weights: Sequence[float], chosen: Any) -> Any:
    if all(same(value, chosen) for value in values):
        return chosen
    if all(isinstance(value, float | complex | np.inexact) for value in values):
        return sum(weight * value for weight, value in zip(weights, values, strict=True))
    if not all(same_kind(value, chosen) for value in values):
        return chosen
    tensors = [torch.as_tensor(value).cpu() for value in values]
    if not (tensors[0].is_floating_point() or tensors[0].is_complex()):
        return chosen
    wide = torch.promote_types(tensors[0].dtype, torch.float64)
    mean = torch.zeros_like(tensors[0], dtype=wide)
    for weight, tensor in zip(weights, tensors, strict=True):
        mean.add_(tensor.to(wide), alpha=weight)
    mean = mean.to(tensors[0].dtype)
    return mean if isinstance(chosen, Tensor) else mean.numpy()


def tensors_in(batch: Any) -> list[Tensor]:
    """The tensors in any collection or dataclass, in order."""
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    apply_to_collection(batch, Tensor, note, allow_frozen=True)
    return found
