"""A trace as a table of text, with one row for each round, device and antenna."""

import itertools
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wfl_lightning.support.delimited import LINES_SEARCHED, Header, cells_of, lines_of, possible_headers, rows_below
from wfl_lightning.support.errors import InputError
from wfl_lightning.wireless.arrays import Complexes

ONE_ANTENNA_VERSION, FORMAT_VERSION = 1, 2
LINKS = ("downlink", "uplink")
LINK_NAMES = [(link, f"{link}_gain", f"{link}_gain_db") for link in LINKS]
_AXES = ("round", "device", "antenna")
_COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/A|#+\s*$))")  # but not a spreadsheet's #REF!, #N/A or ####
_VERSION_LINE = re.compile(r"wfl channel trace format (\d+)")

# Numbers as spreadsheets, MATLAB and Python write them.
_CLEANED = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-")
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", "")
    | {"\u2019": "'"}
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
)
_UNSIGNED = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|infinity|nan)"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}")
_COMPLEX = re.compile(rf"[+-]?{_UNSIGNED}j|[+-]?{_UNSIGNED}[+-]{_UNSIGNED}?j|[+-]?j")
# In 1 234 and 1,234.5 the first mark can only group thousands. In 1,234 it may be the decimal mark.
_GROUPED = re.compile(
    r"(?<![\d.,])[1-9]\d{0,2}(?:([\s'])\d{3}(?:\1\d{3})*(?!\d)|([.,])\d{3}(?:\2\d{3})*(?!\2)(?=[.,]))"
)
_MAYBE_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")


def plain_name(name: str) -> str:
    """Spell a name in lower case with underscores: 'Uplink gain (dB)' becomes uplink_gain_db."""
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")


def link_names(path: Path, names: Collection[str]) -> list[str]:
    """Pick the downlink's name and the uplink's."""
    chosen = []
    for options in LINK_NAMES:
        found = [name for name in names if name in options]
        if len(found) != 1:
            raise InputError(f"{path} needs exactly one of {', '.join(options)}; it has {', '.join(names) or 'none'}.")
        chosen += found
    return chosen


def check_version(path: Path, version: int) -> None:
    """Refuse a trace from a later release."""
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has trace format {version}, newer than {FORMAT_VERSION}. Upgrade wfl-lightning.")


class _Row(NamedTuple):
    line: int
    cells: dict[str, str]


def as_table(coefficients: Complexes, version: int) -> str:
    """Return a trace as CSV text, with every digit."""
    by_position = np.moveaxis(coefficients, 1, -1)
    axes = _AXES[: by_position.ndim - 1]
    lines = [f"# wfl channel trace format {version}", ",".join([*axes, *LINKS])]
    positions = np.ndindex(by_position.shape[:-1])
    for (index, *others), (down, up) in zip(positions, by_position.reshape(-1, 2).tolist(), strict=True):
        lines.append(f"{index + 1},{','.join(map(str, others))},{down:.17g},{up:.17g}")
    return "\n".join(lines) + "\n"


def read_columns(path: Path, content: bytes) -> dict[str, Complexes]:
    """Return each link's column, with shape (rounds, devices) or (rounds, devices, antennas)."""
    lines = lines_of(content, path)
    header = _find_header(path, lines)
    links = link_names(path, header.names)
    rows = _read_rows(path, lines, header, links)
    if not rows:
        raise InputError(f"{path} has a header but no rows.")
    values = _read_values(path, rows, links, header.delimiter)
    positions = [_read_positions(path, rows, axis) for axis in _AXES[:2]]
    # With one row for each round and device, such a column only describes the antenna.
    if "antenna" in header.names and len(set(zip(*positions, strict=True))) < len(rows):
        positions.append(_read_positions(path, rows, "antenna"))
    return dict(zip(links, _as_grid(path, rows, positions, values), strict=True))


def _find_header(path: Path, lines: list[str]) -> Header:
    for header in possible_headers(lines):
        if version := _VERSION_LINE.search(lines[header.line - 1]):
            check_version(path, int(version[1]))
        names = [plain_name(name) for name in header.names]
        # A title may hold both words too, but hardly beside a link's name.
        if {"round", "device"} <= set(names) and any(name.startswith(LINKS) for name in names):
            return header._replace(names=names)
    raise InputError(
        f"{path} has no header row such as 'round,device,downlink,uplink' in its first {LINES_SEARCHED} lines."
    )


def _read_rows(path: Path, lines: list[str], header: Header, links: list[str]) -> list[_Row]:
    names, delimiter, width = header.names, header.delimiter, header.width
    for axis in _AXES:
        if names.count(axis) > 1:
            raise InputError(f"{path}, line {header.line}: it has {names.count(axis)} columns named {axis}. Keep one.")
    columns = {name: names.index(name) for name in (*_AXES, *links) if name in names}
    needed = max(position for name, position in columns.items() if name != "antenna") + 1
    rows = []
    for line, text, _ in rows_below(header, lines, path):
        cells = cells_of(text, delimiter)
        if _COMMENT.match(cells[0]):
            continue
        if len(cells) < (width if delimiter == " " else needed) or "".join(cells[width:]).strip():
            problem = f"{path}, line {line}: {len(cells)} values under {width} column names."
            if len(cells) > width and delimiter == ",":
                problem += " Decimal commas need semicolons between the columns."
            raise InputError(problem)
        cells += [""] * width
        # Files that were joined repeat their header.
        if "round" not in cells[columns["round"]].lower() or list(map(plain_name, cells[:width])) != names[:width]:
            rows.append(_Row(line, {name: cells[position] for name, position in columns.items()}))
    return rows


