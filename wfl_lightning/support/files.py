"""Reading text as people save it, and writing files that a crash cannot leave half done."""

import codecs
import csv
import io
import itertools
import os
import re
import shlex
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from wfl_lightning.support.errors import InputError

PathLike = str | os.PathLike[str]

# UTF-32 comes before UTF-16, whose little-endian mark begins its own.
_MARKS = [
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)}
_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)
_PAUSES = (0.01, 0.03, 0.1, 0.3, 1, 3)  # seconds


def user_path(path: PathLike) -> Path:
    return Path(os.path.expanduser(path))


def for_the_shell(path: PathLike) -> str:
    """Quote a path for a command that the user is to paste. Windows' cmd takes single quotes as part of a name."""
    text = os.fspath(path)
    if sys.platform != "win32":
        return shlex.quote(text)
    return text if re.fullmatch(r"[\w.:/\\+-]+", text) else f'"{text}"'


def shipped_folder(name: str) -> Path:
    """Find `configs` or `sweeps`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / name if (package / name).is_dir() else package.parent / name


def read_bytes(path: Path, max_megabytes: int) -> bytes:
    # In blocks, because a read reserves all the memory that it asks for, and a pipe does not tell its size.
    blocks: list[bytes] = []
    try:
        with path.open("rb") as file:
            while block := file.read(2**20):
                if len(blocks) >= max_megabytes:
                    raise InputError(f"{path} is larger than the limit of {max_megabytes} MB.")
                blocks.append(block)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    return b"".join(blocks)


class Decoded(NamedTuple):
    text: str
    guessed: bool
    """True if it is not Unicode. No file says which code page it has, and Windows-1252 is the commonest."""


def decode(content: bytes, path: Path) -> Decoded:
    """Decode UTF-8, UTF-16, UTF-32 or else Windows-1252, and turn every kind of line ending into a newline."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:2].count(0) == 1:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    guessed = False
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        # Byte by byte, because a file that was edited on two machines may be UTF-8 in part.
        text, guessed = content.decode(errors="surrogateescape").translate(_WINDOWS_1252), True
        if encoding or "\0" in text:
            line = content.count(b"\n", 0, error.start) + 1
            name = (encoding or "utf-8").upper()
            raise InputError(f"{path}, line {line}: this is not {name} text. Save it as UTF-8.") from error
    return Decoded(text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"), guessed)


def without_fence(text: str) -> str:
    """Blank the Markdown fence that comes along with text copied from a page. Lines keep their numbers."""
    return _FENCE.sub("", text)


def read_text(path: Path, max_megabytes: int) -> str:
    return decode(read_bytes(path, max_megabytes), path).text


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace `path` in one step, so that a kill or a full disk leaves the old file whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while another process has the target open, as a sweep has when it reads a run's progress."""
    for pause in _PAUSES if sys.platform == "win32" else ():
        try:
            source.replace(target)
            return
        except PermissionError:
            time.sleep(pause)
    source.replace(target)


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a table atomically, with the cells that `csv_text` gives."""
    write_atomically(path, csv_text(itertools.chain([header], rows)))


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """None becomes an empty cell, and no text can become a spreadsheet's formula."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    return text.getvalue()


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text[:1] in ("\t", "\r") else text
