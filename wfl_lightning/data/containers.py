"""Recognising what a user gives as data: one data set, one for each device, or something that is neither."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

from wfl_lightning.support.errors import InputError


def as_dataset(given: Any) -> Any:
    """Return something with len() and indexing by position."""
    if _is_array_pair(given):
        return TensorDataset(*(part if isinstance(part, Tensor) else torch.tensor(part.copy()) for part in given))
    if isinstance(given, pd.DataFrame | pd.Series):
        advice = "Put a DataFrame's inputs and targets in a TensorDataset."
    elif isinstance(given, DataLoader):
        advice = "Give its .dataset; devices draw their own batches."
    elif isinstance(given, Mapping) and 0 not in given:
        advice = "Give one of its values, or a list of them with one for each device."
    elif isinstance(given, IterableDataset) or not _is_indexed(given):
        advice = "It needs len() and indexing; list(...) gives it both."
    else:
        return given
    raise InputError(f"{type(given).__name__} is not a map-style data set. {advice}")


def lists_datasets(given: Any) -> bool:
    """Whether this holds data sets, as against samples."""
    if not isinstance(given, list | tuple) or _is_array_pair(given):
        return False
    return not given or _is_dataset(given[0])


def _is_indexed(given: Any) -> bool:
    return hasattr(given, "__len__") and hasattr(given, "__getitem__")


def _is_array_pair(given: Any) -> bool:
    if not (isinstance(given, list | tuple) and len(given) == 2):
        return False
    numeric = all(
        (isinstance(part, Tensor) or (isinstance(part, np.ndarray) and part.dtype.kind in "biufc")) and part.ndim
        for part in given
    )
    return numeric and len(given[0]) == len(given[1])


def _is_dataset(item: Any) -> bool:
    if isinstance(item, Dataset | DataLoader):
        return True
    if isinstance(item, list | tuple):
        if isinstance(item, tuple) and len(item) == 2:
            return False
        return all(isinstance(row, tuple | Mapping) or _is_listed_pair(row) for row in item[:2])
    # A graph has a length and named fields, but is one sample.
    is_sample = isinstance(item, Tensor | np.ndarray | str | bytes) or hasattr(item, "keys")
    return isinstance(item, pd.DataFrame) or (_is_indexed(item) and not is_sample)


def _is_listed_pair(row: Any) -> bool:
    return isinstance(row, list) and len(row) == 2 and hasattr(row[0], "__len__")
