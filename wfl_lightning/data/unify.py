"""Deciding once, over all splits and devices, what the inputs and the classes are."""

import logging
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_numeric_dtype

from wfl_lightning.data.batches import Shard
from wfl_lightning.data.columns import (
    Column,
    are_too_many_categories,
    as_text,
    loosely,
    mention_near_twins,
    refuse_row,
    spelling_of,
    typed_input,
)
from wfl_lightning.data.raw import NO_LABEL, RawData, Table, parts_of, some
from wfl_lightning.data.readers.images import open_cell, stack_images
from wfl_lightning.data.settings import Request
from wfl_lightning.support.errors import InputError, warn

Groups = dict[str, dict[Any, Shard]]
"""Under "train", "test", "validation" and "held_out": a shard for each device, or else a single one."""

logger = logging.getLogger(__name__)


class Classes(NamedTuple):
    """What is known of the classes without going through the targets."""

    number: int | None = None
    names: list[str] | None = None
    learnt: frozenset[str] = frozenset()
    """The names that no source declares."""


def unify(groups: Groups, request: Request, keep_signs: bool) -> tuple[Groups, Classes]:
    """Give all that the package has read one type for each column and one number for each class, and join shards."""
    read = {id(shard.dataset): shard.dataset for group in groups.values() for shard in group.values()}
    tables = [part for dataset in read.values() for part in parts_of(dataset) if isinstance(part, Table)]
    of_table: dict[Any, Any] = dict(zip(tables, _type_tables(tables, request), strict=True)) if tables else {}
    parts = {key: [of_table.get(part, part) for part in parts_of(dataset)] for key, dataset in read.items()}
    everything = [part for own in parts.values() for part in own]
    _make_alike(everything)
    classes = _decide_classes(everything, keep_signs)
    joined = {key: _joined(read[key].name, own) if own else read[key] for key, own in parts.items()}
    return {
        role: {key: replace(shard, dataset=joined[id(shard.dataset)]) for key, shard in group.items()}
        for role, group in groups.items()
    }, classes


def _make_alike(parts: list[RawData]) -> None:
    """Give JSON's numbers one type in all files, and refuse inputs that differ in any other way."""

    def describe(part: RawData) -> str:
        if isinstance(part.inputs, pd.DataFrame):
            return f"the columns {', '.join(sorted(part.inputs.columns))}"
        kind = "images" if part.are_images else "bytes" if part.stored_as == "bytes" else "inputs"
        return f"{kind} of shape {part.inputs.shape[1:]}"

    for part in parts:
        if describe(part) != describe(parts[0]):
            raise InputError(f"{parts[0].name} has {describe(parts[0])}, but {part.name} has {describe(part)}.")
    real = [part for part in parts if isinstance(part.inputs, np.ndarray) and part.inputs.dtype.kind in "fc"]
    for part in real:
        _check_finite(part.inputs, f"{part.name}: the input")
    for part in parts:
        if real and part.stored_as == "json":
            part.inputs = part.inputs.astype(np.float32, copy=False)


def _check_finite(values: np.ndarray, what: str) -> None:
    if len(faulty := np.argwhere(~np.isfinite(values))):
        raise InputError(f"{what} of sample {faulty[0][0]} holds a number that is not finite.")


def _joined(name: str, shards: list[RawData]) -> RawData:
    first = shards[0]
    if len(shards) == 1:
        return first
    users = [shard.users for shard in shards if shard.users is not None]
    if 0 < len(users) < len(shards):
        lacking = next(shard for shard in shards if shard.users is None)
        raise InputError(f"{lacking.name} lacks the column of data.by, which the other shards have.")
    joined_users = np.concatenate(users) if users else None
    if joined_users is not None and len({isinstance(own[0], str) for own in users}) > 1:
        joined_users = joined_users.astype(str).astype(object)  # 7 in one shard is the '7' of another
    inputs = [shard.inputs for shard in shards]
    is_table = isinstance(first.inputs, pd.DataFrame)
    return replace(
        first,
        name=name,
        inputs=pd.concat(inputs, ignore_index=True) if is_table else np.concatenate(inputs),
        labels=np.concatenate([shard.labels for shard in shards]),
        targets=np.concatenate([shard.targets for shard in shards]),
        users=joined_users,
    )


