"""Choosing the reader for a file, and finding the splits in a folder. Each file in it is read, or is named."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from wfl_lightning.data.raw import FileShards, some
from wfl_lightning.data.readers.csv_text import read_csv_file
from wfl_lightning.data.readers.images import (
    account_for_the_rest,
    count_class_folders,
    read_image_folders,
    split_folders,
    visible,
)
from wfl_lightning.data.readers.json_text import read_json, read_json_lines
from wfl_lightning.data.readers.npz import read_npz
from wfl_lightning.data.readers.tables import is_saved_dataset, read_parquet, read_saved_dataset
from wfl_lightning.data.rows import SPLIT_NAMES
from wfl_lightning.data.settings import Request
from wfl_lightning.support.delimited import PACKED_SUFFIXES
from wfl_lightning.support.errors import InputError, nearest, warn

_TABLE_READERS = dict.fromkeys((".csv", ".tsv", ".txt"), read_csv_file) | {".jsonl": read_json_lines}
_TABLE_READERS |= dict.fromkeys((".parquet", ".pq"), read_parquet)
_KINDS = (*_TABLE_READERS, ".json", ".npz")
_PACKED_KINDS = (".csv", ".tsv", ".txt", ".json", ".jsonl")
_SHARD_MARK = r"[-_. ]?(?:(?:part|shard|chunk)[-_.]?)?(?P<number>\d+)(?:-of-(?P<total>\d+))?(?:-[0-9a-f]{8,})?"
_SPLIT_FILE = re.compile(rf"(?P<prefix>.*[-_. ])??(?P<split>{'|'.join(SPLIT_NAMES)})(?:{_SHARD_MARK}|\..*)?")
_SHARD = re.compile(rf"(?P<stem>.*?){_SHARD_MARK}")

FilesBySplit = dict[str, list[Path]]


def is_data_file(path: Path) -> bool:
    """Judged by its name alone."""
    return _kind(path) in (_PACKED_KINDS if path.suffix.lower() in PACKED_SUFFIXES else _KINDS)


def read_path(path: Path, request: Request) -> dict[str, Any]:
    """Return the data of each split that is there. Data without splits come under "train"."""
    if path.is_dir():
        return _read_folder(path, request)
    if not path.exists():
        beside = map(str, path.parent.iterdir()) if path.parent.is_dir() else ()
        raise InputError(f"There is no file or folder {path}.{nearest(str(path), beside)}")
    if not is_data_file(path):
        raise InputError(f"{path} is of no kind that is read: {', '.join(_KINDS)}, or a folder.")
    return read_npz(path, request) if _kind(path) == ".npz" else {"train": _read_split([path], request)}


def _unpacked_name(path: Path) -> Path:
    return Path(path.stem.lower() if path.suffix.lower() in PACKED_SUFFIXES else path.name.lower())


def _kind(path: Path) -> str:
    return _unpacked_name(path).suffix


def _read_folder(folder: Path, request: Request) -> dict[str, Any]:
    if is_saved_dataset(folder):
        return read_saved_dataset(folder, request)
    folders = split_folders(folder)
    first = folders.get("train", folder)
    if _is_parquet_folder(first, request):
        if first == folder:
            return {"train": read_parquet(folder, request)}
        account_for_the_rest(folder, list(folders.values()), request)
        return {split: read_parquet(own, request) for split, own in folders.items()}
    # One folder of pictures beside train.csv is no class.
    classes = count_class_folders(first, request)
    if classes > 1 or (classes and first != folder) or not (files := _find_splits(folder, request)):
        for path in _data_files(folder, request):
            if _kind(path) != ".txt" and _SPLIT_FILE.fullmatch(_unpacked_name(path).stem):
                request.account.leave_out(str(path), "The folders of images beside it are read in its place.")
        return read_image_folders(folder, request)

    used = {path for paths in files.values() for path in paths}
    for parent in sorted({above for path in used for above in path.parents if above.is_relative_to(folder)}):
        for path in _data_files(parent, request):
            if path not in used and _kind(path) != ".txt":
                request.account.leave_out(str(path), "By its name, it is no part of a split.")
        account_for_the_rest(parent, [own for path in used for own in (path, *path.parents)], request)
    return {split: _read_split(paths, request) for split, paths in files.items()}


def _is_parquet_folder(folder: Path, request: Request) -> bool:
    """Whether it is one table, as Spark and pandas write it."""
    if any(folder.glob("*=*/**/*.parquet")):
        return True
    return any(folder.glob("part*.parquet")) and not any(path.is_dir() for path in visible(folder, request))


def _data_files(folder: Path, request: Request) -> list[Path]:
    return [path for path in visible(folder, request) if is_data_file(path) and path.is_file()]


def _find_splits(folder: Path, request: Request) -> FilesBySplit:
    """Look in the folder, and then in the one subfolder that has splits, such as data/ on Hugging Face's Hub."""
    if "train" in (found := _splits_in(folder, request)):
        return found
    files = _data_files(folder, request)
    inner = {child: _splits_in(child, request) for child in visible(folder, request) if child.is_dir()}
    candidates = [child for child, own in inner.items() if "train" in own]
    if len(candidates) > 1:
        raise InputError(f"{folder} holds several data sets: {some(candidates)}. Give one of them as data.dataset.")
    if candidates:
        return inner[candidates[0]]
    if files and not count_class_folders(folder, request):
        if folder.name.lower() in SPLIT_NAMES:
            return {"train": _files_of_a_split(folder, request)}
        leaf = [path for path in files if _kind(path) == ".json"]
        are_splits = all(any(split in path.name.lower() for path in leaf) for split in ("train", "test"))
        if leaf and (len(leaf) == 1 or not are_splits) and (not found or list(found.values()) == [leaf]):
            return {"train": leaf}
        raise InputError(
            f"{folder} holds data files ({some(path.name for path in files)}), but none is named train. Give one of "
            "them as data.dataset, or from Python a list of their paths, with one for each device."
        )
    return {}


