"""Reading one data set, as a Shard, out of the containers that people keep it in."""

from collections.abc import Mapping, Set
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import (
    ConcatDataset,
    DataLoader,
    Dataset,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    StackDataset,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    default_collate,
)

from wfl_lightning.data.batches import Collate, Shard
from wfl_lightning.data.columns import GAPS, as_text
from wfl_lightning.data.raw import NO_LABEL, FileShards, RawData, Table, parts_of
from wfl_lightning.data.readers.paths import read_path
from wfl_lightning.data.readers.tables import is_hugging_face, lacks_labels, read_hugging_face, read_table
from wfl_lightning.data.rows import Fields
from wfl_lightning.data.settings import Request
from wfl_lightning.support.errors import InputError, first_line, warn
from wfl_lightning.support.files import user_path
from wfl_lightning.support.rules import Correction
from wfl_lightning.support.streams import seeded_globals

_ARRAYS = (Tensor, np.ndarray, pd.DataFrame, pd.Series)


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
            return whole.take(_subset_positions(given.indices, len(whole)))
        if id(given) not in self._read:
            self._read[id(given)] = given, self._with_label(self._dataset(given, name))
        return Shard.whole(self._read[id(given)][1], self._collate_fn)

    def withholds_labels(self, given: Any, name: str) -> bool:
        """Whether a file, a table or a Hugging Face data set has no label for any sample."""
        if not (isinstance(given, Table | RawData | FileShards | pd.DataFrame | Path | str) or is_hugging_face(given)):
            return False
        dataset = self.shard(given, name).dataset
        if parts := parts_of(dataset):
            return all(map(_has_no_labels, parts))
        return is_hugging_face(given) and lacks_labels(given, self._request)

    def _from_loader(self, loader: DataLoader, name: str) -> Shard:
        shard = self.shard(_loaded_samples(loader), name)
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
        if parts_of(given):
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
            _check_inner_subsets(given)
        return as_dataset(given)

    def _check_columns(self, columns: list[Any], name: str) -> None:
        """Refuse a DataFrame whose columns differ from the others'. In (inputs, targets), columns go by position."""
        self._columns = self._columns or columns
        if columns != self._columns:
            raise InputError(f"The inputs in {name} have the columns {columns}, but others have {self._columns}.")

    def _with_label(self, dataset: Any) -> Any:
        label = self._request.label
        if label is None or parts_of(dataset) or not len(dataset):
            return dataset
        with seeded_globals(np.random.default_rng(0)):
            sample = dataset[0]
        if not isinstance(sample, Mapping):
            return dataset
        if not isinstance(label, str) or label not in sample:
            raise InputError(f"data.label is {label!r}, but a sample has the keys {', '.join(map(str, sample))}.")
        self._request.used.add("label")
        return Fields(dataset, label=label)


def _has_no_labels(part: Table | RawData) -> bool:
    if isinstance(part, RawData):
        return part.labels.dtype.kind in "if" and bool(((part.labels == NO_LABEL) | np.isnan(part.labels)).all())
    marks = {*GAPS - {"none"}, str(NO_LABEL), str(float(NO_LABEL))}  # 'none' may well be a class
    return all(as_text(column).dropna().str.lower().isin(marks).all() for _, column in part.labels.items())


def as_dataset(given: Any) -> Any:
    """Return something with len() and indexing by position."""
    if is_array_pair(given):
        _check_not_by_device(*given)
        _check_one_length(given)
        return TensorDataset(*map(_as_tensor, given))
    if is_dict_of_arrays(given):
        _check_one_length(given.values())
        return StackDataset(**{key: own.tolist() if isinstance(own, pd.Series) else own for key, own in given.items()})
    if isinstance(given, pd.Series):
        advice = "Give a pair (inputs, targets), or a DataFrame."
    elif isinstance(given, Mapping) and 0 not in given:
        advice = "Give one of its values, or a list of them with one for each device."
    elif isinstance(given, IterableDataset) or not is_indexed(given):
        advice = "It needs len() and indexing; list(...) gives it both."
    else:
        return given
    raise InputError(f"{type(given).__name__} is not a map-style data set. {advice}")


def is_indexed(given: Any) -> bool:
    return hasattr(given, "__len__") and hasattr(given, "__getitem__")


def shape_of(value: Any) -> tuple[int, ...] | None:
    """The shape of an array or a frame, or of a list that looks like one by its first entries. Otherwise None."""
    if isinstance(value, _ARRAYS):
        return tuple(value.shape)
    if isinstance(value, list):
        inner = shape_of(value[0]) if value else ()
        return None if inner is None else (len(value), *inner)
    return () if isinstance(value, int | float | complex | str | np.generic) else None


def is_array_pair(given: Any) -> bool:
    """Whether this is (inputs, targets), each with a row for each sample."""
    if not (isinstance(given, list | tuple) and len(given) == 2 and all(map(shape_of, given))):
        return False
    if isinstance(given[0], pd.DataFrame) and isinstance(given[1], pd.DataFrame):
        return not set(given[0].columns) & set(given[1].columns)  # or they are the tables of two devices
    if all(map(is_array_pair, given)):  # two devices, each as [inputs, targets]
        return False
    if all(isinstance(part, list) for part in given):
        # Two samples [x, y], or two lists of samples, are lists too. Only in a pair is each part an array.
        return isinstance(given, tuple) and not (given[1] and isinstance(given[1][0], list))
    return True


