"""NumPy's .npz files, with arrays named as Keras, MedMNIST and most people name them."""

import re
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

from wfl_lightning.data.raw import RawData, Table
from wfl_lightning.data.readers.tables import read_table
from wfl_lightning.data.rows import SPLIT_NAMES, TARGET_KEYS
from wfl_lightning.data.settings import Request
from wfl_lightning.support.errors import InputError, first_line
from wfl_lightning.support.machine import usable_memory

_INPUT_KEYS = ("x", "inputs", "input", "images", "image", "features", "data", "arr_0")
_SPLIT = "|".join(sorted(SPLIT_NAMES, key=len, reverse=True))


def read_npz(path: Path, request: Request) -> dict[str, RawData | Table]:
    """Return the data of each split. An array's name may begin or end with its split, as in x_train or test_labels."""
    arrays = _load(path)
    request.used |= {"label", "reading.ignore"}
    keys: dict[str, dict[str, str]] = {}
    for key, array in arrays.items():
        split, field = _split_and_field(key)
        if ignored := [name for name in request.reading.ignore or () if name.lower() in (key.lower(), field)]:
            request.ignored.update(ignored)
        elif not array.ndim:
            request.account.leave_out(f"the array {key} of {path}", "It is a single value.", expected=True)
        elif (rival := keys.setdefault(split, {}).setdefault(field, key)) != key:
            raise InputError(f"{path}: {rival} and {key} are both the {split} split's {field}. Keep one.")
    if "train" not in keys:  # a file of test data
        if len(keys) > 1:
            raise InputError(f"{path} holds the splits {' and '.join(keys)}, but none to train on.")
        keys = {"train": next(iter(keys.values()), {})}
    return {
        split: _as_data({field: arrays[key] for field, key in own.items()}, f"{path} ({split})", request)
        for split, own in keys.items()
    }


def _split_and_field(key: str) -> tuple[str, str]:
    key = key.lower()
    for pattern in (
        rf"(?P<split>{_SPLIT})(_|(?=[xy]$))(?P<field>.+)",
        rf"(?P<field>[xy]|.+(?=_))_?(?P<split>{_SPLIT})",
    ):
        if found := re.fullmatch(pattern, key):
            return SPLIT_NAMES[found["split"]], found["field"]
    return "train", key


def _load(path: Path) -> dict[str, np.ndarray]:
    try:
        with path.open("rb") as file:
            archive = np.lib.npyio.NpzFile(file, allow_pickle=False)
            size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
            members = dict(archive) if size <= usable_memory() else None
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"Cannot read {path} ({first_line(error)}). It must hold arrays of numbers or of text. Arrays of objects "
            "are not loaded, since they could run code."
        ) from error
    if members is None:
        raise InputError(f"{path} unpacks to {size // 2**20} MB, which do not fit in memory.")
    return {key: np.asarray(member) for key, member in members.items()}  # a member that is no array comes as bytes


def _as_data(arrays: dict[str, np.ndarray], name: str, request: Request) -> RawData | Table:
    listed = ", ".join(arrays) or "none"
    stated = request.label_names
    wanted = [_split_and_field(key)[1] for key in stated] or [*TARGET_KEYS, "arr_1"]
    label = next((key for key in wanted if key in arrays), None)
    if label is None:
        raise InputError(f"Say with data.label which array of {name} holds the labels. Its arrays are: {listed}.")
    by = _split_and_field(request.by)[1] if isinstance(request.by, str) else None
    others = [key for key in arrays if key not in (label, by)]
    inputs = [key for key in _INPUT_KEYS if key in others] or others
    are_columns = {array.shape for array in arrays.values()} == {arrays[label].shape[:1]} and "arr_2" not in arrays
    if are_columns and (len(inputs) > 1 or len(stated) > 1):
        return read_table(pd.DataFrame({key: _native(array) for key, array in arrays.items()}), name, request)
    if len(stated) > 1:
        raise InputError(f"data.label lists several arrays, but {name} is no table of one array for each column.")
    if len(inputs) != 1 or "arr_2" in arrays:
        raise InputError(f"Cannot tell which array of {name} holds the inputs. Name it x. Its arrays are: {listed}.")
    x, y, users = arrays[inputs[0]], arrays[label], arrays.get(by or "")
    for key in (inputs[0], label, by):
        if key in arrays and arrays[key].shape[:1] != x.shape[:1]:
            raise InputError(f"{name}: {inputs[0]} has shape {x.shape}, but {key} has {arrays[key].shape}.")
    if x.dtype.kind not in "biufc":
        raise InputError(f"{name}: the inputs in {inputs[0]} are not numbers.")
    if y.dtype.kind not in "biufcSU":
        raise InputError(f"{name}: the labels in {label} are neither numbers nor names.")
    for key in others:
        if key != inputs[0]:
            why = (
                f"The inputs are {inputs[0]} and the labels {label}. If that is right, list it in data.reading.ignore."
            )
            request.account.leave_out(f"the array {key} of {name}", why, expected=len(arrays[key]) != len(x))
    request.account.read[name] = len(x)
    x, y = _native(x), _native(y[:, 0] if y.shape[1:] == (1,) else y)
    if request.label_is_a_list and y.dtype.kind != "U":
        y = y.reshape(len(y), -1).astype(np.float32)
    if (pixels := _as_pixels(x)) is not None:
        return RawData(name, pixels, y, users, are_images=True)
    x = x[:, None] if x.ndim == 1 else x
    if x.dtype == np.uint8:  # rows of pixels; other whole numbers may be tokens
        return RawData(name, x.astype(np.float32) / 255, y, users, stored_as="bytes")
    return RawData(name, x, y, users)


def _native(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "S":
        return np.char.decode(array, errors="replace")
    return np.ascontiguousarray(array, array.dtype.newbyteorder("="))


def _as_pixels(x: np.ndarray) -> np.ndarray | None:
    """Return images with their channels last, or None if `x` holds no images.

    Bytes with a height and a width are images, with their channels first, last or absent.
    """
    if x.dtype != np.uint8:
        return None
    if x.ndim == 3:
        return x[..., None]
    if x.ndim == 4 and x.shape[3] in (1, 3):
        return x
    if x.ndim == 4 and x.shape[1] in (1, 3):
        return np.ascontiguousarray(x.transpose(0, 2, 3, 1))
    return None
