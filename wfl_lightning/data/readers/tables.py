"""DataFrames, Parquet files and Hugging Face data sets as Tables: which column is the label, the user or an input."""

import json
import re
import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from wfl_lightning.data.columns import as_text, first_value, loosely, refuse_row
from wfl_lightning.data.raw import NO_LABEL, Table
from wfl_lightning.data.readers.images import account_for_the_rest, open_cell
from wfl_lightning.data.rows import TARGET_KEYS
from wfl_lightning.data.settings import Request
from wfl_lightning.support.delimited import unpack
from wfl_lightning.support.errors import InputError, first_line, nearest

MAX_UNPACKED_MEGABYTES = 1024

# How pandas, R and Arrow head the index that they save.
_NO_NAME = re.compile(r"(Unnamed: \d+(\.\d+)?|__index_level_\d+__)?")


def content_of(path: Path) -> bytes:
    try:
        return unpack(path.read_bytes(), path, MAX_UNPACKED_MEGABYTES)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def read_parquet(path: Path, request: Request) -> Table:
    """Read a file, or a folder as Spark and pandas write one, with the classes that Hugging Face declares in it."""
    try:
        import pyarrow.parquet
    except ImportError as error:
        raise InputError(f"Reading {path} needs the extra 'parquet': pip install pyarrow.") from error
    try:
        frame = pd.read_parquet(path)
        metadata = pyarrow.parquet.ParquetDataset(path).schema.metadata or {}
        features = json.loads(metadata.get(b"huggingface", "{}")).get("info", {}).get("features") or {}
        declared = {key: own["names"] for key, own in features.items() if isinstance(own, dict) and "names" in own}
    except (OSError, ValueError, TypeError, AttributeError, NotImplementedError) as error:
        raise InputError(f"Cannot read {path}: {first_line(error)}") from error
    return read_table(frame, str(path), request, {key: own for key, own in declared.items() if isinstance(own, list)})


def read_table(frame: pd.DataFrame, name: str, request: Request, declared: Mapping[str, list] | None = None) -> Table:
    """Sort a table's columns. All are inputs but the label, the user, the ignored ones and those beside images.

    `declared` has the names behind each column of class numbers.
    """
    declared = {_plain(column): list(map(str, names)) for column, names in (declared or {}).items()}
    frame, headings = _with_plain_columns(frame, name, request)
    request.used |= {"label", "reading.ignore", "reading.categories"}
    request.account.read[name] = len(frame)

    with_images = [column for column, kind in frame.dtypes.items() if kind == "object" and _holds_images(frame[column])]
    labels, label_fault = _label_columns(headings, name, request, has_images=bool(with_images))
    user = _only_match(headings, request.by, name) if isinstance(request.by, str | int) else None
    others = dict.fromkeys(labels, "the label") | ({} if user is None else {user: "the user"})
    for wanted in request.reading.ignore or ():
        for column in _matches(headings, wanted):  # a test table may lack it
            others.setdefault(column, "ignored")
            request.ignored.add(wanted)
    inputs = [column for column in headings if column not in others]
    images = [column for column in inputs if column in with_images]
    if len(images) > 1:
        raise InputError(f"{name} has images in {', '.join(images)}. Leave all but one out with data.reading.ignore.")
    if images:
        for column in inputs:
            if column not in images:
                request.account.leave_out(f"the column {column}", "The images are the only input.", expected=True)
        inputs = images
    if not inputs and label_fault is None:
        raise InputError(f"{name} has no column left to be an input.")
    request.account.columns |= {key: others.get(key, "an input") for key in headings if key in others or key in inputs}

    table = Table(name, frame[inputs], frame[labels], are_images=bool(images), label_fault=label_fault)
    if user is not None:  # a test table need not say whose its rows are
        table.users = frame[user].to_numpy(object) if images else _users(frame[user], name)
    elif callable(request.by):
        table.users = np.array([request.by(row) for row in _records(frame, images, name)], dtype=object)
    _apply_declarations(table, declared, request)
    return table