def _cell_number(path: Path, row: _Row, name: str, text: str) -> complex:
    try:
        return _read_number(text, decibels=name.endswith("_db"))
    except ValueError:
        raise InputError(f"{path}, line {row.line}: {name} is {row.cells[name]!r}, which is not a number.") from None


def _read_values(path: Path, rows: list[_Row], links: list[str], delimiter: str) -> Complexes:
    """Return shape (rows, 2)."""
    values = []
    marks: set[str] = set()
    doubts, comma_is_decimal = [], delimiter != ","
    for row, name in itertools.product(rows, links):
        text = _tidy(row.cells[name])
        values.append(_cell_number(path, row, name, text))
        marks.update(mark for mark in ".," if mark in text)
        if len(marks) > 1:
            raise InputError(
                f"{path}, line {row.line}: the file mixes '.' and ',' in its numbers. Use one decimal mark only."
            )
        if "," in text:
            where = f"{path}, line {row.line}: {name} is {row.cells[name]!r}, which may be"
            if name in LINKS and re.fullmatch(r"\(\d+,\d+\)", text):
                raise InputError(f"{where} a negative number or a complex one. Write it as -1,5 or as 1+5j.")
            if _MAYBE_GROUPED.fullmatch(text.strip("+-()")):
                doubts.append(f"{where} a decimal or a number of thousands. Write it with a point, or with no mark.")
            else:
                comma_is_decimal = True
    if doubts and not comma_is_decimal:
        raise InputError(doubts[0])
    return np.array(values).reshape(-1, 2)


def _read_positions(path: Path, rows: list[_Row], axis: str) -> list[int]:
    texts = [_tidy(row.cells[axis]) for row in rows]
    if any(text.isdecimal() for text in texts):  # after 999, 1.000 is a thousand
        texts = [re.sub(r"[.,]", "", text) if _MAYBE_GROUPED.fullmatch(text) else text for text in texts]
    positions = []
    for row, text in zip(rows, texts, strict=True):
        number = _cell_number(path, row, axis, text)
        if number.imag or not number.real.is_integer():
            raise InputError(f"{path}, line {row.line}: {axis} is {row.cells[axis]!r}, but must be a whole number.")
        positions.append(int(number.real))
    return positions


def _as_grid(path: Path, rows: list[_Row], positions: list[list[int]], values: Complexes) -> Complexes:
    """Put the links first. Rounds are consecutive; devices and antennas go in the order of their numbers."""

    def describe(key: tuple[int, ...]) -> str:
        return ", ".join(f"{axis} {number}" for axis, number in zip(_AXES, key, strict=False))

    indices: dict[tuple[int, ...], int] = {}
    for index, key in enumerate(zip(*positions, strict=True)):
        if indices.setdefault(key, index) != index:
            raise InputError(f"{path}, line {rows[index].line}: {describe(key)} appears twice.")
    rounds, *others = (sorted(set(numbers)) for numbers in positions)
    order = []
    for key in itertools.product(range(rounds[0], rounds[0] + len(rounds)), *others):
        if key not in indices:
            raise InputError(f"{path} has no row for {describe(key)}.")
        order.append(indices[key])
    return values[order].T.reshape(2, len(rounds), *map(len, others))


def _tidy(cell: str) -> str:
    """Drop what only dresses a number: spaces, marks that keep it text, and the grouping of thousands."""
    text = cell.translate(_CLEANED).strip().lower().removeprefix("=").strip("\"'").strip()
    text = re.sub(r"\s*([-+()%])\s*", r"\1", text)
    return _GROUPED.sub(lambda match: re.sub(r"\D", "", match[0]), text)


def _read_number(text: str, decibels: bool = False) -> complex:
    """Read a tidied cell whose comma, if any, is a decimal mark. Raises a ValueError if it is no number."""
    text = text.replace(",", ".")
    if decibels:
        text = re.sub(r"\s*db(?=\)?$)", "", text)
    inner = text[1:-1] if text.startswith("(") and text.endswith(")") else text
    imaginary = re.sub(r"\s*\*?[ij]$", "j", inner).replace("+-", "-")
    if _COMPLEX.fullmatch(imaginary):  # Python's brackets around these mean nothing
        return complex(imaginary)
    if inner != text:  # an accountant's do
        text = f"-{inner}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    share = text.endswith("%") and not decibels
    text = re.sub(r"(?<=[\d.])d(?=[+-]?\d)", "e", text[:-1] if share else text)  # Fortran's exponent
    if not _REAL.fullmatch(text):
        raise ValueError(text)
    return complex(float(text) / (100 if share else 1))
