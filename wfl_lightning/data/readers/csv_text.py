"""Tables in CSV, as spreadsheets and people write them: finding the header, and reading decimal commas."""

import io
import re
from collections.abc import Collection
from pathlib import Path

import pandas as pd
from pandas.api.types import is_numeric_dtype

from wfl_lightning.data.columns import loosely
from wfl_lightning.data.raw import Table, some
from wfl_lightning.data.readers.tables import content_of, read_table
from wfl_lightning.data.rows import TARGET_KEYS
from wfl_lightning.data.settings import Request
from wfl_lightning.support.delimited import (
    LINES_SEARCHED,
    Header,
    Row,
    cells_of,
    lines_of,
    possible_headers,
    rows_below,
)
from wfl_lightning.support.errors import InputError, first_line, warn

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_DECIMAL_COMMA = r"[-+]?\d*,\d+([eE][-+]?\d+)?"
_THOUSANDS_OR_DECIMALS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"


def read_csv_file(path: Path, request: Request) -> Table:
    """Unless data.reading.header says where it is, the header is the line that names the label."""
    labels = list(map(loosely, request.label_names))
    as_text = [*labels, *map(loosely, (request.by, *(request.reading.categories or ())))]
    lines = lines_of(content_of(path), path)
    header = _header(path, lines, request.reading.header, labels or TARGET_KEYS)
    request.used.add("reading.header")
    _account_for_title(path, lines, header, request)
    rows = _checked_rows(path, lines, header, request)
    frame = _parse(rows, header, [number for number, name in enumerate(header.names) if loosely(name) in as_text], path)
    if any(_has_decimal_commas(column) for _, column in frame.items()):
        frame = _with_decimal_points(_parse(rows, header, list(frame.columns), path), header, path)
    frame.columns = header.names
    return read_table(frame, str(path), request)


def _header(path: Path, lines: list[str], stated: bool | int | None, sought: Collection[str]) -> Header:
    if stated is False:
        first = next((number for number, line in enumerate(lines, start=1) if line.strip()[:1] not in "#"), 1)
        row = _widest(path, list(possible_headers(lines, [first])))
        width = len(row.names) if row.names[-1] else len(row.names) - 1  # a delimiter may end each line
        return Header(first, first - 1, row.delimiter, [str(position) for position in range(width)])
    if stated is not None:
        if not (candidates := list(possible_headers(lines, [int(stated)]))):
            raise InputError(f"data.reading.header is {stated}, but {path} has nothing on that line.")
        return _widest(path, candidates)

    candidates = list(possible_headers(lines))
    with_label = [own for own in candidates if own.width > 1 and any(loosely(name) in sought for name in own.names)]
    # A title may mention the label too, but has fewer fields than the header.
    if with_label and not _is_a_row_of_data(header := _widest(path, with_label), lines, sought):
        return header
    header = _widest(path, [own for own in candidates if own.line == candidates[0].line])
    if _is_a_row_of_data(header, lines, None):
        raise InputError(
            f"{path} seems to have no header: line {header.line} looks like the rows below it. If so, set "
            "data.reading.header to false, and name columns by their positions, from 0. If not, set it to the "
            "header's line."
        )
    return header


def _widest(path: Path, candidates: list[Header]) -> Header:
    """The first with the most columns. Spaces are a last resort as delimiters."""
    if not candidates:
        raise InputError(f"{path} is empty.")
    return max(candidates, key=lambda header: (header.width > 1, header.delimiter != " ", header.width))


def _is_a_row_of_data(header: Header, lines: list[str], sought: Collection[str] | None) -> bool:
    """Whether most of its names are like the values below them: numbers, or words that come again."""
    ahead = set(lines[header.last_line : header.last_line + LINES_SEARCHED]) - {lines[header.line - 1]}
    below = [[cell.strip() for cell in cells_of(line, header.delimiter)] for line in ahead if line.strip()]
    names = {position: name for position, name in enumerate(header.names) if name}
    alike = []
    for position, name in names.items():
        values = {row[position] for row in below if len(row) > position and row[position]}
        if _NUMBER.fullmatch(name) or name in values:
            alike.append(name)
        elif values and all(map(_NUMBER.fullmatch, values)):
            return False
    if _full_lines_above(header, lines):
        return len(alike) > len(names) / 2
    numbers = [name for name in alike if _NUMBER.fullmatch(name)]
    if _count_up(numbers) and (len(numbers) > 2 or numbers == alike):
        return False
    # Wavelengths may head the inputs, so numbers alone do not overrule a name of the label that stands only here.
    label_is_alike = sought is None or any(loosely(name) in sought for name in alike)
    return bool(below) and len(alike) > len(names) / 2 and label_is_alike


