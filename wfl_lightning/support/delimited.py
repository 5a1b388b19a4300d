"""Cutting CSV text into a header and rows, for tables of data and for channel traces. No line is lost on the way."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from wfl_lightning.support.errors import InputError, first_line, warn
from wfl_lightning.support.files import decode, without_fence

PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
LINES_SEARCHED = 100

_OPENERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_DELIMITERS = ",;\t| "
_HEADER_MARK = re.compile(r"^(#+|%+ ) *")  # as NumPy and MATLAB write it
_LINE_BREAK = re.compile(r"\s*\n\s*")


class Header(NamedTuple):
    line: int
    """Counted from 1, as all lines here are."""
    last_line: int
    """A name in quotes may wrap onto further lines."""
    delimiter: str
    names: list[str]

    @property
    def width(self) -> int:
        """The number of columns, up to the last that has a name."""
        return max((position for position, name in enumerate(self.names, start=1) if name), default=0)


class Row(NamedTuple):
    line: int
    text: str
    """Well-formed CSV, for `cells_of` or any other parser."""
    width: int


def unpack(content: bytes, path: Path, max_megabytes: int) -> bytes:
    """Undo gzip, bzip2 or xz, up to a limit, since a small file can fill any memory. Other content stays as it is."""
    opener = next((opener for signature, opener in _OPENERS.items() if re.match(signature, content)), None)
    if opener is None:
        return content
    unpacked = io.BytesIO()
    try:
        with opener(io.BytesIO(content)) as file:
            while unpacked.tell() <= max_megabytes * 2**20 and (block := file.read(2**20)):
                unpacked.write(block)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} is truncated or damaged: {first_line(error)}.") from error
    if unpacked.tell() > max_megabytes * 2**20:
        raise InputError(f"{path} unpacks to more than the limit of {max_megabytes} MB for a packed file.")
    return unpacked.getvalue()


def lines_of(content: bytes, path: Path) -> list[str]:
    """Decode a file. Its last line is blank, so a quote that is never closed always spans lines."""
    return [*without_fence(decode(content, path).text).split("\n"), ""]


def cells_of(text: str, delimiter: str) -> list[str]:
    return _first_row([text], delimiter)[0]


def possible_headers(lines: list[str], numbers: Iterable[int] = range(1, LINES_SEARCHED + 1)) -> Iterator[Header]:
    """Read each of these lines as a header, with each usual delimiter."""
    for number in numbers:
        if number > len(lines) or not lines[number - 1].strip():
            continue
        ahead = [_HEADER_MARK.sub("", lines[number - 1]), *lines[number : number + LINES_SEARCHED]]
        for delimiter in _DELIMITERS:
            cells, count = _first_row(ahead, delimiter)
            if count > 1 and not _is_well_quoted(ahead[:count], delimiter):
                cells, count = cells_of(ahead[0], delimiter), 1
            yield Header(number, number + count - 1, delimiter, [_LINE_BREAK.sub(" ", cell).strip() for cell in cells])


def rows_below(header: Header, lines: list[str], path: Path) -> list[Row]:
    """Return every row that is not blank."""
    delimiter, named, rows, done = header.delimiter, header.width, [], header.last_line
    blank = re.compile(rf'[\s"{re.escape(delimiter)}]*')
    # Once the cells that are wholly in quotes are replaced, most lines need no parser to count their cells.
    quoted_cell = re.compile(rf'(?<![^{re.escape(delimiter)}])"[^"]*(?:""[^"]*)*"(?![^{re.escape(delimiter)}])')
    while done < len(lines):
        text = lines[done].strip() if delimiter == " " else lines[done]
        plain = quoted_cell.sub("x", text) if '"' in text else text
        width = len(re.findall("[^ ]+", plain)) if delimiter == " " else plain.count(delimiter) + 1
        row, count = Row(done + 1, text, width), 1
        if '"' in plain or ('"' in text and width < named):
            row, count = _row_with_quotes(header, lines, done, path)
        if not blank.fullmatch(row.text):
            rows.append(row)
        done += count
    return rows


def _row_with_quotes(header: Header, lines: list[str], start: int, path: Path) -> tuple[Row, int]:
    """Return the row and its number of lines. A stray quote, such as a ditto mark, would swallow the rows below."""
    delimiter = header.delimiter

    def plain_cells(line: str) -> list[str]:
        return line.split(None if delimiter == " " else delimiter)

    def is_a_whole_row(line: str) -> bool:
        return header.width <= len(plain_cells(line)) <= len(header.names) + 1

    cells, count = _first_row((lines[number] for number in range(start, len(lines))), delimiter)
    spanned = lines[start : start + count]
    swallows = (count > 1 or len(cells) < header.width) and all(map(is_a_whole_row, filter(None, spanned)))
    # Most programs that write tabs do not quote.
    if (swallows and delimiter == "\t") or (count > 1 and not _is_well_quoted(spanned, delimiter)):
        if not is_a_whole_row(spanned[0]):
            raise InputError(f"{path}, line {start + 1}: a quote opens here, and is not closed at the end of a field.")
        quoted = ['"' + cell.replace('"', '""') + '"' for cell in plain_cells(spanned[0])]
        return Row(start + 1, delimiter.join(quoted), len(quoted)), 1
    if swallows and count > 1:
        warn(
            f"{path}: quotes make one row of the lines {start + 1} to {start + count}, though each looks like a row. "
            'If a quote is part of the text, write it twice, within quotes: """".'
        )
    text = "\n".join(spanned)
    return Row(start + 1, text.strip() if delimiter == " " else text, len(cells)), count


def _first_row(lines: Iterable[str], delimiter: str, strict: bool = False) -> tuple[list[str], int]:
    """Return the first row's cells, and the number of lines that it takes."""
    stripped = map(str.strip, lines) if delimiter == " " else lines
    ended = (f"{line}\n" for line in stripped)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=strict)
    limit = csv.field_size_limit(2**31 - 1)  # the default is shorter than many a document
    try:
        return next(reader, []), reader.line_num
    finally:
        csv.field_size_limit(limit)


def _is_well_quoted(lines: list[str], delimiter: str) -> bool:
    try:
        _first_row(lines, delimiter, strict=True)
    except csv.Error:
        return False
    return True
