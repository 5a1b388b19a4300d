"""Images in one folder for each class."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from wfl_lightning.data.raw import RawData
from wfl_lightning.data.readers.image_files import damaged
from wfl_lightning.data.readers.pixels import stack_images
from wfl_lightning.data.rows import SPLIT_NAMES
from wfl_lightning.data.settings import Request
from wfl_lightning.support.errors import InputError, first_line, warn
from wfl_lightning.support.rules import Correction

_COMMON_SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
_SUFFIXES = _COMMON_SUFFIXES | {".apng", ".avif", ".j2k", ".jfif", ".jp2", ".jpe", ".pbm", ".pcx", ".pnm", ".tga"}
_NO_IMAGES = {".csv", ".db", ".ini", ".json", ".log", ".md", ".txt", ".xml", ".yaml", ".yml"}
_TOOLS_FOLDERS = ("__MACOSX", "__pycache__", "@eaDir")

ByClass = dict[str, list[Path]]


def split_folders(folder: Path) -> dict[str, Path]:
    """The subfolders that are named as splits, by the names train, test and validation."""
    if not folder.is_dir():
        return {}
    found = {child.name.lower(): child for child in sorted(folder.iterdir()) if child.is_dir()}
    # Backwards, so that the first of a split's names wins.
    return {split: found[name] for name, split in reversed(SPLIT_NAMES.items()) if name in found}


def read_image_folders(folder: Path, request: Request) -> dict[str, RawData]:
    """Read train/<class>/ with test/<class>/ or val/<class>/, or train/<class>/ alone, or else <class>/."""
    found = split_folders(folder)
    if "train" in found and ("test" in found or "validation" in found or _subfolders(found["train"], request)):
        folders = {"train": found["train"], "test": found.get("test", found.get("validation"))}
    else:  # train may be a class, beside car and ship
        folders = {"train": folder}
    listed = {split: _images_by_class(own, request) for split, own in folders.items() if own is not None}
    if folders["train"] == folder:
        _check_are_classes(folder, list(listed["train"]))
    if unknown := sorted(listed.get("test", {}).keys() - listed["train"].keys()):
        raise InputError(f"{folders['test']} has classes that train/ lacks: {', '.join(unknown)}.")

    paths = [path for by_class in listed.values() for own in by_class.values() for path in own]
    labels = np.array([name for by_class in listed.values() for name, own in by_class.items() for _ in own])
    count = sum(map(len, listed["train"].values()))
    pixels = stack_images(map(_open, paths), str(folder), request, public=len(paths) - count)
    rows = {"train": slice(count), "test": slice(count, None)}
    classes = list(listed["train"])
    return {
        split: RawData(str(folders[split]), pixels[rows[split]], labels[rows[split]], are_images=True, classes=classes)
        for split in listed
    }


def _check_are_classes(folder: Path, names: list[str]) -> None:
    """Refuse folders that do not look like classes, as when the root is too high or the splits have other names."""
    lowered = " ".join(names).lower()
    if len(names) < 2 or ("train" in lowered and "test" in lowered):
        raise InputError(
            f"The folders in {folder} ({', '.join(names)}) do not look like classes. Images go in <class>/, or in "
            "train/<class>/ and test/<class>/."
        )


def _visible(folder: Path, request: Request) -> list[Path]:
    hidden = (".", *_TOOLS_FOLDERS) if Correction.WHOLE_IMAGE_FOLDERS.holds_under(request.rules) else (".", "__")
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith(hidden))
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}.") from error


def _subfolders(folder: Path, request: Request) -> list[Path]:
    return [child for child in _visible(folder, request) if child.is_dir()]


def _files_below(folder: Path, request: Request, above: tuple[Path, ...]) -> Iterator[Path]:
    """Yield the files at any depth. Links are followed, unless they lead back to a folder that is being read."""
    if folder.resolve() in above:
        return
    children = {child: child.is_dir() for child in _visible(folder, request)}
    yield from (child for child, is_folder in children.items() if not is_folder)
    for child, is_folder in children.items():
        if is_folder and Correction.WHOLE_IMAGE_FOLDERS.holds_under(request.rules):
            yield from _files_below(child, request, (*above, folder.resolve()))


def _images_by_class(folder: Path, request: Request) -> ByClass:
    suffixes = _SUFFIXES if Correction.WHOLE_IMAGE_FOLDERS.holds_under(request.rules) else _COMMON_SUFFIXES
    left_out = [path for path in _visible(folder, request) if path.suffix.lower() in suffixes and path.is_file()]
    found: ByClass = {}
    for child in _subfolders(folder, request):
        found[child.name] = []
        for path in _files_below(child, request, above=(folder.resolve(),)):
            if path.suffix.lower() in suffixes and path.is_file():
                found[child.name].append(path)
            elif path.suffix.lower() not in _NO_IMAGES:
                left_out.append(path)
    if not any(found.values()):
        raise InputError(f"{folder} holds no images in <class>/ folders.")
    if left_out:
        warn(
            f"{len(left_out)} file(s) in the folder {folder} are left out, such as {left_out[0]}. They are outside "
            "the classes' folders, or no images of a kind that is read."
        )
    # Under privacy, a class's number must not depend on whether anybody has an image of another.
    return {name: paths for name, paths in found.items() if paths or request.private}


def _open(path: Path) -> Image.Image:
    try:
        with Image.open(path) as image:
            image.load()
            return ImageOps.exif_transpose(image)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise damaged(path, first_line(error)) from error