def is_dict_of_arrays(given: Any) -> bool:
    """Whether this is like {"x": inputs, "y": targets}."""
    if isinstance(given, Dataset) or not isinstance(given, Mapping) or all(map(is_array_pair, given.values())):
        return False
    return all(isinstance(key, str) and _is_column(value) for key, value in given.items())


def _is_column(value: Any) -> bool:
    if isinstance(value, list) and value and isinstance(value[0], list | Tensor | np.ndarray):
        # Not [inputs, targets], nor samples [x, y]: the entries of an array are alike.
        rows = value[0] if isinstance(value[0], list) else value
        if len({len(shape_of(row) or ()) for row in rows[:2]}) > 1:
            return False
    return bool(shape_of(value)) and not isinstance(value, pd.DataFrame)


def _check_not_by_device(inputs: Any, targets: Any) -> None:
    if not (isinstance(inputs, list) and isinstance(targets, list) and inputs):
        return
    lengths = (((shape_of(x) or ())[:1], (shape_of(y) or ())[:1]) for x, y in zip(inputs, targets, strict=False))
    if all(first and first == second for first, second in lengths):
        raise InputError(
            "In a pair of lists of arrays, each entry could be a sample or a device's data. For devices, give "
            "list(zip(inputs, targets)). For samples, stack each list into one array."
        )


def _check_one_length(parts: Any) -> None:
    if len({len(part) for part in parts}) > 1:
        lengths = " and ".join(str(len(part)) for part in parts)
        raise InputError(f"The inputs and targets of a data set need a row for each sample, but have {lengths} rows.")


def _as_tensor(part: Any) -> Tensor:
    if isinstance(part, Tensor):
        return part
    try:
        if isinstance(part, pd.DataFrame):
            return torch.from_numpy(np.array(part.to_numpy(np.float32), order="C"))
        if isinstance(part, list):
            return torch.stack(part) if part and isinstance(part[0], Tensor) else torch.from_numpy(np.array(part))
        return torch.from_numpy(np.array(part, order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"A pair (inputs, targets) must hold numbers, with samples of one shape ({first_line(error)}). For other "
            "samples, give list(zip(inputs, targets)). For text, give one DataFrame and data.label."
        ) from error


def _subset_positions(indices: Any, length: int) -> NDArray[np.int64]:
    """Return the positions that a Subset's indices mean, in a data set of this length."""
    values = _as_array(indices)
    if values.dtype == bool:
        if len(values) != length:
            raise InputError(f"A Subset's boolean mask has {len(values)} entries, but its data set has {length}.")
        return np.flatnonzero(values)
    if values.dtype.kind not in "iuf" or (values != np.rint(values)).any():
        raise InputError("A Subset's indices must be whole numbers, or a boolean mask.")
    if len(values) == length > 2 and np.isin(values, (0, 1)).all():
        raise InputError(
            "A Subset's indices are all 0 or 1, with one for each sample. If they are a mask, make it bool."
        )
    if len(strays := values[(values < -length) | (values >= length)]):
        raise InputError(f"A Subset's indices hold {strays[0]}, but its data set has {length} samples.")
    return values.astype(np.int64)


def _as_array(indices: Any) -> np.ndarray:
    if isinstance(indices, Tensor):
        indices = indices.numpy(force=True)
    elif isinstance(indices, Set):
        indices = sorted(indices)
    values = np.asarray(indices)
    if values.dtype == object:
        values = np.array(values.tolist())
    # `nonzero` and `where` add an axis.
    if not values.ndim or sum(side > 1 for side in values.shape) > 1:
        raise InputError(f"A Subset's indices must be one row of numbers, but have shape {values.shape}.")
    return values.ravel()


def _check_inner_subsets(dataset: Any) -> None:
    """Refuse a boolean mask inside another data set, where torch would take it for the indices 0 and 1."""
    inner = getattr(dataset, "datasets", ()) if isinstance(dataset, ConcatDataset | StackDataset) else ()
    if isinstance(dataset, Subset):
        if np.size(values := _as_array(dataset.indices)) and values.dtype == bool:
            raise InputError(
                "A Subset inside another data set, or of a class of your own, has a boolean mask for its indices. "
                "Give it mask.nonzero() as a flat list."
            )
        inner = [dataset.dataset]
    elif isinstance(dataset, Dataset) and not inner:
        inner = [value for value in getattr(dataset, "__dict__", {}).values() if isinstance(value, Subset)]
    parts = inner.values() if isinstance(inner, dict) else inner
    for part in parts:
        _check_inner_subsets(part)


def _loaded_samples(loader: DataLoader) -> Any:
    """Return the data set that a DataLoader goes through, or the Subset of it that its sampler picks."""
    sampler = getattr(loader.batch_sampler, "sampler", None)
    if type(sampler) is SubsetRandomSampler:
        return Subset(loader.dataset, sampler.indices)
    if isinstance(sampler, list | tuple | range | np.ndarray | Tensor):
        return Subset(loader.dataset, sampler)  # type: ignore[arg-type]
    shuffles = type(sampler) is RandomSampler and not sampler.replacement
    if (shuffles or type(sampler) is SequentialSampler) and len(sampler) == len(loader.dataset):  # type: ignore[arg-type]
        return loader.dataset
    raise InputError(
        f"Devices draw their own batches, so a DataLoader's {type(sampler or loader.batch_sampler).__name__} cannot "
        "be followed. Give its .dataset, or a Subset with the samples that the device holds."
    )
