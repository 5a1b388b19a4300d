"""Turning the data sets that a user gives into Shards. Types and classes are decided once, over all of them."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.utils.data import DataLoader, Subset, default_collate

from wfl_lightning.data.batches import Collate, Shard
from wfl_lightning.data.classes import NO_LABEL, Classes, decide_classes
from wfl_lightning.data.columns import GAPS, as_text, type_tables
from wfl_lightning.data.containers import (
    as_dataset,
    check_inner_subsets,
    is_array_pair,
    is_dict_of_arrays,
    loaded_samples,
    shape_of,
    subset_positions,
)
from wfl_lightning.data.raw import FileShards, RawData, Table
from wfl_lightning.data.readers.hugging_face import is_hugging_face, lacks_labels, read_hugging_face
from wfl_lightning.data.readers.paths import read_path
from wfl_lightning.data.readers.tables import read_table
from wfl_lightning.data.rows import Fields
from wfl_lightning.data.settings import Request
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.support.files import user_path
from wfl_lightning.support.rules import Correction
from wfl_lightning.support.streams import seeded_globals

Groups = dict[str, dict[Any, Shard]]
"""Under "train", "test", "validation" and "held_out": a shard for each device, or else a single one."""


class ShardReader:
    """Reads the data sets of one federation. One that several Subsets share is read once."""

    def __init__(self, request: Request, collate_fn: Collate | None) -> None:
        self._request, self._collate_fn = request, collate_fn
        self._read: dict[int, tuple[Any, Any]] = {}  # holds what was given too, so that its id is not reused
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

    def withholds_labels(self, given: Any, name: str) -> bool:
        """Whether a file, a table or a Hugging Face data set has no label for any sample."""
        if not (isinstance(given, Table | RawData | FileShards | pd.DataFrame | Path | str) or is_hugging_face(given)):
            return False
        dataset = self.shard(given, name).dataset
        if parts := _parts_of(dataset):
            return all(map(_has_no_labels, parts))
        return is_hugging_face(given) and lacks_labels(given, self._request)

    def typed(self, groups: Groups, keep_signs: bool) -> tuple[Groups, Classes]:
        """Decide what the columns hold and what the classes are, once for all that the package has read."""
        read = {id(shard.dataset): shard.dataset for group in groups.values() for shard in group.values()}
        tables = [part for dataset in read.values() for part in _parts_of(dataset) if isinstance(part, Table)]
        of_table = dict(zip(tables, type_tables(tables, self._request), strict=True)) if tables else {}
        parts = {
            key: [of_table[part] if isinstance(part, Table) else part for part in _parts_of(dataset)]
            for key, dataset in read.items()
        }
        everything = [part for own in parts.values() for part in own]
        _make_alike(everything)
        classes = decide_classes(everything, keep_signs)
        joined = {key: _joined(read[key].name, own) if own else read[key] for key, own in parts.items()}
        return {
            role: {key: replace(shard, dataset=joined[id(shard.dataset)]) for key, shard in group.items()}
            for role, group in groups.items()
        }, classes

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
        if _parts_of(given):
            return given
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
        if label is None or _parts_of(dataset) or not len(dataset):
            return dataset
        with seeded_globals(np.random.default_rng(0)):
            sample = dataset[0]
        if not isinstance(sample, Mapping):
            return dataset
        if not isinstance(label, str) or label not in sample:
            raise InputError(f"data.label is {label!r}, but a sample has the keys {', '.join(map(str, sample))}.")
        self._request.used.add("label")
        return Fields(dataset, label=label)


def _parts_of(dataset: Any) -> list[Table | RawData]:
    """What a reader made of each file. A data set of the user's has no parts."""
    if isinstance(dataset, FileShards):
        return dataset.parts
    return [dataset] if isinstance(dataset, Table | RawData) else []


def _has_no_labels(part: Table | RawData) -> bool:
    if isinstance(part, RawData):
        return part.labels.dtype.kind in "if" and bool(((part.labels == NO_LABEL) | np.isnan(part.labels)).all())
    marks = {*GAPS - {"none"}, str(NO_LABEL), str(float(NO_LABEL))}  # 'none' may well be a class
    return all(as_text(column).dropna().str.lower().isin(marks).all() for _, column in part.labels.items())


def _make_alike(parts: list[RawData]) -> None:
    """Give JSON's numbers one type in all files, and refuse inputs that differ in any other way."""

    def describe(part: RawData) -> str:
        if isinstance(part.inputs, pd.DataFrame):
            return f"the columns {', '.join(sorted(part.inputs.columns))}"
        kind = "images" if part.are_images else "bytes" if part.stored_as == "bytes" else "inputs"
        return f"{kind} of shape {part.inputs.shape[1:]}"

    for part in parts:
        if describe(part) != describe(parts[0]):
            raise InputError(f"{parts[0].name} has {describe(parts[0])}, but {part.name} has {describe(part)}.")
    real = [part for part in parts if isinstance(part.inputs, np.ndarray) and part.inputs.dtype.kind in "fc"]
    for part in real:
        if not np.isfinite(part.inputs).all():
            sample = np.argwhere(~np.isfinite(part.inputs))[0][0]
            raise InputError(f"{part.name}: the input of sample {sample} holds a number that is not finite.")
    for part in parts:
        if real and part.stored_as == "json":
            part.inputs = part.inputs.astype(np.float32, copy=False)


def _joined(name: str, shards: list[RawData]) -> RawData:
    first = shards[0]
    if len(shards) == 1:
        return first
    users = [shard.users for shard in shards if shard.users is not None]
    if 0 < len(users) < len(shards):
        lacking = next(shard for shard in shards if shard.users is None)
        raise InputError(f"{lacking.name} lacks the column of data.by, which the other shards have.")
    joined_users = np.concatenate(users) if users else None
    if joined_users is not None and len({isinstance(own[0], str) for own in users}) > 1:
        joined_users = joined_users.astype(str).astype(object)  # 7 in one shard is the '7' of another
    inputs = [shard.inputs for shard in shards]
    return replace(
        first,
        name=name,
        inputs=pd.concat(inputs, ignore_index=True)
        if isinstance(first.inputs, pd.DataFrame)
        else np.concatenate(inputs),
        labels=np.concatenate([shard.labels for shard in shards]),
        targets=np.concatenate([shard.targets for shard in shards]),
        users=joined_users,
    )
