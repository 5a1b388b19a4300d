"""Telling one data set from a collection with one for each device."""

import itertools
from collections.abc import Iterator, Mapping, ValuesView
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from wfl_lightning.data.containers import as_dataset, is_array_pair, is_dict_of_arrays, is_indexed, shape_of
from wfl_lightning.data.raw import Account
from wfl_lightning.data.readers.paths import is_data_file
from wfl_lightning.data.rows import SPLIT_NAMES, split
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.support.streams import seeded_globals

USUAL_DEVICES = 20


class Clues(NamedTuple):
    """The settings that tell whether a list of pairs of arrays holds samples or devices."""

    devices: int | None
    is_divided: bool
    has_collate_fn: bool
    test: Any


def unpacked(given: Any) -> Any:
    """Call a function, and list what can be gone through only once. Data sets stay as they are."""
    if isinstance(given, type):
        raise InputError(f"{given.__name__} is a class. Give the data set itself, as in {given.__name__}(...).")
    if callable(given) and not is_indexed(given):
        given = given()
        if given is None:
            raise InputError("The function that should supply the data returned None.")
    if isinstance(given, DataFrameGroupBy):
        keys = given.keys if isinstance(given.keys, list) else [given.keys]
        columns = [key for key in keys if isinstance(key, str)]
        return {name: group.drop(columns=columns, errors="ignore") for name, group in given}
    if isinstance(given, ValuesView) or (isinstance(given, np.ndarray) and given.dtype == object):
        return list(given)
    if isinstance(given, Iterator) and not isinstance(given, Dataset):
        first = list(itertools.islice(given, 1))
        # Only an iterator of devices is listed, since one of samples may have no end.
        if all(_is_dataset(item) or _field_shapes(item) for item in first):
            return [*first, *given]
    return given


def named_splits(given: Any, account: Account | None = None) -> dict[str, Any]:
    """Read {"train": ..., "test": ...} and (the devices' data sets, the test set). Anything else is training data."""
    if isinstance(given, tuple) and len(given) == 2 and not is_array_pair(given):
        train, test = given
        if _lists_devices(train) and not _lists_devices(test) and (_is_dataset(test) or is_array_pair(test)):
            return {"train": train, "test": test}
    if isinstance(given, Dataset) or not isinstance(given, Mapping):
        return {"train": given}
    names = {key: SPLIT_NAMES.get(str(key).lower(), key) for key in given}
    if "train" not in names.values():
        return {"train": given}
    keys: dict[str, Any] = {}
    for key, name in names.items():
        if name not in (*SPLIT_NAMES, "held_out"):
            if account is not None:
                account.leave_out(f"the split {key}", "Only train, test, validation and held_out are used.")
        elif keys.setdefault(name, key) != key:
            raise InputError(f"The splits {keys[name]} and {key} of data.dataset could each be its {name} split.")
    return {name: unpacked(given[key]) for name, key in keys.items()}


def device_datasets(given: Any, clues: Clues | None) -> dict[Any, Any] | None:
    """Return each device's data by its key or its position, or None if this is one data set.

    Without `clues`, a list of pairs of arrays holds samples.
    """
    entries = entries_of(given)
    if entries is None:
        return None
    items = list(entries.values())
    first = next(iter(items), None)
    if isinstance(first, str | Path) and (clues is None or clues.has_collate_fn):
        return None  # the collate_fn loads each sample's file
    if not items or _is_dataset(first):
        return entries
    if isinstance(given, Mapping) and list(entries) != list(range(len(entries))):
        return entries
    if isinstance(first, tuple | list) and first and all(isinstance(own, Dataset | DataLoader) for own in first):
        raise InputError(
            "data.dataset lists several data sets for each device. Give the training sets as data.dataset, and the "
            "devices' own test sets as data.reserve.held_out."
        )
    if clues is None:
        return None
    return entries if _are_lists_of_objects(items, clues) or _arrays_are_devices(items, clues) else None


def check_is_one_dataset(given: Any, devices: Any = None) -> None:
    """Refuse a test or validation set that comes by device, as the training data of `devices` do."""
    is_list = bool(device_datasets(given, None))
    if devices is not None and _lists_devices(given):
        is_list = is_list or _axes_of_first_entry(given) - 1 == _axes_of_an_input(_first_entry(devices))
    if is_list:
        raise InputError(
            "The global model has one test set, not a list of them. Join them with ConcatDataset, or give the "
            "devices' own as data.reserve.held_out."
        )


def entries_of(given: Any) -> dict[Any, Any] | None:
    """The entries of a list, a tuple or a dict, unless it is one data set in arrays. Numbered keys are put in order."""
    if isinstance(given, Dataset) or is_array_pair(given) or is_dict_of_arrays(given):
        return None
    if isinstance(given, Mapping):
        is_numbered = all(isinstance(key, Integral) for key in given)
        return {key: given[key] for key in sorted(given)} if is_numbered else dict(given)
    return dict(enumerate(given)) if isinstance(given, list | tuple) else None


