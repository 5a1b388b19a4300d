"""Readers for image data on disk. Each returns the training and test split, or None if its files are absent."""

import gzip
import math
import pickle
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray
from PIL import Image, ImageOps

from wfl_lightning.data.images import RawImages
from wfl_lightning.support.errors import InputError, first_line

Splits = tuple[RawImages, RawImages]

_IMAGE_SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is truncated or damaged ({cause}). Delete it, or replace it with a whole copy.")


def read_idx_folder(folder: Path, prefixes: tuple[str, str] = ("train", "t10k")) -> Splits | None:
    """Read MNIST's four IDX files, packed or not, without writing anything."""
    splits = []
    for split in prefixes:
        paths = []
        for kind, rank in (("images", 3), ("labels", 1)):
            names = [f"{split}-{kind}{mark}idx{rank}-ubyte{end}" for end in ("", ".gz") for mark in "-."]
            paths += [folder / name for name in names if (folder / name).is_file()][:1]
        if len(paths) < 2:
            return None
        pixels, labels = _read_idx(paths[0], rank=3), _read_idx(paths[1], rank=1)
        if len(pixels) != len(labels):
            raise _damaged(paths[1], f"{len(labels)} labels for {len(pixels)} images")
        splits.append(RawImages(pixels[..., None], labels.astype(np.int64)))
    return splits[0], splits[1]


def read_emnist(split: str, folder: Path) -> Splits | None:
    """EMNIST stores its images transposed, and numbers the classes of `letters` from 1. Both are undone."""
    found = read_idx_folder(folder, (f"emnist-{split}-train", f"emnist-{split}-test"))
    if found is None:
        return None
    train, test = (RawImages(pixels.swapaxes(1, 2).copy(), labels - (split == "letters")) for pixels, labels in found)
    return train, test


def _read_idx(path: Path, rank: int) -> NDArray[np.uint8]:
    try:
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        magic, *shape = struct.unpack_from(f">{rank + 1}I", content)
    except (OSError, EOFError, zlib.error, struct.error) as error:
        raise _damaged(path, first_line(error)) from error
    values = np.frombuffer(content, dtype=np.uint8, offset=4 * (rank + 1))
    if magic != 0x800 + rank or values.size != math.prod(shape):
        raise _damaged(path, f"its header does not describe its {values.size} bytes")
    return values.reshape(shape).copy()


class _ArrayUnpickler(pickle.Unpickler):
    """Loads arrays only, since a full pickle could run code."""

    def find_class(self, module: str, name: str) -> Any:
        is_array = module.split(".")[0] == "numpy" and name in (
            "ndarray",
            "dtype",
            "_reconstruct",
            "_frombuffer",
        )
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
        labels = np.array(batch[labels_key], dtype=np.int64)
        pixels = np.asarray(batch["data"], dtype=np.uint8).reshape(len(labels), 3, 32, 32)
    except Exception as error:  # a damaged pickle can raise almost anything
        raise _damaged(path, first_line(error)) from error
    return RawImages(pixels.transpose(0, 2, 3, 1).copy(), labels)


def read_svhn(folder: Path) -> Splits | None:
    train, test = folder / "train_32x32.mat", folder / "test_32x32.mat"
    return (_read_svhn_file(train), _read_svhn_file(test)) if train.is_file() and test.is_file() else None


def _read_svhn_file(path: Path) -> RawImages:
    try:
        content = scipy.io.loadmat(path)
        labels = content["y"].astype(np.int64).ravel() % 10  # the digit 0 is stored as 10
        pixels = content["X"].astype(np.uint8, copy=False).reshape(32, 32, 3, len(labels))
    except Exception as error:  # a damaged file can raise almost anything
        raise _damaged(path, first_line(error)) from error
    return RawImages(pixels.transpose(3, 0, 1, 2).copy(), labels)


def _visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__")))


def _images_by_class(folder: Path) -> dict[str, list[Path]]:
    found = {
        child.name: [path for path in _visible(child) if path.suffix.lower() in _IMAGE_SUFFIXES and path.is_file()]
        for child in _visible(folder)
        if child.is_dir()
    }
    if not any(found.values()):
        raise InputError(f"{folder} holds no images in <class>/ folders.")
    return {name: paths for name, paths in found.items() if paths}


def _read_image(path: Path) -> NDArray[np.uint8]:
    """Return (height, width, 1) for a grey image and (height, width, 3) for any other."""
    try:
        with Image.open(path) as image:
            ImageOps.exif_transpose(image, in_place=True)
            if image.mode.startswith("I"):  # 16 bits deep; `convert` would clip it to white
                return (np.asarray(image) >> 8).astype(np.uint8)[..., None]
            return np.atleast_3d(np.asarray(image.convert("L" if image.mode in ("1", "L", "LA") else "RGB")))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise _damaged(path, first_line(error)) from error


def read_image_folders(folder: Path) -> Splits | None:
    """Read train/<class>/ and test/<class>/. Classes are numbered in the order of their names."""
    if not (folder / "train").is_dir():
        return None
    test_folder = next((folder / name for name in ("test", "val") if (folder / name).is_dir()), None)
    if test_folder is None:
        raise InputError(f"{folder} has a train/ folder but no test/ or val/ folder beside it.")
    train, test = _images_by_class(folder / "train"), _images_by_class(test_folder)
    if unknown := sorted(test.keys() - train.keys()):
        raise InputError(f"{test_folder} has classes that train/ lacks: {', '.join(unknown)}.")
    numbers = {name: number for number, name in enumerate(train)}
    samples = [(path, numbers[name]) for split in (train, test) for name, paths in split.items() for path in paths]
    images: list[NDArray[np.uint8]] = []
    for path, _ in samples:
        images.append(_read_image(path))
        if images[-1].shape[:2] != images[0].shape[:2]:
            raise InputError(
                f"{path} has size {images[-1].shape[:2]}, but {samples[0][0]} has {images[0].shape[:2]}. "
                "Resize the images, or pass a torchvision ImageFolder with a transform as data.dataset."
            )
    # Grey images saved in a colour mode still count as grey.
    channels = 3 if any((image != image[..., :1]).any() for image in images) else 1
    pixels = np.stack([np.broadcast_to(image[..., :channels], (*image.shape[:2], channels)) for image in images])
    labels = np.array([label for _, label in samples], dtype=np.int64)
    count = sum(map(len, train.values()))
    return RawImages(pixels[:count], labels[:count]), RawImages(pixels[count:], labels[count:])