def _apply_declarations(table: Table, declared: dict[str, list[str]], request: Request) -> None:
    for column in declared.keys() & set(table.inputs.columns):
        names = table.inputs[column].map(dict(enumerate(declared[column])))
        table.inputs = table.inputs.assign(**{column: names.astype("category")})
    if table.label_fault is None and not request.label_is_a_list:
        [(name, labels)] = table.labels.items()
        table.classes = declared.get(name)
        # Pandas takes its categories from the rows as a rule, so under privacy they are not public.
        if isinstance(labels.dtype, pd.CategoricalDtype) and not request.private:
            names = as_text(pd.Series(labels.cat.categories)).dropna().drop_duplicates()
            if pd.to_numeric(names.astype(object), errors="coerce").isna().any():
                table.classes = names.tolist()


def _plain(name: object) -> str:
    return re.sub(r"\s*\n\s*", " ", str(name)).strip()


def _with_plain_columns(frame: pd.DataFrame, name: str, request: Request) -> tuple[pd.DataFrame, dict[str, str]]:
    """Drop the index, and number the names that repeat as pandas does. Also return each column's own heading."""
    if not len(frame):
        raise InputError(f"{name} has no rows.")
    wanted = [*request.label_names, *([request.by] if isinstance(request.by, str | int) else [])]
    for level in frame.index.names:
        if level in wanted and level not in frame:
            frame = frame.reset_index([level])
        elif level is not None and level not in frame:
            request.account.leave_out(f"the index {level}", "An index is no input.", expected=True)

    headings: dict[str, str] = {}
    kept, seen = [], Counter[str]()
    for position, heading in enumerate(map(_plain, frame.columns)):
        if not _NO_NAME.fullmatch(heading):
            column = heading
            while column in headings:
                seen[heading] += 1
                column = f"{heading}.{seen[heading]}"
            headings[column] = heading
            kept.append(position)
        elif not kept or heading.startswith("__"):
            request.account.leave_out("the saved index", "An index is no input.", expected=True)
        elif frame.iloc[:, position].notna().any():
            request.account.leave_out(f"column {position + 1} of {name}", "It has no name.")
    frame = frame if len(kept) == frame.shape[1] else frame.iloc[:, kept]
    return frame.set_axis(list(headings), axis=1), headings


def _matches(headings: dict[str, str], wanted: object) -> list[str]:
    """The columns of that name, or else those that match it `loosely`."""
    wanted = _plain(wanted)
    exact = [column for column, heading in headings.items() if wanted in (column, heading)]
    return exact or [column for column, heading in headings.items() if loosely(heading) == loosely(wanted)]


def _only_match(headings: dict[str, str], wanted: object, name: str) -> str | None:
    found = _matches(headings, wanted)
    if len(found) > 1:
        raise InputError(f"{name} has two columns named {wanted}.")
    return next(iter(found), None)


def _label_columns(
    headings: dict[str, str], name: str, request: Request, has_images: bool
) -> tuple[list[str], str | None]:
    """Return the label's columns, or else what is wrong. That is no error yet, since test labels may be withheld."""
    listed = ", ".join(list(headings)[:20])
    if request.label is None:
        usual = [column for column, heading in headings.items() if heading.lower() in TARGET_KEYS]
        fault = (
            f"Say with data.label which column of {name} holds the label: {listed}. "
            "From Python, you may also put the inputs and the targets in a TensorDataset."
        )
        if len(usual) > 1 and not has_images:  # the one that is not the label would be an input
            raise InputError(fault)
        if not usual:
            return [], fault
        return [min(usual, key=lambda column: TARGET_KEYS.index(headings[column].lower()))], None
    columns = []
    for wanted in request.label_names:
        if (column := _only_match(headings, wanted, name)) is None:
            hint = nearest(wanted, headings) or f" It has {listed}."
            return [], f"data.label is '{wanted}', but {name} has no such column.{hint}"
        columns.append(column)
    return columns, None


def _holds_images(column: pd.Series) -> bool:
    """Whether the cells are as Hugging Face stores an image."""
    cell = first_value(column)
    return isinstance(cell, dict) and cell.keys() == {"bytes", "path"}