def _count_up(names: list[str]) -> bool:
    """As years do, and the names that pandas gives by default."""
    if len(names) < 2 or not all(name.isdecimal() and len(name) < 10 for name in names):
        return False
    first = int(names[0])
    return names == [str(first + step) for step in range(len(names))] and (first == 0 or len(names) > 2)


def _full_lines_above(header: Header, lines: list[str]) -> int:
    above = (cells_of(line, header.delimiter) for line in lines[: header.line - 1] if not line.startswith("#"))
    return sum(sum(map(bool, cells)) >= sum(map(bool, header.names)) for cells in above)


def _account_for_title(path: Path, lines: list[str], header: Header, request: Request) -> None:
    if any(line.strip() for line in lines[: header.line - 1]):
        what = "line 1" if header.line == 2 else f"lines 1 to {header.line - 1}"
        why = "They stand above the header. If the header is another line, set data.reading.header."
        may_be_data = request.reading.header is None and header.width > 2 and _full_lines_above(header, lines) > 1
        request.account.leave_out(f"{what} of {path}", why if may_be_data else "A title.", expected=not may_be_data)


def _checked_rows(path: Path, lines: list[str], header: Header, request: Request) -> list[Row]:
    """Return the rows without comments, or refuse one that does not fit under the header."""
    width, named, delimiter = len(header.names), header.width, header.delimiter
    header_text = "\n".join(lines[header.line - 1 : header.last_line])
    rows, comments, short = [], [], []
    for row in rows_below(header, lines, path):
        if row.text.startswith("#") and not named <= row.width <= width:
            comments.append(row.line)
            continue
        if row.text.lstrip("\ufeff") == header_text and not _NUMBER.fullmatch(header.names[named - 1]):
            name = header.names[0]
            raise InputError(f"{path}, row {row.line}, column {name}: '{name}' begins the header again. Delete it.")
        if row.width > width and "".join(cells_of(row.text, delimiter)[width:]).strip():
            raise InputError(
                f"{path}, row {row.line} has more fields than the header's {width}. Name every column, and put quotes "
                f"around text that holds a '{delimiter}'."
            )
        if row.width < named:
            if delimiter == " ":
                raise InputError(
                    f"{path}, row {row.line} has {row.width} fields for {named} columns, and spaces cannot mark a gap."
                )
            short.append(row.line)
        rows.append(row)
    if not rows:
        raise InputError(f"{path} has no rows.")
    if comments:
        request.account.leave_out(f"line {some(comments)} of {path}", "A comment.", expected=True)
    if short:
        warn(f"{path}: row {some(short)} has fewer fields than the header. The last columns count as gaps there.")
    return rows


def _parse(rows: list[Row], header: Header, as_text: list[int], path: Path) -> pd.DataFrame:
    """Return columns named by their positions, indexed by the line on which each row begins."""
    try:
        frame = pd.read_csv(
            io.StringIO("\n".join(row.text for row in rows)),
            sep=header.delimiter,
            names=range(max(len(header.names), *(row.width for row in rows))),
            index_col=False,
            dtype=dict.fromkeys(as_text, "string"),
            keep_default_na=False,  # NA may be a country
            na_values=[""],
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
        )
        frame.index = pd.Index([row.line for row in rows])  # fails if pandas saw another number of rows
    except (ValueError, OverflowError) as error:
        raise InputError(f"Cannot read {path} as a table: {first_line(error)}") from error
    return frame.iloc[:, : len(header.names)]


def _has_decimal_commas(column: pd.Series) -> bool:
    if is_numeric_dtype(column):
        return False
    return bool(column.drop_duplicates().dropna().astype("string").str.strip().str.fullmatch(_DECIMAL_COMMA).any())


def _with_decimal_points(frame: pd.DataFrame, header: Header, path: Path) -> pd.DataFrame:
    """Turn 1,5 into 1.5. In such a file, 1.234 and 1,234 may each be a thousand times what they seem."""
    frame = frame.apply(lambda column: column.str.strip())
    cells = frame.stack().dropna()
    unclear = cells.str.fullmatch(_THOUSANDS_OR_DECIMALS)
    with_comma = cells.str.fullmatch(_DECIMAL_COMMA)
    has_points = (cells.str.fullmatch(r"[-+]?\d*\.\d+") & ~unclear).any()
    commas_are_decimal = not has_points and (header.delimiter == ";" or (with_comma & ~unclear).any())
    if not commas_are_decimal:
        return frame  # such a number is refused later, unless its column is ignored
    if (doubtful := cells[unclear & ~with_comma]).size:
        row, column = doubtful.index[0]
        raise InputError(
            f"{path}, row {row}, column {header.names[column]}: '{doubtful.iloc[0]}' has a point, where other numbers "
            "have a decimal comma. Write numbers without a mark between the thousands."
        )
    return frame.apply(
        lambda column: column.mask(column.str.fullmatch(_DECIMAL_COMMA).fillna(False), column.str.replace(",", "."))
    )
