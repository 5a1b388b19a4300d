"""Images in one folder for each class."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from wfl_lightning.data.raw import RawData, some
from wfl_lightning.data.readers.pixels import open_image, stack_images
from wfl_lightning.data.rows import SPLIT_NAMES
from wfl_lightning.data.settings import Request
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.rules import Correction

_COMMON_SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
_SUFFIXES = _COMMON_SUFFIXES | {".apng", ".avif", ".j2k", ".jfif", ".jp2", ".jpe", ".pbm", ".pcx", ".pnm", ".tga"}
_NO_IMAGES = {".csv", ".db", ".ini", ".json", ".log", ".md", ".txt", ".xml", ".yaml", ".yml"}
_TOOLS_FOLDERS = ("__MACOSX", "__pycache__", "@eaDir")
_TEST_SHARE = 0.2

ByClass = dict[str, list[Path]]


def split_folders(folder: Path) -> dict[str, Path]:
    """The subfolders that are named as splits, by the names train, test and validation."""
    if not folder.is_dir():
        return {}
    found: dict[str, Path] = {}
    for child in sorted(folder.iterdir()):
        split = SPLIT_NAMES.get(child.name.lower())
        if split and child.is_dir() and found.setdefault(split, child) != child:
            raise InputError(f"{found[split]} and {child} could each be the {split} split. Keep one.")
    return found


def count_class_folders(folder: Path, request: Request) -> int:
    """The number of subfolders with an image in them."""
    below = (_files_below(child, request, (folder.resolve(),)) for child in _subfolders(folder, request))
    return sum(any(path.suffix.lower() in _SUFFIXES for path in files) for files in below)


def account_for_the_rest(folder: Path, used: list[Path], request: Request) -> None:
    """Name what else is in a folder. Only what is named as a split is worth a warning."""
    for path in sorted(set(visible(folder, request)) - set(used)):
        if str(path) not in request.account.left_out:
            is_a_split = path.name.lower() in SPLIT_NAMES
            why = "To score on it, give it as data.test_dataset." if is_a_split else "It is no part of a split."
            request.account.leave_out(str(path), why, expected=not is_a_split)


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
    else:
        account_for_the_rest(folder, [own for own in folders.values() if own is not None], request)
    if unknown := sorted(listed.get("test", {}).keys() - listed["train"].keys()):
        raise InputError(f"{folders['test']} has classes that train/ lacks: {', '.join(unknown)}.")

    paths = [path for by_class in listed.values() for own in by_class.values() for path in own]
    labels = np.array([name for by_class in listed.values() for name, own in by_class.items() for _ in own])
    count = sum(map(len, listed["train"].values()))
    pixels = stack_images((open_image(own, str(own)) for own in paths), str(folder), request, len(paths) - count)
    rows = {"train": slice(count), "test": slice(count, None)}
    splits = {}
    for split in listed:
        name, own = str(folders[split]), rows[split]
        splits[split] = RawData(
            name, pixels[own], labels[own], are_images=True, classes=sorted(listed["train"]), test_share=_TEST_SHARE
        )
        request.account.read[name] = len(splits[split])
    return splits


def _check_are_classes(folder: Path, names: list[str]) -> None:
    """Refuse folders that do not look like classes, as when the root is too high or the splits have other names."""
    lowered = " ".join(names).lower()
    if len(names) < 2 or ("train" in lowered and "test" in lowered):
        raise InputError(
            f"The folders in {folder} ({', '.join(names)}) do not look like classes. Images go in <class>/, or in "
            "train/<class>/ and test/<class>/."
        )


def visible(folder: Path, request: Request) -> list[Path]:
    hidden = (".", *_TOOLS_FOLDERS) if Correction.WHOLE_IMAGE_FOLDERS.holds_under(request.rules) else (".", "__")
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith(hidden))
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}.") from error


def _subfolders(folder: Path, request: Request) -> list[Path]:
    return [child for child in visible(folder, request) if child.is_dir()]


def _files_below(folder: Path, request: Request, above: tuple[Path, ...]) -> Iterator[Path]:
    """Yield the files at any depth. Links are followed, unless they lead back to a folder that is being read."""
    if folder.resolve() in above:
        return
    children = {child: child.is_dir() for child in visible(folder, request)}
    yield from (child for child, is_folder in children.items() if not is_folder)
    for child, is_folder in children.items():
        if is_folder and Correction.WHOLE_IMAGE_FOLDERS.holds_under(request.rules):
            yield from _files_below(child, request, (*above, folder.resolve()))


def _images_by_class(folder: Path, request: Request) -> ByClass:
    suffixes = _SUFFIXES if Correction.WHOLE_IMAGE_FOLDERS.holds_under(request.rules) else _COMMON_SUFFIXES
    others = [path for path in visible(folder, request) if not path.is_dir()]
    left_out = [path for path in others if path.suffix.lower() in suffixes]
    found: ByClass = {}
    for child in _subfolders(folder, request):
        found[child.name] = []
        for path in _files_below(child, request, above=(folder.resolve(),)):
            if path.suffix.lower() in suffixes and path.is_file():
                found[child.name].append(path)
            else:
                (others if path.suffix.lower() in _NO_IMAGES else left_out).append(path)
    if not any(found.values()):
        raise InputError(f"{folder} holds no images in <class>/ folders.")
    if left_out:
        why = f"{len(left_out)} file(s) are left out, such as {left_out[0]}: no image that is read, or in no class."
        request.account.leave_out(f"files in {folder}", why)
    if notes := [path for path in sorted(set(others) - set(left_out)) if str(path) not in request.account.left_out]:
        request.account.leave_out(some(notes), "These are no images.", expected=True)
    # Under privacy, a class's number must not depend on whether anybody has an image of another.
    return {name: paths for name, paths in found.items() if paths or request.private}
