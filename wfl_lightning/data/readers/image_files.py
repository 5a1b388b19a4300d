"""The files of the named data sets. Each reader returns the training and test split, or None if they are absent."""

import math
import pickle
import struct
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from wfl_lightning.data.images import RawImages
from wfl_lightning.support.delimited import unpack
from wfl_lightning.support.errors import InputError, first_line

Splits = tuple[RawImages, RawImages]

# The third byte of an IDX file gives the type of its values.
_IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_ARRAY_PARTS = ("ndarray", "dtype", "_reconstruct", "_frombuffer", "scalar")
_MAX_IDX_MEGABYTES = 1024  # the largest, of EMNIST, has 522


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is truncated or damaged ({cause}). Delete it, or replace it with a whole copy.")


def _as_pixels(values: np.ndarray, path: Path) -> NDArray[np.uint8]:
    """Return the values as bytes, or refuse them. A plain cast would turn 0.5 or 300 into nonsense."""
    if values.dtype != np.uint8 and not ((values >= 0) & (values <= 255) & (values == np.rint(values))).all():
        raise InputError(f"The pixels in {path} are not whole numbers from 0 to 255. Load them in a Dataset of yours.")
    return np.array(values, dtype=np.uint8, order="C")


def _find_idx_file(folder: Path, stem: str, rank: int) -> Path | None:
    names = [f"{stem}{mark}idx{rank}-ubyte{end}" for end in ("", ".gz") for mark in "-."]
    # Some unpackers put each file in a folder of its own name.
    paths = [*(folder / name for name in names), *(folder / outer / name for outer in names for name in names)]
    return next((path for path in paths if path.is_file()), None)


def read_idx_folder(folder: Path, prefixes: tuple[str, str] = ("train", "t10k")) -> Splits | None:
    """Read MNIST's four IDX files, packed or not, without writing anything."""
    splits = []
    for split in prefixes:
        images, names = _find_idx_file(folder, f"{split}-images", 3), _find_idx_file(folder, f"{split}-labels", 1)
        if images is None or names is None:
            return None
        pixels, labels = _as_pixels(_read_idx(images, rank=3), images), _read_idx(names, rank=1)
        if len(pixels) != len(labels):
            raise _damaged(names, f"{len(labels)} labels for {len(pixels)} images")
        splits.append(RawImages(pixels[..., None], labels.astype(np.int64)))
    return splits[0], splits[1]


def read_emnist(split: str, folder: Path) -> Splits | None:
    """EMNIST stores its images transposed, and numbers the classes of `letters` from 1. Both are undone."""
    found = read_idx_folder(folder, (f"emnist-{split}-train", f"emnist-{split}-test"))
    if found is None:
        return None
    first_label = 1 if split == "letters" else 0
    train, test = (RawImages(pixels.swapaxes(1, 2).copy(), labels - first_label) for pixels, labels in found)
    return train, test


def _read_idx(path: Path, rank: int) -> np.ndarray:
    try:
        content = unpack(path.read_bytes(), path, _MAX_IDX_MEGABYTES)
        magic, *shape = struct.unpack_from(f">{rank + 1}I", content)
    except (OSError, struct.error) as error:
        raise _damaged(path, first_line(error)) from error
    type_code, stated_rank = divmod(magic, 256)
    values = memoryview(content)[4 * (rank + 1) :]
    dtype = np.dtype(_IDX_TYPES.get(type_code, "u1"))
    if type_code not in _IDX_TYPES or stated_rank != rank or len(values) != math.prod(shape) * dtype.itemsize:
        raise _damaged(path, f"its header does not describe its {len(values)} bytes")
    return np.frombuffer(values, dtype).reshape(shape)


class _ArrayUnpickler(pickle.Unpickler):
    """Loads arrays only, since a full pickle could run code."""

    def find_class(self, module: str, name: str) -> Any:
        is_array = module.split(".")[0] == "numpy" and name in _ARRAY_PARTS
        if is_array or (module, name) == ("_codecs", "encode"):
            return super().find_class(module.replace("numpy.core", "numpy._core"), name)
        raise pickle.UnpicklingError(f"it holds a {module}.{name}")


def read_cifar_batches(folder: Path) -> Splits | None:
    train = [folder / f"data_batch_{number}" for number in range(1, 6)]
    test = folder / "test_batch"
    if not all(path.is_file() for path in (*train, test)):
        return None
    pixels, labels = zip(*map(_read_cifar_batch, train), strict=True)
    return RawImages(np.concatenate(pixels), np.concatenate(labels)), _read_cifar_batch(test)


def read_cifar100(folder: Path) -> Splits | None:
    train, test = folder / "train", folder / "test"
    if not (train.is_file() and test.is_file()):
        return None
    return _read_cifar_batch(train, "fine_labels"), _read_cifar_batch(test, "fine_labels")


def _read_cifar_batch(path: Path, labels_key: str = "labels") -> RawImages:
    try:
        with path.open("rb") as file:
            batch = _ArrayUnpickler(file, encoding="latin1").load()
        batch = {key.decode() if isinstance(key, bytes) else key: value for key, value in batch.items()}
        labels = np.array(batch[labels_key], dtype=np.int64).ravel()
        pixels = np.asarray(batch["data"])
        if pixels.shape != (len(labels), 32, 32, 3):  # as a copy may have it; the original has one row of planes
            pixels = pixels.reshape(len(labels), 3, 32, 32).transpose(0, 2, 3, 1)
    except Exception as error:  # a damaged pickle can raise almost anything
        raise _damaged(path, first_line(error)) from error
    return RawImages(_as_pixels(pixels, path), labels)


def read_svhn(folder: Path) -> Splits | None:
    train, test = folder / "train_32x32.mat", folder / "test_32x32.mat"
    return (_read_svhn_file(train), _read_svhn_file(test)) if train.is_file() and test.is_file() else None


def _read_svhn_file(path: Path) -> RawImages:
    try:
        content = scipy.io.loadmat(path, variable_names=("X", "y"))
        labels = content["y"].astype(np.int64).ravel() % 10  # the digit 0 is stored as 10
        pixels = content["X"]
    except NotImplementedError as error:
        raise InputError(f"{path} is in MATLAB's format 7.3. Save it with -v7, as the original is.") from error
    except Exception as error:  # a damaged file can raise almost anything
        raise _damaged(path, first_line(error)) from error
    if pixels.shape[:3] != (32, 32, 3) or pixels.size != 32 * 32 * 3 * len(labels):
        raise InputError(f"X in {path} has shape {pixels.shape}, but SVHN's would be (32, 32, 3, {len(labels)}).")
    return RawImages(_as_pixels(pixels.reshape(32, 32, 3, -1).transpose(3, 0, 1, 2), path), labels)
