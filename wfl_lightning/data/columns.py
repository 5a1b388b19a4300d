"""What a column holds: numbers, lists or text. Its cells in the tables of all splits and devices decide together."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_bool_dtype, is_numeric_dtype, is_scalar

from wfl_lightning.data.raw import Table
from wfl_lightning.support.errors import InputError, warn

GAPS = {"na", "n/a", "#n/a", "nan", "<na>", "null", "none", "?", "-", "."}
HOW_TO_IGNORE = "Leave it out with data.reading.ignore, or turn it into numbers."

_OR_CATEGORIES = "If its values are names, list it in data.reading.categories."
_MOST_CATEGORIES, _FEW_CATEGORIES = 256, 10
_FLAGS = {"true": "1", "false": "0"}
_READABLE_KINDS = ("string", "empty", "boolean", "decimal", "integer", "floating", "categorical")
# As in $5, 12%, (3) or 1,000.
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
_NUMBER_IN_TEXT = r"(?<![a-z\d])\d+[.:]\d|\b(?:19|20)\d\d\b|^(?:usd|eur|gbp) ?\d"
_NAME_OF_A_KEY = re.compile(
    r"(?i:(.*[_ .])?(id|idx|index|row|no|nr|key|level_\d)|#|sample|row.?number)|.*[a-z]I[dD]|\.\.\.1"
)


class Column:
    """One column of all the tables. Each array has an entry for every row, table after table.

    Attributes:
        numbers: The cells that are numbers. The others are NaN.
        text: The cells of the tables that store the column as text. The others, and blank ones, are None.
        is_word: Which cells are neither numbers nor gaps.
    """

    def __init__(self, tables: list[Table], parts: list[pd.Series]) -> None:
        self.name = parts[0].name
        self.parts = [(table.name, part) for table, part in zip(tables, parts, strict=True)]
        self._ends = np.cumsum([len(part) for part in parts])
        self.numbers = np.full(self._ends[-1], np.nan)
        self.text = np.full(self._ends[-1], None, dtype=object)
        self.is_word, self._is_flag = np.zeros((2, self._ends[-1]), dtype=bool)
        for part, end in zip(parts, self._ends, strict=True):
            rows = slice(end - len(part), end)
            if is_numeric_dtype(part) and part.dtype.kind != "c":  # `as_numbers` refuses complex numbers
                self.numbers[rows] = part.to_numpy(np.float64, na_value=np.nan)
                self._is_flag[rows] = is_bool_dtype(part)
            elif not _holds_lists(part):
                self.text[rows] = part.astype("string").to_numpy(object, na_value=None)
        if not all(map(is_numeric_dtype, parts)):
            self._parse_text()

    def _parse_text(self) -> None:
        """Work on each distinct text once. A cell without text has the position -1, which picks the None at the end."""
        positions, distinct = pd.factorize(self.text)
        text = as_text(pd.Series([*distinct, None], dtype=object))
        lowered = text.map(_lowered, na_action="ignore").astype("string")
        lowered = lowered.mask(lowered.isin(GAPS))
        if lowered.dropna().isin([*_FLAGS, *_FLAGS.values()]).all():
            lowered = lowered.replace(_FLAGS)
        numbers = _parsed(lowered)
        self.text = text.to_numpy(object, na_value=None)[positions]
        self.is_word = (lowered.notna().to_numpy() & np.isnan(numbers))[positions]
        self.numbers = np.where(positions < 0, self.numbers, numbers[positions])

    def by_table(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, self._ends[:-1])

    def refuse(self, faulty: np.ndarray, fault: str) -> None:
        """Raise an error about the first faulty row, if there is one."""
        if faulty.any():
            for (table, part), own in zip(self.parts, self.by_table(faulty), strict=True):
                refuse_row(part, own, table, fault)

    def as_numbers(self, are_labels: bool) -> np.ndarray | None:
        """Return a number or a row of numbers for each cell, or None if the column is text. Refuse what is neither."""
        if any(_holds_lists(part) for _, part in self.parts):
            return self._as_rows()
        for table, part in self.parts:
            kind = infer_dtype(part, skipna=True)
            is_plain_mix = "mixed-" in kind and all(map(is_scalar, part))
            if kind not in _READABLE_KINDS and not is_plain_mix and part.notna().any():
                raise InputError(
                    f"{table}: the column {self.name} holds neither numbers nor text, but {kind} values. "
                    + HOW_TO_IGNORE
                )
        if not self.is_word.any():
            self.refuse(np.isinf(self.numbers), "is not a finite number")
            return self.numbers
        # Taking such a column for categories would train, and be wrong.
        numbers = self.numbers[~np.isnan(self.numbers) & ~self._is_flag]
        if fault := _why_not_categories(self.text[self.is_word], numbers, are_labels):
            self.refuse(self.is_word, f"{fault} {_OR_CATEGORIES}")
        return None

    def as_names(self) -> np.ndarray:
        """Return text for each cell. A table's numbers are spelt as the other tables spell them: 1 may be their 01."""
        is_number = pd.isna(self.text) & ~np.isnan(self.numbers)
        if not is_number.any():
            return self.text
        known = pd.Series(sorted(set(self.text) - {None}), dtype="string")
        spellings = dict(zip(_parsed(known.str.lower().replace(_FLAGS)), known, strict=True))
        names = self.text.copy()
        names[is_number] = [spellings.get(number) or spelling_of(number) for number in self.numbers[is_number]]
        return names

    def _as_rows(self) -> np.ndarray:
        blocks: list[np.ndarray] = []
        for table, part in self.parts:
            fault = f"{table}: the lists in the column {self.name} must be numbers, of one length."
            try:
                blocks.append(np.array(part.tolist(), dtype=np.float64).reshape(len(part), -1))
            except (ValueError, TypeError, OverflowError) as error:
                raise InputError(fault) from error
            if blocks[-1].shape[1] != blocks[0].shape[1]:
                raise InputError(fault)
        rows = np.concatenate(blocks)
        self.refuse(np.isinf(rows).any(axis=1), "holds a number that is not finite")
        return rows


