"""Images of any colour mode, depth and size, from a folder for each class or from a table, as one array of bytes."""

import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from wfl_lightning.data.raw import RawData, some
from wfl_lightning.data.rows import SPLIT_NAMES
from wfl_lightning.data.settings import Request
from wfl_lightning.support.errors import InputError, first_line, warn
from wfl_lightning.support.machine import usable_memory
from wfl_lightning.support.rules import Correction

_COMMON_SUFFIXES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
_SUFFIXES = _COMMON_SUFFIXES | {".apng", ".avif", ".j2k", ".jfif", ".jp2", ".jpe", ".pbm", ".pcx", ".pnm", ".tga"}
_NO_IMAGES = {".csv", ".db", ".ini", ".json", ".log", ".md", ".txt", ".xml", ".yaml", ".yml"}
_TOOLS_FOLDERS = ("__MACOSX", "__pycache__", "@eaDir")
_TEST_SHARE = 0.2

ByClass = dict[str, list[Path]]

_WHITE_LEVELS = (1, 2**8 - 1, 2**10 - 1, 2**12 - 1, 2**14 - 1, 2**16 - 1)
_HOW_TO_SIZE = "Set data.reading.image_size"
_HIGH_BYTES, _MORE_FRAMES = "wfl: high bytes", "wfl: more frames"  # keys in an image's `info`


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
    pixels = stack_images((_open_image(own, str(own)) for own in paths), str(folder), request, len(paths) - count)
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


def _open_image(source: Path | bytes, name: str) -> Image.Image:
    """Decode an image file or its content, turned upright. Its `info` notes what Pillow leaves out of it."""
    try:
        with Image.open(io.BytesIO(source) if isinstance(source, bytes) else source) as image:
            has_16_bits = any(re.search(";16[BLN]", str(tile[3])) for tile in image.tile)
            image.info[_HIGH_BYTES] = has_16_bits and image.mode in ("RGB", "RGBA")
            image.info[_MORE_FRAMES] = image.format != "MPO" and getattr(image, "is_animated", False)
            image.load()
            return ImageOps.exif_transpose(image)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{name} is truncated or damaged, or is no image ({first_line(error)}).") from error


def open_cell(cell: Any, name: str) -> Image.Image:
    """Decode a table's cell, which holds an image's bytes or its path as Hugging Face stores them."""
    if not isinstance(cell, dict) or not (cell["bytes"] or cell["path"]):
        raise InputError(f"{name}: the image is missing.")
    return _open_image(cell["bytes"] or Path(cell["path"]), name)


def stack_images(images: Iterable[Image.Image], name: str, request: Request, public: int = 0) -> NDArray[np.uint8]:
    """Return (images, height, width, channels), with one channel if all are grey and otherwise three.

    In a private run only the last `public` images, those of the test set, have a say in the number of channels.
    """
    request.used.add("reading.image_size")
    size = request.reading.height_and_width
    arrays, free = [], usable_memory() // 2  # stacking makes a copy
    high_bytes = []
    for image in images:
        arrays.append(_as_array(image, size))
        if image.info.get(_HIGH_BYTES):
            high_bytes.append(arrays[-1].max())
        if image.info.get(_MORE_FRAMES):
            request.account.leave_out(f"all frames but the first of the images in {name}", "A sample is one image.")
        free -= arrays[-1].nbytes
        if free < 0:
            raise InputError(f"The images of {name} do not fit in memory. {_HOW_TO_SIZE} to something smaller.")
    if not arrays:
        raise InputError(f"{name} holds no images.")
    if high_bytes and max(high_bytes) <= _WHITE_LEVELS[-2] >> 8 and not request.private:
        raise InputError(
            f"The colour images of {name} have 16 bits but use at most 14, and Pillow reads only the highest 8, so "
            "they would be nearly black. Scale them to 8 bits or to all 16, or load them in a Dataset of your own."
        )
    arrays = _of_one_size(_as_bytes(arrays, name, request), name, request)

    witnesses = arrays[len(arrays) - public :] if request.private else arrays
    # Grey images saved in a colour mode still count as grey.
    if witnesses and not any((array != array[..., :1]).any() for array in witnesses):
        return np.stack([array[..., :1] if array.shape[2] == 1 else _grey(array) for array in arrays])
    return np.stack([np.broadcast_to(array, (*array.shape[:2], 3)) for array in arrays])


def _as_array(image: Image.Image, size: tuple[int, int] | None) -> np.ndarray:
    """Return (height, width, 1 or 3). An image deeper than 8 bits keeps its values, which `convert` would clip."""
    if image.mode.startswith("I") or image.mode == "F":
        array = np.asarray(image)
    else:
        array = np.asarray(image.convert("L" if image.mode in ("1", "L", "LA") else "RGB"))
    return np.atleast_3d(array) if size is None else _resized(np.atleast_3d(array), size)


def _resized(array: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    if array.shape[:2] == size:
        return array
    plain = array[..., 0] if array.shape[2] == 1 else array
    image = Image.fromarray(plain if array.dtype == np.uint8 else plain.astype(np.float32))
    return np.atleast_3d(np.asarray(ImageOps.fit(image, size[::-1], Image.Resampling.BILINEAR))).astype(array.dtype)


def _grey(array: np.ndarray) -> np.ndarray:
    return np.atleast_3d(np.asarray(Image.fromarray(array).convert("L")))


def _as_bytes(arrays: list[np.ndarray], name: str, request: Request) -> list[np.ndarray]:
    """Scale deeper images to 8 bits.

    No file says which value is white: 16 bits often hold 8 or 12. So take the first usual level that covers all.
    """
    deep = [array for array in arrays if array.dtype != np.uint8]
    if not deep:
        return arrays
    lowest, highest = np.min([array.min() for array in deep]), np.max([array.max() for array in deep])
    if Correction.WHOLE_IMAGE_FOLDERS.holds_under(request.rules) and not (lowest >= 0 and highest <= _WHITE_LEVELS[-1]):
        raise InputError(
            f"The images of {name} have values from {lowest} to {highest}, which are no levels of grey. "
            "Load them in a Dataset of your own."
        )
    pooled_white = next((level for level in _WHITE_LEVELS if highest <= level), _WHITE_LEVELS[-1])

    def as_bytes(array: np.ndarray) -> np.ndarray:
        is_real = array.dtype.kind == "f"
        if not Correction.WHOLE_IMAGE_FOLDERS.holds_under(request.rules):
            return np.clip(array, 0, 255).astype(np.uint8) if is_real else (array >> 8).astype(np.uint8)
        white = pooled_white
        if request.private:
            white = 1 if is_real else _WHITE_LEVELS[-1]
        scaled = np.rint(array * 255.0) if white == 1 else array // ((white + 1) // 256)
        return np.minimum(scaled, 255).astype(np.uint8)

    return [array if array.dtype == np.uint8 else as_bytes(array) for array in arrays]


def _of_one_size(arrays: list[np.ndarray], name: str, request: Request) -> list[np.ndarray]:
    counts = Counter(array.shape[:2] for array in arrays)
    if len(counts) == 1:
        return arrays
    if request.private:
        raise InputError(f"The images of {name} differ in size, and under privacy none may decide. {_HOW_TO_SIZE}.")
    height, width = min(counts, key=lambda size: (-counts[size], size[0] * size[1], size))
    warn(
        f"The images of {name} have {len(counts)} sizes. All are scaled and cropped to the commonest, {height} high "
        f"and {width} wide. {_HOW_TO_SIZE} to choose."
    )
    return [_resized(array, (height, width)) for array in arrays]