def _splits_in(folder: Path, request: Request) -> FilesBySplit:
    """Return the files that are named after a split, as adult_train.csv is, or that lie in a folder that is."""
    by_prefix: dict[str, FilesBySplit] = defaultdict(lambda: defaultdict(list))
    for path in _data_files(folder, request):
        if match := _SPLIT_FILE.fullmatch(_unpacked_name(path).stem):
            by_prefix[match["prefix"] or ""][SPLIT_NAMES[match["split"]]].append(path)
    in_folders = {split: _files_of_a_split(own, request) for split, own in split_folders(folder).items()}
    prefixes = [prefix for prefix, own in by_prefix.items() if "train" in own]
    if "" in prefixes or in_folders.get("train"):
        prefixes = [""]
    found: FilesBySplit = defaultdict(list)
    for splits in (*(by_prefix[prefix] for prefix in prefixes or list(by_prefix)), in_folders):
        for split, paths in splits.items():
            found[split] += paths
    return {split: paths for split, paths in found.items() if paths}


def _files_of_a_split(folder: Path, request: Request) -> list[Path]:
    """Beside other data files, text is taken for a note."""
    files = _data_files(folder, request)
    return [path for path in files if _kind(path) != ".txt"] or files


def _read_split(paths: list[Path], request: Request) -> Any:
    if len({(path.parent, _kind(path)) for path in paths}) > 1:
        raise _rivals(paths)
    if _kind(paths[0]) == ".json":
        return _read_json_split(paths, request)
    parts = [_read_shard(path, request) for path in _as_shards(paths)]
    return parts[0] if len(parts) == 1 else FileShards(f"{paths[0]} and its other shards", parts)


def _read_json_split(paths: list[Path], request: Request) -> Any:
    """Lists of records must be named as shards. LEAF's files may have any names, except as train.old.json has."""
    found = read_json(paths, request)
    if isinstance(found, FileShards):
        by_path = dict(zip(paths, found.parts, strict=True))
        return FileShards(found.name, [by_path[path] for path in _as_shards(paths)])
    matches = [_SPLIT_FILE.fullmatch(_unpacked_name(path).stem) for path in paths]
    if paths[0].parent.name.lower() not in SPLIT_NAMES and any(match and not match["prefix"] for match in matches):
        _as_shards(paths)
    return found


def _read_shard(path: Path, request: Request) -> Any:
    if _kind(path) != ".npz":
        return _TABLE_READERS[_kind(path)](path, request)
    splits = read_npz(path, request)
    if len(splits) > 1:
        raise InputError(f"{path} is named as one split, but holds {', '.join(splits)}. Give it as data.dataset.")
    return splits["train"]


def _as_shards(paths: list[Path]) -> list[Path]:
    """Return the files in the order of their numbers, or refuse them if their names differ in more than that."""
    marks = {path: mark for path in paths if (mark := _SHARD.fullmatch(_unpacked_name(path).stem))}
    numbers = {path: int(mark["number"]) for path, mark in marks.items()}
    families = {(mark["stem"], mark["total"]) for mark in marks.values()}
    if len(paths) > 1 and (len(set(numbers.values())) < len(paths) or len(families) > 1):
        raise _rivals(paths)
    for _, total in families:
        if total and int(total) != len(paths):
            warn(f"{paths[0]} is one of {int(total)} shards, but {len(paths)} are there. Only those are read.")
    return sorted(paths, key=lambda path: numbers.get(path, 0))


def _rivals(paths: list[Path]) -> InputError:
    return InputError(
        f"{some(paths, 6)} could each be the same split. Keep one, or number them as its shards, as in train-0.csv and "
        "train-1.csv. For a file for each device, give a list of their paths from Python."
    )
