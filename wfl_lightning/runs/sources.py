"""What a run's result depends on beside its settings: the code, files and data that those name, by content."""

import hashlib
import json
import math
import operator
import os
import re
import zipfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from wfl_lightning.runs.folder import RunFolder
from wfl_lightning.runs.identity import Kind, Settings, Source, Sources, essential_settings
from wfl_lightning.support import own_code
from wfl_lightning.support.errors import InputError, first_line
from wfl_lightning.support.files import read_text, user_path, write_atomically
from wfl_lightning.support.rules import LATEST_RULES
from wfl_lightning.support.settings import texts_in

if TYPE_CHECKING:
    from wfl_lightning.data.federation import Federation

BLOCK_BYTES = 2**20
MAX_BYTES = 2**30
"""Of more than this, evenly spaced blocks are read, and every file's name and size."""

_DATED_MATLAB_HEADER = 116
_DOTTED_PATH = re.compile(r"[^\W\d]\w*(\.[^\W\d]\w*)+")
_WRITTEN_AS_A_PATH = re.compile(r"\w[./\\]|[./\\]\w")
_KEY_OF_A_PATH = re.compile(r"^data\..+\.|(path|file|dir|folder|root|data|weights)[^.]*(\.\d+)?$")
_TRACE = "channel.fading.path"
_ONLY_READ = ("model.", "data.", _TRACE)


def _files_in(path: Path) -> list[Path]:
    """The file itself, a run folder's checkpoint, or all that lies below a folder and is not hidden."""
    run = RunFolder(path)
    if path.is_file():
        return [path]
    if run.config.is_file() and run.checkpoint.is_file():
        return [run.checkpoint]
    files, visited = [], set()
    for folder, subfolders, names in os.walk(path, followlinks=True):
        visited.add(os.path.realpath(folder))  # a link may lead back up
        unvisited = (name for name in subfolders if os.path.realpath(Path(folder, name)) not in visited)
        subfolders[:] = sorted(filter(_is_visible, unvisited))
        files += [Path(folder, name) for name in sorted(names) if _is_visible(name)]
    return [file for file in files if file.is_file()]


def _is_visible(name: str) -> bool:
    return not name.startswith(".") and name not in ("__pycache__", "__MACOSX", "Thumbs.db", "desktop.ini")


def file_digest(path: Path) -> str | None:
    """Return a digest of what a file or a folder holds, whatever its place and dates. None if it cannot be read.

    A folder's files count with their names, since the names can be labels.
    """
    try:
        return _digest(path) if path.is_file() or path.is_dir() else None
    except (OSError, ValueError):  # ValueError: text that no system allows as a path
        return None


def _digest(path: Path) -> str:
    sizes = {file: file.stat().st_size for file in _files_in(path)}
    stride = max(math.ceil(sum(sizes.values()) / MAX_BYTES), 1)
    digest = hashlib.sha256()
    blocks_before = 0
    for file, size in sizes.items():
        digest.update(os.fsencode(file.relative_to(path).as_posix()) + b"\0")
        if members := _archive_members(file):
            digest.update(repr(members).encode())
            continue
        blocks = math.ceil(size / BLOCK_BYTES)
        digest.update(f"{size}\0".encode())
        for block in range(-blocks_before % stride, blocks, stride):
            digest.update(_read_block(file, block))
        blocks_before += blocks
    return digest.hexdigest()


def _archive_members(file: Path) -> list[tuple[str, int, int]]:
    """Return the name, size and checksum of an archive's members. Its own bytes would also hold their dates."""
    if file.suffix.lower() not in (".npz", ".zip", ".xlsx"):
        return []
    try:
        with zipfile.ZipFile(file) as archive:
            return sorted((member.filename, member.file_size, member.CRC) for member in archive.infolist())
    except zipfile.BadZipFile:
        return []


def _read_block(file: Path, block: int) -> bytes:
    with file.open("rb") as stream:
        stream.seek(block * BLOCK_BYTES)
        content = stream.read(BLOCK_BYTES)
    if block == 0 and file.suffix.lower() == ".mat" and content.startswith(b"MATLAB"):
        return content[_DATED_MATLAB_HEADER:]
    return content