def _lists_devices(given: Any) -> bool:
    return _is_dataset(_first_entry(given)) or _axes_of_first_entry(given) > 1


def _first_entry(given: Any) -> Any:
    return next(iter((entries_of(given) or {}).values()), None)


def _axes_of_first_entry(given: Any) -> int:
    shapes = _field_shapes(_first_entry(given))
    return len(shapes[0]) if shapes else 0


def _is_dataset(item: Any) -> bool:
    """Whether this can only be a data set, and not a sample."""
    if isinstance(item, Dataset | DataLoader | pd.DataFrame):
        return True
    if isinstance(item, str | Path):
        return is_data_file(Path(item)) and Path(item).suffix.lower() != ".txt"
    if isinstance(item, list | tuple):
        if isinstance(item, tuple) and len(item) == 2:
            return isinstance(item[0], pd.DataFrame)
        return all(isinstance(row, tuple | Mapping) or _is_listed_pair(row) for row in item[:2])
    # A graph has a length and named fields, but is one sample.
    return is_indexed(item) and not (isinstance(item, Tensor | np.ndarray | bytes) or hasattr(item, "keys"))


def _is_listed_pair(row: Any) -> bool:
    return isinstance(row, list) and len(row) == 2 and hasattr(row[0], "__len__")


def _are_lists_of_objects(items: list[Any], clues: Clues) -> bool:
    """Whether each item is a list of samples that are objects, such as graphs, and not one sample made of several."""

    def is_an_object(sample: Any) -> bool:
        return shape_of(sample) is None and not isinstance(sample, list | tuple | bytes | Mapping | None)

    if not all(isinstance(item, list | tuple) and all(map(is_an_object, item)) for item in items):
        return False
    if len(set(map(len, items))) == 1 and len(items[0]) <= 3:  # such as pairs or triplets of graphs
        return clues.devices == len(items)
    return clues.devices in (None, len(items)) and not clues.is_divided


def _field_shapes(item: Any) -> list[tuple[int, ...]] | None:
    """If this is a pair or a dict of arrays of one length, their shapes, with the inputs' first."""
    if isinstance(item, Mapping):
        shapes = sorted((shape_of(value) or () for value in item.values()), key=len, reverse=True)
    elif isinstance(item, tuple | list) and len(item) == 2:
        shapes = [shape_of(value) or () for value in item]
    else:
        return None
    return shapes if len(shapes) > 1 and all(shapes) and len({shape[0] for shape in shapes}) == 1 else None


def _arrays_are_devices(items: list[Any], clues: Clues) -> bool:
    """Whether each item is one device's data, and not one sample.

    (X, y) of one length can be either: a device's data, or a sequence with a target for each step.
    """
    if not all(map(_field_shapes, items)):
        return False
    shapes = [(_field_shapes(item) or [()])[0] for item in items]
    axes = len(shapes[0])
    # A test set with one entry for each item may itself come by device, so it tells nothing.
    test_axes = None if len(entries_of(clues.test) or ()) == len(items) else _axes_of_an_input(clues.test)
    if test_axes in (axes, axes - 1):
        return test_axes == axes - 1
    if clues.devices is None and not clues.is_divided and len(items) < USUAL_DEVICES:
        return True  # as samples, they would be too few
    is_vector_or_image = axes == 1 or (axes == 3 and shapes[0][0] in (1, 3, 4))
    like_samples = is_vector_or_image and (clues.has_collate_fn or len(set(shapes)) == 1)
    if clues.devices == len(items) and not clues.is_divided:
        if not like_samples:
            return True
        are_devices = False
    elif like_samples or (clues.has_collate_fn and clues.devices is not None):
        return False
    else:
        are_devices = clues.devices is None and not clues.is_divided and not clues.has_collate_fn
    warn(
        f"data.dataset lists {len(items)} entries with inputs such as {shapes[0]}. Each could be one sample or one "
        f"device's data, and is read as {'a device' if are_devices else 'a sample'}. To say which, give a list of "
        "TensorDatasets for devices, or Subset(samples, range(len(samples))) for samples."
    )
    return are_devices


def _axes_of_an_input(data: Any) -> int | None:
    """The number of axes of one input in a data set, where that is plain to see."""
    if data is None or isinstance(data, str | Path | pd.DataFrame):
        return None
    try:
        with seeded_globals(np.random.default_rng(0)):
            inputs = split(as_dataset(data.dataset if isinstance(data, DataLoader) else data)[0])[0]
    except (InputError, LookupError):  # it is refused when it is read
        return None
    values = inputs.values() if isinstance(inputs, Mapping) else [inputs]
    return max((len(shape) for shape in map(shape_of, values) if shape is not None), default=None)