def _type_tables(tables: list[Table], request: Request) -> list[RawData]:
    """Return each table with inputs that are float64, arrays of one length or text. Gaps stay."""
    for table in tables:
        if table.label_fault is not None:
            raise InputError(table.label_fault)
        has_the_same_columns = set(table.inputs.columns) == set(tables[0].inputs.columns)
        if table.are_images != tables[0].are_images or not (table.are_images or has_the_same_columns):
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
        column = Column(tables, [table.inputs[name] for table in tables])
        values = column.as_names() if name in stated else typed_input(column)
        if pd.isna(values).all():
            request.account.leave_out(f"the column {name}", "It is empty.", expected=True)
            request.account.columns[name] = "empty"
        else:
            inputs[name] = list(values) if values.ndim > 1 else values
    if not inputs:
        raise InputError(f"{tables[0].name} has no column left to be an input.")
    frame, ends = pd.DataFrame(inputs), np.cumsum([len(table) for table in tables])
    labels = _typed_labels(tables, stated, request.label_is_a_list)
    return [
        RawData(table.name, frame.iloc[end - len(table) : end], own, table.users, classes=table.classes)
        for table, end, own in zip(tables, ends, labels, strict=True)
    ]


def as_characters(name: str, lines: Any, following: Any, users: np.ndarray | None) -> RawData:
    """Turn lines of one length, and the character that follows each, into ASCII codes."""

    def codes(texts: Any) -> np.ndarray:
        joined = "".join(texts)
        if not joined.isascii():
            others = sorted(character for character in set(joined) if not character.isascii())
            warn(f"{name} has characters beyond ASCII, such as {some(others)}. Each is read as a question mark.")
        return np.frombuffer(joined.encode("ascii", "replace"), np.uint8).reshape(len(texts), -1).astype(np.int32)

    return RawData(name, codes(lines), codes(following)[:, 0], users, classes=128)


def _stated_categories(table: Table, request: Request) -> set[str]:
    columns = {loosely(column): column for column in (*table.inputs.columns, *table.labels.columns)}
    stated = set()
    for wanted in request.reading.categories or ():
        if (column := columns.get(loosely(wanted))) is None:
            raise InputError(f"data.reading.categories lists '{wanted}', but {table.name} has no such input or label.")
        stated.add(column)
    return stated


def _as_images(tables: list[Table], request: Request) -> list[RawData]:
    """All at once, so that all have one size, depth and number of channels."""
    labels = []
    for table in tables:
        for _, column in table.labels.items():
            refuse_row(column, column.isna(), table.name, "the label is missing")
        rows = table.labels.to_numpy() if request.label_is_a_list else table.labels.iloc[:, 0]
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


def _typed_labels(tables: list[Table], stated: set[str], as_rows: bool) -> list[np.ndarray]:
    if any(table.classes for table in tables):
        return list(map(_declared_labels, tables))
    columns = []
    for position, name in enumerate(tables[0].labels.columns):
        column = Column(tables, [table.labels.iloc[:, position] for table in tables])
        numbers = None if name in stated else column.as_numbers(are_labels=True)
        labels = column.as_names() if numbers is None else numbers
        if labels.ndim == 1:
            column.refuse(pd.isna(labels), "the label is missing")
        if as_rows and numbers is None:
            raise InputError(f"A list in data.label asks for numbers, but the column {name} holds text.")
        columns.append(labels.astype(str) if numbers is None else labels)
    return column.by_table(np.column_stack(columns) if as_rows else columns[0])


def _declared_labels(table: Table) -> np.ndarray:
    """Return the classes' numbers or their names, whichever the table has. `_decide_classes` matches the two."""
    given = table.labels.iloc[:, 0]
    labels = given if is_numeric_dtype(given) else as_text(given)
    refuse_row(given, labels.isna(), table.name, "the label is missing")
    return labels.to_numpy(np.float64 if is_numeric_dtype(given) else str)