class Digests:
    """Reads each source once, however many runs name it.

    Args:
        call_with_torch: Calls a function that imports torch, and returns its result.
    """

    def __init__(self, call_with_torch: Callable[..., Any] = operator.call) -> None:
        self.of_code = cache(own_code.format_3_digest)
        self.edited_modules = cache(own_code.edited_modules)
        self.of_file = cache(lambda text: file_digest(user_path(text)))
        self._of_data = cache(lambda *arguments: call_with_torch(_data_digest, *arguments))
        self.of_loaded_data: str | None = None
        """The digest of the named data set, where a fit has loaded it already."""

    def of(self, kind: Kind, text: str, settings: Settings) -> str | None:
        """The digest of what `text` names now, or None if that is not there."""
        if kind == "code":
            return self.of_code(text)
        if kind == "file":
            return self.of_file(text)
        root = user_path(text).absolute()
        if not root.is_dir():
            return None
        if settings["data.dataset"] != "image_folder":
            rules = settings.get("model.rules", LATEST_RULES)
            return self.of_loaded_data or self._of_data(settings["data.dataset"], root, rules)
        # Its files are quicker to read than to decode.
        splits = [root / split for split in ("train", "test", "val")] if (root / "train").is_dir() else [root]
        return _joined([self.of_file(str(split)) for split in splits])


def _data_digest(name: str, root: Path, rules: int) -> str | None:
    """Return a digest of the samples as loaded, so that neither their packing nor other data in `root` count."""
    from wfl_lightning.data.datamodule import FederatedData

    try:
        return _joined(FederatedData(name, root=root, devices=1).federate(0, rules=rules).fingerprint())
    except InputError:
        return None


def _joined(parts: list[Any]) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def names_a_file(key: str, text: str, run_dir: Path) -> bool:
    """Whether a setting names a file or a folder that a run may read."""
    if key == "channel.export" or not text:
        return False
    path = user_path(text)
    try:
        if not path.is_dir():
            return path.is_file()
    except OSError:  # too long for a name
        return False
    # A plain word, such as the `model` of aggregation.send, may be a folder's name by chance.
    is_meant = _WRITTEN_AS_A_PATH.search(text) or _KEY_OF_A_PATH.search(key)
    return bool(is_meant) and not run_dir.resolve().is_relative_to(path.resolve())


def _names_a_data_set(settings: Settings) -> bool:
    from wfl_lightning.data.datasets import DatasetName  # imports torch, which a sweep and a report do without

    return settings.get("data.dataset") in get_args(DatasetName)


def find_sources(settings: Settings, run_dir: Path, digests: Digests) -> Sources:
    """Digest all that a run's flat settings name."""
    texts = texts_in(essential_settings(settings))
    kinds: dict[str, Kind] = {}
    if _names_a_data_set(settings):
        del texts["data.dataset"]
        if settings["data.dataset"] != "mnist_sample":
            kinds["data.root"] = "data"
    for key, text in texts.items():
        if key in kinds:
            continue
        if names_a_file(key, text, run_dir):
            kinds[key] = "file"
        elif _DOTTED_PATH.fullmatch(text) and digests.of_code(text):
            kinds[key] = "code"
    own_classes = tuple(f"{key}." for key, kind in kinds.items() if kind == "code")
    sources, texts = {}, texts_in(settings)
    for key, kind in kinds.items():
        # The paths of Lightning's own callbacks and loggers say where those write.
        if kind == "file" and key.startswith("trainer.") and not key.startswith(own_classes):
            continue
        if digest := digests.of(kind, texts[key], settings):
            sources[key] = Source(kind, digest)
    return sources


def changed_sources(recorded: Sources, settings: Settings, digests: Digests) -> dict[str, str]:
    """Name, by its key, each source that now holds something else. One that is gone has not changed."""
    texts = texts_in(settings)
    changed = {}
    for key in (key for key in recorded if key in texts):
        source, text = recorded[key], texts[key]
        what = {"code": "the code behind", "file": "the content of", "data": "the data in"}[source.kind]
        if not source.modules:
            if digests.of(source.kind, text, settings) not in (None, source.digest):
                changed[key] = f"{what} {text} ({key})"
        elif edited := digests.edited_modules(text, source.modules):
            changed[key] = f"{', '.join(module.path for module in edited)} in {what} {text} ({key})"
    return changed


