"""From whatever a user gives as one data set to a Shard."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.utils.data import DataLoader, Subset, default_collate

from wfl_lightning.data.batches import Collate, Shard
from wfl_lightning.data.containers import (
    as_dataset,
    check_inner_subsets,
    is_array_pair,
    is_dict_of_arrays,
    loaded_samples,
    shape_of,
    subset_positions,
)
from wfl_lightning.data.raw import RawData
from wfl_lightning.data.readers.hugging_face import is_hugging_face, read_hugging_face
from wfl_lightning.data.readers.paths import read_path
from wfl_lightning.data.readers.tables import read_table
from wfl_lightning.data.rows import Fields
from wfl_lightning.data.settings import Request
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.support.files import user_path
from wfl_lightning.support.rules import Correction
from wfl_lightning.support.streams import seeded_globals


class Sources:
    """Reads the data sets of one federation. One that several Subsets share is read once."""

    def __init__(self, request: Request, collate_fn: Collate | None) -> None:
        self._request, self._collate_fn = request, collate_fn
        self._read: dict[int, tuple[Any, Any]] = {}  # with what was given, so that nothing else can take its id
        self._columns: list[Any] | None = None
        self._has_met_a_loader = False

    def shard(self, given: Any, name: str) -> Shard:
        """Read any supported form of data as a Shard. `name` is what messages call it."""
        if isinstance(given, DataLoader):
            return self._from_loader(given, name)
        if type(given) is Subset:
            whole = self.shard(given.dataset, name)
            if not Correction.MASKED_SUBSETS.holds_under(self._request.rules):
                return whole.take(torch.as_tensor(given.indices).long().numpy(force=True))
            return whole.take(subset_positions(given.indices, len(whole)))
        if id(given) not in self._read:
            self._read[id(given)] = given, self._with_label(self._dataset(given, name))
        return Shard.whole(self._read[id(given)][1], self._collate_fn)

    def _from_loader(self, loader: DataLoader, name: str) -> Shard:
        shard = self.shard(loaded_samples(loader), name)
        if not self._has_met_a_loader:
            warn("Of a DataLoader, only the samples and the collate_fn are used. model.local sets the batches.")
        self._has_met_a_loader = True
        if loader.collate_fn is default_collate:
            return shard
        if self._collate_fn not in (None, loader.collate_fn):
            raise InputError(f"{name} is a DataLoader with a collate_fn, and data.collate_fn is another. Give one.")
        return replace(shard, collate_fn=loader.collate_fn)

    def _dataset(self, given: Any, name: str) -> Any:
        request = self._request
        if isinstance(given, str | Path):
            splits = read_path(user_path(given), request)
            if len(splits) > 1:
                raise InputError(f"{name} must be one data set, but {given} holds the splits {', '.join(splits)}.")
            return next(iter(splits.values()))
        if isinstance(given, pd.DataFrame):
            return read_table(given, f"the DataFrame in {name}", request)
        if is_hugging_face(given):
            return read_hugging_face(given, name, request, from_disk=False)
        if is_dict_of_arrays(given) and request.label is not None:
            shapes = {shape_of(column) or () for column in given.values()}
            if len(shapes) == 1 and len(shapes.pop()) == 1:
                return read_table(pd.DataFrame({key: np.asarray(own) for key, own in given.items()}), name, request)
        if is_array_pair(given) and isinstance(given[0], pd.DataFrame):
            self._check_columns(list(given[0].columns), name)
        if Correction.MASKED_SUBSETS.holds_under(request.rules):
            check_inner_subsets(given)
        return as_dataset(given)

    def _check_columns(self, columns: list[Any], name: str) -> None:
        """Refuse a DataFrame whose columns differ from the others'. In (inputs, targets), columns go by position."""
        self._columns = self._columns or columns
        if columns != self._columns:
            raise InputError(f"The inputs in {name} have the columns {columns}, but others have {self._columns}.")

    def _with_label(self, dataset: Any) -> Any:
        label = self._request.label
        if label is None or isinstance(dataset, RawData) or not len(dataset):
            return dataset
        with seeded_globals(np.random.default_rng(0)):
            sample = dataset[0]
        if not isinstance(sample, Mapping):
            return dataset
        if not isinstance(label, str) or label not in sample:
            raise InputError(f"data.label is {label!r}, but a sample has the keys {', '.join(map(str, sample))}.")
        self._request.used.add("label")
        return Fields(dataset, label=label)
