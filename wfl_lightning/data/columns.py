"""What each column holds: numbers, lists or text. That is decided once, over the tables of all splits and devices."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_numeric_dtype, is_scalar

from wfl_lightning.data.raw import RawData, Table, some
from wfl_lightning.data.readers.pixels import open_cell, stack_images
from wfl_lightning.data.settings import Request
from wfl_lightning.support.errors import InputError, warn

GAPS = {"na", "n/a", "#n/a", "nan", "<na>", "null", "none", "?", "-", "."}
HOW_TO_IGNORE = "Leave it out with data.reading.ignore, or turn it into numbers."

_OR_CATEGORIES = "If its values are names, list it in data.reading.categories."
_MOST_CATEGORIES, _FEW_CATEGORIES = 256, 10
_ASCII = 128
_FLAGS = {"true": "1", "false": "0"}
_READABLE_KINDS = ("string", "empty", "boolean", "decimal", "integer", "floating", "categorical")
_DRESSED_NUMBER = "[-+($€£¥ ]*\\d[\\d.,'’\\s\u00a0\u202f]*[%)$€£¥ ]*|[-+[{]*\\d*\\.\\d+[];:|}]*"
_NUMBER = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?"
_NUMBER_WITH_UNIT = rf"^([^\w.,+-]{{0,2}}|[a-z]+[=:] ?){_NUMBER}((?:[^\d.,]\D{{0,11}})?)$"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAYS = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",
    r"(19|20)\d\d-(0[1-9]|1[0-2])",
    r"\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?[-/]\d\d?[-/]\d\d",
    rf"\d\d?\.?[- ]{_MONTH}[- ]\d{{2,4}}",
    rf"{_MONTH} \d\d?,? \d{{4}}",
)
_DATE_OR_TIME = rf"([a-z]{{3,9}},? )?({'|'.join(_DAYS)})([t ,].*)?|\d\d?:\d\d:\d\d(\.\d+)?( ?[ap]m)?"
_NAME_OF_A_KEY = re.compile(r"(.*[_ .])?(id|idx|index|row|no|nr|key|level_\d)", re.IGNORECASE)


class _Cells(NamedTuple):
    """One table's part of a column."""

    table: str
    values: pd.Series


def type_tables(tables: list[Table], request: Request) -> list[RawData]:
    """Return each table with inputs that are float64, arrays of one length or text. Gaps stay."""
    for table in tables:
        if table.label_fault is not None:
            raise InputError(table.label_fault)
        if table.are_images != tables[0].are_images or not (table.are_images or _same_columns(table, tables[0])):
            first, other = (", ".join(sorted(own.inputs.columns)) for own in (tables[0], table))
            raise InputError(f"{tables[0].name} has the columns {first}, but {table.name} has the columns {other}.")
    if tables[0].are_images:
        return _as_images(tables, request)
    if _are_lines_with_the_next_character(tables):
        request.account.columns[tables[0].inputs.columns[0]] = "characters, as ASCII codes"
        return [as_characters(own.name, own.inputs.iloc[:, 0], own.labels.iloc[:, 0], own.users) for own in tables]

    stated = _stated_categories(tables[0], request)
    inputs = {}
    for name in tables[0].inputs.columns:
        parts = [_Cells(table.name, table.inputs[name]) for table in tables]
        inputs[name] = _typed_input(parts, name in stated)
        _mention_a_key(name, inputs[name])
    labels = _typed_labels(tables, stated, as_rows=isinstance(request.label, list | tuple))
    frames = [pd.DataFrame({name: parts[k].to_numpy() for name, parts in inputs.items()}) for k in range(len(tables))]
    return [
        RawData(table.name, frame, own, table.users, classes=table.classes)
        for table, frame, own in zip(tables, frames, labels, strict=True)
    ]