def read_sources(folder: RunFolder) -> Sources:
    """Empty for a run of format 1 or 2."""
    if not folder.sources.exists():
        return {}
    try:
        stored = json.loads(read_text(folder.sources, max_megabytes=64))
        sources = {}
        for key, entry in stored.items():
            modules = (own_code.Module(*map(str, module)) for module in entry.get("modules", ()))
            sources[key] = Source(entry["kind"], str(entry["digest"]), tuple(modules))
        if unknown := {source.kind for source in sources.values()} - set(get_args(Kind)):
            raise ValueError(f"unknown kind {unknown.pop()}")
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"{folder.sources} is damaged: {first_line(error)}. Restore it, or delete it.") from error
    return sources


def write_sources(folder: RunFolder, sources: Sources) -> None:
    stored = {
        key: {name: value for name, value in source._asdict().items() if value} for key, source in sources.items()
    }
    write_atomically(folder.sources, json.dumps(stored, indent=2) + "\n")


class SourceKeeper:
    """Keeps a run folder's sources.json.

    Args:
        folder: Where the run lives.
        settings: Its flat settings, as this command gives them.
    """

    def __init__(self, folder: RunFolder, settings: Settings) -> None:
        self._folder, self._settings, self._texts = folder, settings, texts_in(settings)
        self._digests = Digests()
        self._sources: Sources = {}
        self._write_times: dict[str, list[int]] = {}
        self._imports_seen = 0

    def movable_keys(self) -> set[str]:
        """The settings whose files are there and are known by content, so that their paths are free to change."""
        files = [key for key, source in read_sources(self._folder).items() if source.kind == "file"]
        return {key for key in files if key in self._texts and self._digests.of_file(self._texts[key])}

    def check_unchanged(self, will_play: bool) -> None:
        """Take up the record of the rounds that are done, and refuse to add others from different sources."""
        self._sources = read_sources(self._folder)
        changed = changed_sources(self._sources, self._settings, self._digests)
        if will_play and self._settings.get("channel.fading") == "wfl_lightning.wireless.Trace":
            changed.pop(_TRACE, None)  # it may have grown, and it checks the rounds that were played itself
        if changed:
            raise InputError(
                f"Cannot resume {self._folder.path}: {' and '.join(changed.values())} changed since it ran. "
                f"Undo that, or start a new run. If the results cannot differ, delete {self._folder.sources}."
            )

    def record(self, federation: "Federation | None" = None) -> None:
        """Write down what the run depends on. A fit's `federation` saves reading a named data set again.

        A source that is gone, such as the initial weights, keeps its earlier entry.
        """
        has_another_test_set = any(self._settings.get(key) for key in ("data.test_dataset", "data.reserve.test"))
        if federation is not None and _names_a_data_set(self._settings) and not has_another_test_set:
            self._digests.of_loaded_data = _joined(federation.fingerprint())
        for key, source in find_sources(self._settings, self._folder.path, self._digests).items():
            self._sources[key] = source._replace(modules=self._sources.get(key, source).modules)
        self._add_new_modules()
        write_sources(self._folder, self._sources)
        self._write_times = {
            key: self._times_of(key) for key in self._keys_of("file") if not key.startswith(_ONLY_READ)
        }

    def update(self) -> None:
        """Add the modules that were imported since. Drop each file that was written, since it is an output."""
        before = dict(self._sources)
        for key in [key for key, times in self._write_times.items() if self._times_of(key) != times]:
            del self._sources[key], self._write_times[key]
        self._add_new_modules()
        if self._sources != before:
            write_sources(self._folder, self._sources)

    def _add_new_modules(self) -> None:
        """A module counts for the settings that name its package. If none does, any of them may have imported it."""
        paths = {key: self._texts[key] for key in self._keys_of("code") if key in self._texts}
        if not paths or self._imports_seen == own_code.count_imports():
            return
        self._imports_seen, files = own_code.count_imports(), own_code.imported_files()
        packages = {key: path.partition(".")[0] for key, path in paths.items()}
        for key, path in paths.items():
            of_others = set(packages.values()) - {packages[key]}
            its_files = {file: name for file, name in files.items() if name.partition(".")[0] not in of_others}
            source = self._sources[key]
            known = {module.path for module in source.modules}  # an edit in mid-run is not what the run used
            new = [module for module in own_code.describe_modules(path, its_files) if module.path not in known]
            self._sources[key] = source._replace(modules=(*source.modules, *new))

    def _keys_of(self, kind: Kind) -> list[str]:
        return [key for key, source in self._sources.items() if source.kind == kind]

    def _times_of(self, key: str) -> list[int]:
        try:
            return [file.stat().st_mtime_ns for file in _files_in(user_path(self._texts[key]))]
        except OSError:
            return []