def are_too_many_categories(count: int, rows: int) -> bool:
    return count > min(_MOST_CATEGORIES, max(rows // 2, _FEW_CATEGORIES))


def loosely(name: object) -> str:
    """A column's name without what may differ unnoticed: letter case, spacing, and the # or % that marks a header."""
    return " ".join(str(name).lstrip("#% ").lower().split())


def first_value(column: pd.Series) -> Any:
    """The first that is not missing, if the column holds Python's objects."""
    values = column.to_numpy() if column.dtype == object else np.empty(0)
    return next(iter(values[pd.notna(values)]), None)


def as_text(column: pd.Series) -> pd.Series:
    stripped = column.astype("string").str.normalize("NFKC").str.strip()  # an accent has two spellings in Unicode
    return stripped.mask(stripped.fillna("") == "")


def spelling_of(number: float) -> str:
    return str(int(number)) if float(number).is_integer() else str(number)


def mention_near_twins(names: Iterable[str], what: str) -> None:
    """Warn of names that differ only in letter case or a full stop. Single letters may well be meant to."""
    first_spelling: dict[str, str] = {}
    for name in sorted(names):
        twin = first_spelling.setdefault(name.casefold().rstrip("."), name)
        if twin != name and len(name) > 1:
            warn(f"'{twin}' and '{name}' count as two {what}. If they are one, spell them alike.")
            return


def refuse_row(column: pd.Series, faulty: pd.Series | np.ndarray, table: str, fault: str) -> None:
    """Raise an error about the first faulty row, if there is one."""
    if faulty.any():
        first = int(np.argmax(faulty))
        value = "" if column.isna().iloc[first] else f" '{column.iloc[first]}'"
        raise InputError(f"{table}, row {column.index[first]}, column {column.name}:{value} {fault.rstrip('.')}.")


def typed_input(column: Column) -> np.ndarray:
    is_declared = any(isinstance(part.dtype, pd.CategoricalDtype) for _, part in column.parts)
    if not is_declared and (numbers := column.as_numbers(are_labels=False)) is not None:
        _mention_a_key(column)
        return numbers
    _check_one_spelling(column)
    names = column.as_names()
    with_numbers = [name for name in pd.unique(names) if name and re.search(_NUMBER_IN_TEXT, name.lower())]
    if len(with_numbers) > _FEW_CATEGORIES and not is_declared:
        warn(
            f"The column {column.name} seems to hold numbers or times, such as '{with_numbers[-1]}', but each value "
            f"counts as a category. {HOW_TO_IGNORE} {_OR_CATEGORIES}"
        )
    return names


def _check_one_spelling(column: Column) -> None:
    """Refuse numbers in one table for what another has only words for: 0, 1, m and f would be four categories."""
    is_number, is_text = ~np.isnan(column.numbers), pd.notna(column.text)
    spells_flags = any(name.lower() in _FLAGS for name in pd.unique(column.text[is_text]))
    if is_number.any() and is_text.any() and not (is_number & is_text).any() and not spells_flags:
        with_numbers, with_text = (
            next(table for (table, _), own in zip(column.parts, column.by_table(mask), strict=True) if own.any())
            for mask in (is_number, is_text)
        )
        raise InputError(
            f"The column {column.name} holds numbers in {with_numbers}, but text in {with_text}. {_OR_CATEGORIES}"
        )


def _mention_a_key(column: Column) -> None:
    """In a table that is sorted by class, a row's number gives the class away."""
    if _NAME_OF_A_KEY.fullmatch(name := str(column.name)):
        values = max(column.by_table(column.numbers), key=len)
        if len(np.unique(values)) == len(values) > _FEW_CATEGORIES and (values % 1 == 0).all():
            warn(f"The column {name} seems to number the rows, but is an input. Leave it out with data.reading.ignore.")


def _holds_lists(column: pd.Series) -> bool:
    return isinstance(first_value(column), list | tuple | np.ndarray)


def _lowered(text: str) -> str:
    return text.lower().replace("\u2212", "-")  # the minus sign of typesetters


def _parsed(text: pd.Series) -> np.ndarray:
    """Return float64, with NaN for what is no number."""
    return pd.to_numeric(text.to_numpy(object, na_value=np.nan), errors="coerce").astype(np.float64)


def _why_not_categories(words: np.ndarray, numbers: np.ndarray, are_labels: bool) -> str | None:
    """Say why a column of these words and numbers holds no categories or classes. None means that it does."""
    counts, rows = pd.Series(words).value_counts(), len(words) + len(numbers)
    counts = counts.groupby(_lowered).sum()

    def rows_like(pattern: str) -> int:
        return int(counts[np.asarray(counts.index.str.fullmatch(pattern), dtype=bool)].sum())

    if not are_labels and rows_like(_DATE_OR_TIME) > rows / 2:
        return f"is a date or a time, and each would be a category of its own. {HOW_TO_IGNORE}"
    # 4G and 5G are names, but dozens of values in kg are measurements. Whole ones that often recur may be classes.
    units = counts.index.str.extract(_NUMBER_WITH_UNIT).dropna()
    may_be_classes = are_labels and len(counts) <= rows / 5 and not rows_like(r".*\d[.,]\d.*")
    are_measurements = len(units) > _FEW_CATEGORIES and len(units.drop_duplicates()) <= 3 and not may_be_classes
    dressed = max(rows_like(_DRESSED_NUMBER), rows_like(_NUMBER_WITH_UNIT) if are_measurements else 0)
    if len(numbers) + dressed <= rows / 2:
        return None
    # Classes such as 0 to 9 and A to F have words that recur, and that are no small share of the rows.
    if are_labels and not dressed and np.isfinite(numbers).all() and (numbers % 1 == 0).all():
        distinct = len(np.unique(numbers))
        are_common = counts.max() > 1 and len(words) >= len(numbers) / max(2 * distinct, 4)
        if are_common and not are_too_many_categories(distinct + len(counts), rows):
            return None
    advice = "" if are_labels else ", or leave the column out with data.reading.ignore"
    return f"is not a plain number. Write numbers as 1234.5{advice}."