def _decide_classes(parts: list[RawData], keep_signs: bool) -> Classes:
    """Set each part's targets. Labels of -1 and 1 become 0 and 1, unless the loss is one to `keep_signs` for."""
    for part in parts:
        if part.labels.dtype.kind in "fc":
            _check_finite(part.labels, f"{part.name}: the label")
    if any(isinstance(part.classes, list) or _are_names(part.labels) for part in parts):
        return _number_by_name(parts)
    if not all(_are_whole(part.labels) for part in parts):
        for part in parts:
            # A column, as a network's one output is: torch would broadcast a plain vector against it.
            column = part.labels[:, None] if part.labels.ndim == 1 else part.labels
            part.targets = column.astype(np.float32) if column.dtype.kind == "f" else column
        return Classes()
    if {label for part in parts for label in np.unique(part.labels).tolist()} == {-1, 1}:
        if not keep_signs:
            return _number_by_name(parts)
        logger.warning(
            "The labels -1 and 1 reach the loss as they are. If it needs the classes 0 and 1, list the label's column "
            "in data.reading.categories, or use one of torch's cross-entropies."
        )
    for part in parts:
        part.targets = part.labels.astype(np.int64)
    return Classes(max((part.classes for part in parts if isinstance(part.classes, int)), default=None))


def _are_names(labels: np.ndarray) -> bool:
    return labels.dtype.kind in "OU"


def _are_whole(labels: np.ndarray) -> bool:
    if labels.ndim != 1 or labels.dtype.kind in "biu":
        return labels.ndim == 1
    return bool(((labels == np.rint(labels)) & (np.abs(labels) < np.float64(2**63))).all())  # huge floats are all whole


def _number_by_name(parts: list[RawData]) -> Classes:
    """Keep the order that the sources declare, and sort the rest. Two sources may number one class differently."""
    declarations = [part.classes for part in parts if isinstance(part.classes, list)]
    declared = list(dict.fromkeys(name for names in declarations for name in names))
    named = [_names_of(part, declared) for part in parts]
    learnt = {name for _, names in named for name in names if name is not None} - set(declared)
    # If every source lists its classes in sorted order, so are all: [b, c] and [a, b] give [a, b, c].
    is_sorted = all(own == sorted(own) for own in declarations)
    order = [*(sorted(declared) if is_sorted else declared), *sorted(learnt)]
    if any(_are_names(part.labels) for part in parts):
        mention_near_twins(order, "classes")
    numbers = {name: number for number, name in enumerate(order)}
    for part, (positions, names) in zip(parts, named, strict=True):
        part.targets = np.array([NO_LABEL if name is None else numbers[name] for name in names], np.int64)[positions]
    return Classes(len(order), order, frozenset(learnt))


def _names_of(part: RawData, declared: list[str]) -> tuple[np.ndarray, list[str | None]]:
    """Return each label's position in a list of names, and that list. NO_LABEL has the name None."""
    if part.labels.ndim != 1:
        raise InputError(f"The classes have names, but each label of {part.name} has shape {part.labels.shape[1:]}.")
    positions, values = pd.factorize(part.labels)
    names: list[str | None] = [value if isinstance(value, str) else spelling_of(value) for value in values.tolist()]
    states_its_own = isinstance(part.classes, list)
    if not declared or (set(names) <= set(declared) and (_are_names(part.labels) or not states_its_own)):
        return positions, names
    # The labels are numbers, and stand for the classes that this part declares, or else that the others do.
    by_number: dict[str | None, str | None] = {str(NO_LABEL): None}
    by_number |= {str(n): name for n, name in enumerate(part.classes if isinstance(part.classes, list) else declared)}
    if strays := [name for name in names if name not in by_number]:
        if _are_names(part.labels):
            return positions, names
        raise InputError(f"{part.name} has the label {strays[0]}, but the classes are {some(declared, 10)}.")
    if str(NO_LABEL) in names:
        unlabelled = (positions == names.index(str(NO_LABEL))).sum()
        warn(
            f"{unlabelled} of the {len(part)} samples in {part.name} have the label {NO_LABEL}, which means none. "
            f"Filter them out, or give the loss ignore_index={NO_LABEL}."
        )
    return positions, [by_number[name] for name in names]
