"""Channel traces on disk. In memory a trace is h with shape (rounds, 2, devices), downlink first."""

import csv
import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wfl_lightning.support.errors import InputError, first_line
from wfl_lightning.support.files import read_bytes, read_text, write_atomically
from wfl_lightning.wireless.arrays import Complexes

FORMAT_VERSION = 1
MAX_MEGABYTES = 512
_LINKS = ("downlink", "uplink")
_SUFFIXES = ("", "_gain", "_gain_db")
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's #REF! or #N/A
_VERSION_LINE = re.compile(r"wfl channel trace format (\d+)")


def write_trace(path: Path, coefficients: Complexes) -> None:
    if path.suffix.lower() == ".npz":
        buffer = io.BytesIO()
        np.savez(buffer, format_version=FORMAT_VERSION, downlink=coefficients[:, 0], uplink=coefficients[:, 1])
        write_atomically(path, buffer.getvalue())
        return
    lines = [f"# wfl channel trace format {FORMAT_VERSION}", "round,device,downlink,uplink"]
    for number, links in enumerate(coefficients, start=1):
        lines += [f"{number},{device},{down:.17g},{up:.17g}" for device, (down, up) in enumerate(links.T.tolist())]
    write_atomically(path, "\n".join(lines) + "\n")


def read_trace(path: Path) -> Complexes:
    columns = _read_npz(path) if path.suffix.lower() == ".npz" else _read_csv(path)
    downlink, uplink = (_as_coefficients(path, name, columns[name]) for name in _link_columns(path, columns))
    if downlink.ndim != 2 or downlink.shape != uplink.shape or not downlink.size:
        raise InputError(f"{path}: both links need shape (rounds, devices), not {downlink.shape} and {uplink.shape}.")
    return np.stack([downlink, uplink], axis=1)


def _plain_name(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")


def _link_columns(path: Path, names: Iterable[str]) -> list[str]:
    chosen = []
    for link in _LINKS:
        options = [link + suffix for suffix in _SUFFIXES]
        found = [name for name in names if name in options]
        if len(found) != 1:
            raise InputError(f"{path} needs exactly one of {', '.join(options)}; it has {', '.join(names)}.")
        chosen += found
    return chosen


def _check_version(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has trace format {version}, newer than {FORMAT_VERSION}. Upgrade wfl-lightning.")


def _as_coefficients(path: Path, name: str, values: NDArray[Any]) -> Complexes:
    if values.dtype.kind not in "iufc":
        raise InputError(f"{path}: {name} does not hold numbers.")
    values = values.astype(np.complex128)
    wrong = np.zeros(values.shape, dtype=bool)
    coefficients = values
    if name not in _LINKS:
        wrong = values.imag != 0
        with np.errstate(invalid="ignore", over="ignore"):
            coefficients = np.sqrt(10 ** (values.real / 10) if name.endswith("_db") else values.real) + 0j
    wrong |= ~np.isfinite(coefficients)
    if wrong.any():
        raise InputError(
            f"{path}: {name} holds {values[wrong][0]:g} at (round, device) index {np.argwhere(wrong)[0].tolist()}. "
            "Values must be finite, and gains real and not negative unless in dB."
        )
    return coefficients


def _read_npz(path: Path) -> Mapping[str, NDArray[Any]]:
    content = io.BytesIO(read_bytes(path, MAX_MEGABYTES))
    try:
        with zipfile.ZipFile(content) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > MAX_MEGABYTES * 2**20:
            raise ValueError(f"it unpacks to more than the limit of {MAX_MEGABYTES} MB")
        content.seek(0)
        with np.load(content, allow_pickle=False) as arrays:
            columns = {_plain_name(name): np.asarray(arrays[name]) for name in arrays}
        version = int(columns.get("format_version", 1))
    except (ValueError, TypeError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not a readable NPZ file: {first_line(error)}.") from error
    _check_version(path, version)
    return columns


def _find_table(path: Path) -> tuple[list[str], Iterator[tuple[int, list[str]]], str]:
    """Return the header's names, the numbered rows below it, and the delimiter."""
    lines = read_text(path, MAX_MEGABYTES).split("\n")
    for start, line in enumerate(lines[:100], start=1):
        if version := _VERSION_LINE.search(line):
            _check_version(path, int(version[1]))
        for delimiter in ",;\t|":
            names = [_plain_name(cell) for cell in line.split(delimiter)]
            if {"round", "device"} <= set(names):
                reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
                return names, ((start + reader.line_num, cells) for cells in reader), delimiter
    raise InputError(f"{path} has no header row such as 'round,device,downlink,uplink' in its first 100 lines.")


def _number(text: str, decimal_comma: bool) -> complex:
    text = re.sub(r"\s*([+-])\s*", r"\1", text.strip().lstrip("'").lower().replace("\u2212", "-"))
    if decimal_comma:
        text = text.replace(",", ".")
    return complex(re.sub(r"\*?i(\)?)$", r"j\1", text))


def _read_csv(path: Path) -> Mapping[str, NDArray[Any]]:
    names, rows, delimiter = _find_table(path)
    links = _link_columns(path, names)
    positions = [names.index(name) for name in ("round", "device", *links)]
    width = max(position for position, name in enumerate(names, start=1) if name)
    entries: dict[tuple[int, int], list[complex]] = {}
    decimal_marks: set[str] = set()
    try:
        for line, cells in rows:
            if not "".join(cells).strip() or _COMMENT.match(cells[0]):
                continue
            where = f"{path}, line {line}"
            if len(cells) <= max(positions) or "".join(cells[width:]).strip():
                raise InputError(
                    f"{where}: {len(cells)} values under {width} column names. "
                    + "Decimal commas need semicolons between the columns." * (len(cells) > width)
                )
            numbers = []
            for position in positions:
                cell = cells[position]
                try:
                    numbers.append(_number(cell, decimal_comma=delimiter != ","))
                except ValueError:
                    raise InputError(f"{where}: {names[position]} is {cell!r}, which is not a number.") from None
                decimal_marks.update(mark for mark in ".," if mark in cell)
            if len(decimal_marks) > 1:
                raise InputError(f"{where}: the file mixes '.' and ',' in its numbers. Use one decimal mark only.")
            if any(number.imag or not number.real.is_integer() for number in numbers[:2]):
                raise InputError(f"{where}: round and device must be whole numbers.")
            key = (int(numbers[0].real), int(numbers[1].real))
            if key in entries:
                raise InputError(f"{where}: round {key[0]}, device {key[1]} appears twice.")
            entries[key] = numbers[2:]
    except csv.Error as error:
        raise InputError(f"{path} is not readable as CSV: {error}.") from error
    return dict(zip(links, _as_grid(path, entries), strict=True))


def _as_grid(path: Path, entries: dict[tuple[int, int], list[complex]]) -> Complexes:
    """Arrange rows as (2, rounds, devices). Rounds are consecutive; devices go in the order of their numbers."""
    if not entries:
        raise InputError(f"{path} has a header but no rows.")
    rounds = {number for number, _ in entries}
    devices = sorted({device for _, device in entries})
    try:
        grid = [[entries[number, device] for device in devices] for number in range(min(rounds), max(rounds) + 1)]
    except KeyError as missing:
        number, device = missing.args[0]
        raise InputError(f"{path} has no row for round {number}, device {device}.") from None
    return np.array(grid).transpose(2, 0, 1)
