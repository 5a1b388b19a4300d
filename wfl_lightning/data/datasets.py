"""The data sets that have names: their files, where those may lie on disk, and how to download them."""

import math
import pickle
import socket
import struct
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.io
from filelock import FileLock
from numpy.typing import NDArray

from wfl_lightning.data.images import RawImages
from wfl_lightning.data.raw import RawData
from wfl_lightning.data.readers.images import read_image_folders, split_folders
from wfl_lightning.data.settings import Request
from wfl_lightning.support.delimited import unpack
from wfl_lightning.support.errors import InputError, first_line

DatasetName = Literal[
    "mnist_sample",
    "mnist",
    "fashion_mnist",
    "cifar10",
    "cifar100",
    "svhn",
    "emnist",
    "emnist_byclass",
    "emnist_bymerge",
    "emnist_letters",
    "emnist_digits",
    "image_folder",
]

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


def _read_idx_folder(folder: Path, prefixes: tuple[str, str] = ("train", "t10k")) -> Splits | None:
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


def _read_emnist(split: str, folder: Path) -> Splits | None:
    """EMNIST stores its images transposed, and numbers the classes of `letters` from 1. Both are undone."""
    found = _read_idx_folder(folder, (f"emnist-{split}-train", f"emnist-{split}-test"))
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


def _read_files(read: Callable[[Path], RawImages], names: list[str], folder: Path) -> Splits | None:
    """The last file is the test split, and the others together are the training split."""
    if not all((folder / name).is_file() for name in names):
        return None
    *train, test = (read(folder / name) for name in names)
    return RawImages(*map(np.concatenate, zip(*train, strict=True))), test


def _read_cifar_batch(labels_key: str, path: Path) -> RawImages:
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


class _NamedData(NamedTuple):
    torchvision_name: str
    subfolders: tuple[str, ...]
    read: Callable[[Path], Splits | None]
    """Gives None for a folder that lacks the files."""
    side: int
    classes: int
    public_scale: tuple[float, float] = (0.5, 0.25)
    downloads: tuple[dict[str, Any], ...] = ({},)
    """The arguments of each call to torchvision's class."""


_MNIST_SCALE, _FASHION_SCALE = (0.1307, 0.3081), (0.2860, 0.3530)
_CIFAR_BATCHES = [*(f"data_batch_{number}" for number in range(1, 6)), "test_batch"]
_read_cifar10 = partial(_read_files, partial(_read_cifar_batch, "labels"), _CIFAR_BATCHES)
_read_cifar100 = partial(_read_files, partial(_read_cifar_batch, "fine_labels"), ["train", "test"])
_read_svhn = partial(_read_files, _read_svhn_file, ["train_32x32.mat", "test_32x32.mat"])
_SVHN_SPLITS = ({"split": "train"}, {"split": "test"})


def _emnist(split: str, classes: int) -> _NamedData:
    subfolders = ("EMNIST/raw", "EMNIST", "emnist", "gzip", "raw")
    return _NamedData(
        "EMNIST", subfolders, partial(_read_emnist, split), 28, classes, _MNIST_SCALE, ({"split": split},)
    )


_NAMED = {
    "mnist": _NamedData("MNIST", ("MNIST/raw", "MNIST", "mnist", "raw"), _read_idx_folder, 28, 10, _MNIST_SCALE),
    "fashion_mnist": _NamedData(
        "FashionMNIST", ("FashionMNIST/raw", "FashionMNIST", "raw"), _read_idx_folder, 28, 10, _FASHION_SCALE
    ),
    "cifar10": _NamedData("CIFAR10", ("cifar-10-batches-py", "cifar10", "cifar10-jpeg"), _read_cifar10, 32, 10),
    "cifar100": _NamedData("CIFAR100", ("cifar-100-python", "cifar100"), _read_cifar100, 32, 100),
    "svhn": _NamedData("SVHN", ("SVHN", "svhn"), _read_svhn, 32, 10, downloads=_SVHN_SPLITS),
    "emnist": _emnist("balanced", 47),
    "emnist_byclass": _emnist("byclass", 62),
    "emnist_bymerge": _emnist("bymerge", 47),
    "emnist_letters": _emnist("letters", 26),
    "emnist_digits": _emnist("digits", 10),
}
# Image folders do not say which data set they hold, so only these are looked for in that form.
_AS_IMAGE_FOLDERS = ("mnist", "fashion_mnist", "cifar10")
# MNIST and Fashion-MNIST share their file names, so only the content can tell them apart.
_FIRST_LABELS = {"mnist": [5, 0, 4, 1, 9, 2, 1, 3, 1, 4], "fashion_mnist": [9, 0, 0, 3, 0, 2, 7, 2, 5, 5]}
_LOCK = ".download.lock"


