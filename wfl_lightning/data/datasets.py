"""The data sets that have names: where each may lie on disk, and how to download it."""

import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

from filelock import FileLock

from wfl_lightning.data.raw import RawData
from wfl_lightning.data.readers.image_files import (
    Splits,
    read_cifar100,
    read_cifar_batches,
    read_emnist,
    read_idx_folder,
    read_svhn,
)
from wfl_lightning.data.readers.image_folders import read_image_folders, split_folders
from wfl_lightning.data.settings import Request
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


class _NamedData(NamedTuple):
    torchvision_name: str
    subfolders: tuple[str, ...]
    read: Callable[[Path], Splits | None]
    side: int
    classes: int
    public_scale: tuple[float, float] = (0.5, 0.25)
    downloads: tuple[dict[str, Any], ...] = ({},)
    """The arguments of each call to torchvision's class."""


_MNIST_SCALE, _FASHION_SCALE = (0.1307, 0.3081), (0.2860, 0.3530)
_SVHN_SPLITS = ({"split": "train"}, {"split": "test"})


def _emnist(split: str, classes: int) -> _NamedData:
    subfolders = ("EMNIST/raw", "EMNIST", "emnist", "gzip", "raw")
    return _NamedData("EMNIST", subfolders, partial(read_emnist, split), 28, classes, _MNIST_SCALE, ({"split": split},))


_NAMED = {
    "mnist": _NamedData("MNIST", ("MNIST/raw", "MNIST", "mnist", "raw"), read_idx_folder, 28, 10, _MNIST_SCALE),
    "fashion_mnist": _NamedData(
        "FashionMNIST", ("FashionMNIST/raw", "FashionMNIST", "raw"), read_idx_folder, 28, 10, _FASHION_SCALE
    ),
    "cifar10": _NamedData("CIFAR10", ("cifar-10-batches-py", "cifar10", "cifar10-jpeg"), read_cifar_batches, 32, 10),
    "cifar100": _NamedData("CIFAR100", ("cifar-100-python", "cifar100"), read_cifar100, 32, 100),
    "svhn": _NamedData("SVHN", ("SVHN", "svhn"), read_svhn, 32, 10, downloads=_SVHN_SPLITS),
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
            with _after_any_download(root):
                splits = _find(name, root, request)
        splits = splits or _download(name, root, request)
    if splits is None:
        raise InputError(f"Found no {name} data in {root}. Image folders go in train/<class>/ and test/<class>/.")
    return splits


@contextmanager
def _after_any_download(root: Path) -> Iterator[None]:
    with ExitStack() as held:
        if (root / _LOCK).exists():
            with suppress(OSError):  # a folder that is read-only
                held.enter_context(FileLock(root / _LOCK))
        yield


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