def _records(frame: pd.DataFrame, images: list[str], name: str) -> Iterable[dict[str, object]]:
    """The rows, as a function in data.by gets them."""
    columns = {}
    for heading, column in frame.items():
        is_typed = images or is_numeric_dtype(column) or column.dtype.kind == "M"
        try:
            columns[heading] = column if is_typed else pd.to_numeric(column)
        except (ValueError, TypeError, OverflowError):
            columns[heading] = column
    for number, row in zip(frame.index, pd.DataFrame(columns).to_dict("records"), strict=True):
        yield row | {column: open_cell(row[column], f"{name}, row {number}") for column in images}


def _users(column: pd.Series, name: str) -> np.ndarray:
    if is_numeric_dtype(column) and not is_bool_dtype(column):
        refuse_row(column, column.isna(), name, "the user is missing")
        return column.convert_dtypes().to_numpy(object)  # 7.0 is the user 7
    text = as_text(column)
    refuse_row(column, text.isna(), name, "the user is missing")
    # As numbers they sort as people expect, but 007 is not 7.
    if text.str.fullmatch(r"(0|-?[1-9]\d{0,99})(\.0+)?").all():
        return np.array([int(user.partition(".")[0]) for user in text], dtype=object)
    return text.to_numpy(object)


def is_saved_dataset(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ("dataset_dict.json", "state.json"))


def is_hugging_face(dataset: object) -> bool:
    # Whoever has such an object has imported the library, which is slow to import and may be absent.
    return isinstance(dataset, getattr(sys.modules.get("datasets"), "Dataset", ()))


def read_saved_dataset(folder: Path, request: Request) -> dict[str, Any]:
    """Return the data of each split."""
    try:
        import datasets
    except ImportError as error:
        raise InputError(f"Reading {folder} needs the extra 'huggingface': pip install datasets.") from error
    try:
        saved = datasets.load_from_disk(str(folder))
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"Cannot read the Hugging Face data set in {folder}: {first_line(error)}") from error
    if isinstance(saved, dict):
        account_for_the_rest(folder, [folder / name for name in ("dataset_dict.json", *saved)], request)
    splits = saved if isinstance(saved, dict) else {"train": saved}
    return {key: read_hugging_face(own, f"{folder} ({key})", request, from_disk=True) for key, own in splits.items()}


def read_hugging_face(dataset: Any, name: str, request: Request, from_disk: bool) -> Any:
    """Read one column of images, or plain values, as a Table. Leave any other data set as it is."""
    import datasets

    # A format, a transform or a collate_fn says that the user has seen to the samples.
    if request.has_collate_fn or dataset.format["type"] == "custom":
        return dataset
    features = dataset.features
    has_images = sum(isinstance(feature, datasets.Image) for feature in features.values()) == 1
    is_plain = all(isinstance(feature, datasets.Value | datasets.ClassLabel) for feature in features.values())
    wants_images = has_images and (from_disk or dataset.format["type"] is None)
    wants_a_table = is_plain and (from_disk or request.label is not None or request.by is not None)
    if not (wants_images or wants_a_table):
        return dataset
    hidden = _hidden_columns(dataset, request)
    for column in hidden:
        request.account.leave_out(f"the column {column}", "The data set's format hides it.", expected=True)
    request.ignored.update(hidden)
    declared = {key: feature.names for key, feature in features.items() if isinstance(feature, datasets.ClassLabel)}
    return read_table(dataset.with_format(None).remove_columns(hidden).to_pandas(), name, request, declared)


def lacks_labels(dataset: Any, request: Request) -> bool:
    """Whether a column of classes marks every sample as having none."""
    label = next((key for key in request.label_names or TARGET_KEYS if key in dataset.features), None)
    if not hasattr(dataset.features.get(label), "names"):
        return False
    return set(dataset.with_format(None).select_columns(label).to_dict()[label]) <= {NO_LABEL, None}


def _hidden_columns(dataset: Any, request: Request) -> list[str]:
    """Those that `set_format(columns=...)` hides, but for the label and the user."""
    if dataset.format["output_all_columns"]:
        return []
    shown = list(dataset.format["columns"])
    if request.label is not None or not set(shown) & set(TARGET_KEYS):
        shown += request.label_names or TARGET_KEYS
    shown += [request.by] if isinstance(request.by, str) else []
    return [column for column in dataset.column_names if column not in shown]
