"""NumPy's arrays and numbers in a checkpoint, which torch's `weights_only` does not load as they are."""

import copy
import io
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch

_KEY = "wfl_lightning.npy"


def without_numpy(tree: Any) -> Any:
    """Replace each array or NumPy number by the bytes of its .npy file. `with_numpy` undoes that."""
    if isinstance(tree, np.generic) or (type(tree) is np.ndarray and not tree.dtype.hasobject):
        np.save(file := io.BytesIO(), tree)
        return {_KEY: torch.frombuffer(file.getbuffer(), dtype=torch.uint8), "is_number": isinstance(tree, np.generic)}
    if isinstance(tree, dict) and any(isinstance(key, np.generic) for key in tree):  # such as devices' numbers
        tree = {key.item() if isinstance(key, np.generic) else key: value for key, value in tree.items()}
    return _mapped(without_numpy, tree)


def with_numpy(tree: Any) -> Any:
    if isinstance(tree, dict) and _KEY in tree:
        array = np.load(io.BytesIO(tree[_KEY].cpu().numpy().tobytes()), allow_pickle=False)
        return array[()] if tree["is_number"] else array
    return _mapped(with_numpy, tree)


def _mapped(change: Callable[[Any], Any], tree: Any) -> Any:
    if type(tree) in (list, tuple):
        return type(tree)(map(change, tree))
    if not isinstance(tree, dict):
        return tree
    changed = copy.copy(tree)  # keeps a state dict's version numbers
    for key, value in tree.items():
        changed[key] = change(value)
    return changed


def reading_plain_numpy() -> AbstractContextManager:
    """Let `weights_only` load the arrays that formats before 4 hold as they are."""
    builders: list[Any] = [value.__reduce__()[0] for value in (np.zeros(1), np.float64(0))]
    types = [getattr(np.dtypes, name) for name in np.dtypes.__all__ if name != "ObjectDType"]
    return torch.serialization.safe_globals([np.ndarray, np.dtype, *builders, *types])