def read_named(name: str, root: Path, request: Request) -> dict[str, RawData]:
    """Return the splits "train" and "test", using the network only if `root` lacks them."""
    splits: dict[str, RawData] | None
    if name == "mnist_sample":
        splits = _read("mnist", Path(__file__).parent / "sample", request)
    elif name == "image_folder":
        splits = read_image_folders(root, request) if root.is_dir() else None
    else:
        try:
            splits = _find(name, root, request)
        except InputError:  # the file may be one that another run is still writing
            with ExitStack() as held:
                with suppress(OSError):  # a folder that is read-only
                    if (root / _LOCK).exists():
                        held.enter_context(FileLock(root / _LOCK))
                splits = _find(name, root, request)
        splits = splits or _download(name, root, request)
    if splits is None:
        raise InputError(f"Found no {name} data in {root}. Image folders go in train/<class>/ and test/<class>/.")
    return splits


def _read(name: str, folder: Path, request: Request) -> dict[str, RawData] | None:
    source = _NAMED[name]
    if found := source.read(folder):
        splits = {
            split: RawData(f"{name} ({split})", pixels, labels, are_images=True, classes=source.classes)
            for split, (pixels, labels) in zip(("train", "test"), found, strict=True)
        }
        request.account.read |= {f"{folder} ({split})": len(own) for split, own in splits.items()}
    elif name in _AS_IMAGE_FOLDERS and "train" in split_folders(folder):
        splits = read_image_folders(folder, request)
        if "test" not in splits:
            raise InputError(f"{folder} has a train/ folder but no test/ or val/ folder beside it.")
    else:
        return None
    for split in splits.values():
        split.public_scale, split.is_a_benchmark = source.public_scale, True
    return splits


def _find(name: str, root: Path, request: Request) -> dict[str, RawData] | None:
    source = _NAMED[name]
    for folder in (*(root / subfolder for subfolder in source.subfolders), root):
        if splits := _read(name, folder, request):
            train = splits["train"]
            for other, first_labels in _FIRST_LABELS.items():
                if other != name and train.labels[:10].tolist() == first_labels:
                    raise InputError(f"{folder} holds {other}, not {name}. Point data.root elsewhere.")
            if train.inputs.shape[1:3] != (source.side, source.side):
                raise InputError(
                    f"The images in {folder} have size {train.inputs.shape[1:3]}, so they are not {name}. "
                    "For your own images, use data.dataset image_folder."
                )
            return splits
    return None


def _download(name: str, root: Path, request: Request) -> dict[str, RawData] | None:
    import torchvision  # slow to import

    timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(20)  # torchvision sets none, and would hang behind a firewall
    try:
        root.mkdir(parents=True, exist_ok=True)
        with FileLock(root / _LOCK):  # ranks and sweep runs start together
            for arguments in _NAMED[name].downloads:
                getattr(torchvision.datasets, _NAMED[name].torchvision_name)(str(root), download=True, **arguments)
            return _find(name, root, request)
    except (OSError, RuntimeError, EOFError) as error:
        raise InputError(
            f"{name} is not in {root}, and downloading it failed ({first_line(error).rstrip(':')}). "
            "Check the network, or point data.root at a copy."
        ) from error
    finally:
        socket.setdefaulttimeout(timeout)