def are_too_many_categories(count: int, rows: int) -> bool:
    return count > min(_MOST_CATEGORIES, max(rows // 2, _FEW_CATEGORIES))


def first_value(column: pd.Series) -> Any:
    return next(iter(column.dropna()), None)


def as_text(column: pd.Series) -> pd.Series:
    stripped = column.astype("string").str.normalize("NFKC").str.strip()  # an accent has two spellings in Unicode
    return stripped.mask(stripped.fillna("") == "")


def spelling_of(number: float) -> str:
    return str(int(number)) if float(number).is_integer() else str(number)


def refuse_row(column: pd.Series, faulty: pd.Series | np.ndarray, table: str, fault: str) -> None:
    """Raise an error about the first faulty row, if there is one."""
    if faulty.any():
        first = int(np.argmax(faulty))
        value = "" if column.isna().iloc[first] else f" '{column.iloc[first]}'"
        raise InputError(f"{table}, row {column.index[first]}, column {column.name}:{value} {fault.rstrip('.')}.")


def as_characters(name: str, lines: Any, following: Any, users: np.ndarray | None) -> RawData:
    """Turn lines of one length, and the character that follows each, into ASCII codes."""

    def codes(texts: Any) -> np.ndarray:
        joined = "".join(texts)
        if not joined.isascii():
            others = sorted(character for character in set(joined) if not character.isascii())
            warn(f"{name} has characters beyond ASCII, such as {some(others)}. Each is read as a question mark.")
        return np.frombuffer(joined.encode("ascii", "replace"), np.uint8).reshape(len(texts), -1).astype(np.int32)

    return RawData(name, codes(lines), codes(following)[:, 0], users, classes=_ASCII)


def _same_columns(first: Table, second: Table) -> bool:
    return set(first.inputs.columns) == set(second.inputs.columns)


def _stated_categories(table: Table, request: Request) -> set[str]:
    columns = {column.lower(): column for column in (*table.inputs.columns, *table.labels.columns)}
    stated = set()
    for wanted in request.reading.categories or ():
        if (column := columns.get(" ".join(wanted.lower().split()))) is None:
            raise InputError(f"data.reading.categories lists '{wanted}', but {table.name} has no such input or label.")
        stated.add(column)
    return stated


def _as_images(tables: list[Table], request: Request) -> list[RawData]:
    """All at once, so that all have one size, depth and number of channels."""
    labels = []
    for table in tables:
        for _, column in table.labels.items():
            refuse_row(column, column.isna(), table.name, "the label is missing")
        rows = table.labels.to_numpy() if isinstance(request.label, list | tuple) else table.labels.iloc[:, 0]
        labels.append(np.array(rows.tolist()))
    cells = ((cell, f"{table.name}, row {row}") for table in tables for row, cell in table.inputs.iloc[:, 0].items())
    pixels = stack_images((open_cell(*cell) for cell in cells), tables[0].name, request)
    request.account.columns[tables[0].inputs.columns[0]] = "images"
    parts = np.split(pixels, np.cumsum([len(table) for table in tables])[:-1])
    return [
        RawData(table.name, images, own, table.users, are_images=True, classes=table.classes)
        for table, images, own in zip(tables, parts, labels, strict=True)
    ]


def _are_lines_with_the_next_character(tables: list[Table]) -> bool:
    """Whether the only input is text that could be no category, and the label one of its characters."""
    if any(table.inputs.shape[1] != 1 or table.labels.shape[1] != 1 for table in tables):
        return False
    lines = pd.concat([table.inputs.iloc[:, 0].astype(object) for table in tables])
    labels = pd.concat([table.labels.iloc[:, 0].astype(object) for table in tables])
    if any(infer_dtype(column, skipna=False) != "string" for column in (lines, labels)):
        return False
    return (
        set(map(len, labels)) == {1}
        and len(set(map(len, lines))) == 1
        and are_too_many_categories(lines.nunique(), len(lines))
        and labels.isin(set("".join(lines[:1000])) - set("0123456789")).mean() > 0.5
    )


def _typed_input(parts: list[_Cells], is_stated_as_text: bool) -> list[pd.Series]:
    if is_stated_as_text:
        return _all_as_text(parts)
    is_declared = any(isinstance(values.dtype, pd.CategoricalDtype) for _, values in parts)
    if not is_declared and (numbers := _all_as_numbers(parts, are_labels=False)) is not None:
        return numbers
    with_numbers = [table for table, values in parts if is_numeric_dtype(values) and values.notna().any()]
    with_text = [(table, values) for table, values in parts if not is_numeric_dtype(values) and values.notna().any()]
    # 0 and 1 here, and m and f there, would be four categories.
    if with_numbers and with_text and not any(_as_numbers(values).notna().any() for _, values in with_text):
        name = parts[0].values.name
        raise InputError(
            f"The column {name} holds numbers in {with_numbers[0]}, but text in {with_text[0][0]}. {_OR_CATEGORIES}"
        )
    return _all_as_text(parts)


def _typed_labels(tables: list[Table], stated: set[str], as_rows: bool) -> list[np.ndarray]:
    columns = []
    for position, name in enumerate(tables[0].labels.columns):
        parts = [_Cells(table.name, table.labels.iloc[:, position]) for table in tables]
        if any(table.classes for table in tables):  # each has numbers or names, and `decide_classes` matches them
            typed = [values.astype(float) if is_numeric_dtype(values) else as_text(values) for _, values in parts]
        else:
            typed = (None if name in stated else _all_as_numbers(parts, are_labels=True)) or _all_as_text(parts)
        for (table, values), own in zip(parts, typed, strict=True):
            refuse_row(values, own.isna(), table, "the label is missing")
        columns.append([_as_array(own) for own in typed])
        if as_rows and columns[-1][0].dtype.kind == "U":
            raise InputError(f"A list in data.label asks for numbers, but the column {name} holds text.")
    return [np.column_stack(own) if as_rows else own[0] for own in zip(*columns, strict=True)]


def _as_array(column: pd.Series) -> np.ndarray:
    if is_numeric_dtype(column):
        return column.to_numpy(np.float64)
    return np.stack(column.tolist()) if isinstance(column.iloc[0], np.ndarray) else column.to_numpy(str)


def _all_as_numbers(parts: list[_Cells], are_labels: bool) -> list[pd.Series] | None:
    """Return numbers or arrays of them, or None for text. Refuse what is neither."""
    if any(
        values.dtype == object and isinstance(first_value(values), list | tuple | np.ndarray) for _, values in parts
    ):
        return _all_as_arrays(parts)
    for table, values in parts:
        kind = infer_dtype(values, skipna=True)
        is_plain_mix = "mixed-" in kind and all(map(is_scalar, values))
        if kind not in _READABLE_KINDS and not is_plain_mix and values.notna().any():
            raise InputError(
                f"{table}: the column {values.name} holds neither numbers nor text, but {kind} values. {HOW_TO_IGNORE}"
            )
    numbers = [_as_numbers(values) for _, values in parts]
    words = [_words(values, own) for (_, values), own in zip(parts, numbers, strict=True)]
    if not any(own.notna().any() for own in words):
        for (table, values), own in zip(parts, numbers, strict=True):
            refuse_row(values, np.isinf(own), table, "is not a finite number")
        return numbers
    # Taking such a column for categories would train, and be wrong.
    if fault := _why_no_names(pd.concat(words).dropna(), pd.concat(numbers).dropna(), are_labels):
        for (table, values), own in zip(parts, words, strict=True):
            refuse_row(values, own.notna(), table, f"{fault} {_OR_CATEGORIES}")
    return None


def _lower_case(column: pd.Series) -> pd.Series:
    text = as_text(column).str.lower().str.replace("\u2212", "-")
    return text.mask(text.isin(GAPS))


def _as_numbers(column: pd.Series) -> pd.Series:
    """Return float64, with NaN for a gap or a word."""
    if not is_numeric_dtype(column):
        text = _lower_case(column)
        if text.dropna().isin(_FLAGS).all():
            text = text.replace(_FLAGS)
        column = pd.to_numeric(text.astype(object).where(text.notna(), np.nan), errors="coerce")
    return pd.Series(column.to_numpy(np.float64, na_value=np.nan), column.index)


def _words(column: pd.Series, numbers: pd.Series) -> pd.Series:
    """The cells that are neither numbers nor gaps, in lower case. The others are missing."""
    if is_numeric_dtype(column):
        return pd.Series([], dtype="string")
    return _lower_case(column).mask(numbers.notna().to_numpy())


def _why_no_names(words: pd.Series, numbers: pd.Series, are_labels: bool) -> str | None:
    """Say why a column of these words and numbers is not one of categories or classes, if it is not."""
    counts, rows = words.value_counts(), len(words) + len(numbers)

    def rows_like(pattern: str) -> int:
        return int(counts[np.asarray(counts.index.str.fullmatch(pattern), dtype=bool)].sum())

    if not are_labels and rows_like(_DATE_OR_TIME) > rows / 2:
        return f"is a date or a time, and each would be a category of its own. {HOW_TO_IGNORE}"
    # 4G and 5G are names, but dozens of values in kg are measurements.
    units = counts.index.str.extract(_NUMBER_WITH_UNIT).dropna()
    are_measurements = len(units) > _FEW_CATEGORIES and len(units.drop_duplicates()) <= 3
    dressed = max(rows_like(_DRESSED_NUMBER), rows_like(_NUMBER_WITH_UNIT) if are_measurements else 0)
    if len(numbers) + dressed <= rows / 2:
        return None
    # Classes such as 0 to 9 and A to F have words that come again, and that are no small share of the rows.
    if are_labels and not dressed and (numbers % 1 == 0).all():
        are_common = counts.max() > 1 and len(words) >= len(numbers) / max(2 * numbers.nunique(), 4)
        if are_common and not are_too_many_categories(numbers.nunique() + len(counts), rows):
            return None
    advice = "" if are_labels else ", or leave the column out with data.reading.ignore"
    return f"is not a plain number. Write numbers as 1234.5{advice}."


def _all_as_text(parts: list[_Cells]) -> list[pd.Series]:
    """Where a table holds only numbers, each is spelt as the other tables spell it: 1 may be their 01."""
    texts = [None if is_numeric_dtype(values) else as_text(values) for _, values in parts]
    spellings: dict[float, str] = {}
    if any(own is None for own in texts):
        known = pd.Series(sorted({text for own in texts if own is not None for text in own.dropna()}), dtype="string")
        spellings = dict(zip(_as_numbers(known.str.lower().replace(_FLAGS)), known, strict=True))

    def spelt(numbers: pd.Series) -> pd.Series:
        return _as_numbers(numbers).map(lambda value: spellings.get(value) or spelling_of(value), na_action="ignore")

    return [(spelt(part.values) if own is None else own).astype(object) for part, own in zip(parts, texts, strict=True)]


def _all_as_arrays(parts: list[_Cells]) -> list[pd.Series]:
    typed: list[pd.Series] = []
    for table, values in parts:
        fault = f"{table}: the lists in the column {values.name} must be numbers, of one length."
        try:
            rows = np.array(values.tolist(), dtype=np.float64).reshape(len(values), -1)
        except (ValueError, TypeError, OverflowError) as error:
            raise InputError(fault) from error
        if typed and rows.shape[1] != len(typed[0].iloc[0]):
            raise InputError(fault)
        refuse_row(values, np.isinf(rows).any(axis=1), table, "holds a number that is not finite")
        typed.append(pd.Series(list(rows), values.index))
    return typed


def _mention_a_key(name: str, parts: list[pd.Series]) -> None:
    """In a table that is sorted by class, a row's number gives the class away."""
    if _NAME_OF_A_KEY.fullmatch(name) and is_numeric_dtype(parts[0]):
        values = max(parts, key=len)
        if len(values) > _FEW_CATEGORIES and values.is_unique and (values % 1 == 0).all():
            warn(f"The column {name} seems to number the rows, but is an input. Leave it out with data.reading.ignore.")
