"""JSON files: records, as a list or one on each line, and the format of LEAF (Caldas et al., 2018).

That is {"users": [...], "user_data": {user: {"x": [...], "y": [...]}}}.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wfl_lightning.data.raw import FileShards, RawData, Table, UserSamples, some
from wfl_lightning.data.readers.tables import content_of, read_table
from wfl_lightning.data.settings import Request
from wfl_lightning.data.unify import as_characters
from wfl_lightning.support.errors import InputError, first_line
from wfl_lightning.support.files import decode


def _parse_json(text: str, where: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"Cannot read {where} as JSON: {first_line(error)}.") from error


def read_json_lines(path: Path, request: Request) -> Table:
    lines = enumerate(decode(content_of(path), path).text.split("\n"), start=1)
    records = {number: _parse_json(line, f"{path}, line {number},") for number, line in lines if line.strip()}
    return _read_records(records, str(path), request)


def _read_records(records: dict[int, Any], name: str, request: Request) -> Table:
    """Read JSON's objects, or its lists of values, by the numbers of their rows."""
    kind = type(next(iter(records.values()), None))
    for number, record in records.items():
        if type(record) is not kind or kind not in (dict, list):
            raise InputError(f'{name}, row {number} is not a record such as {{"x": 1.5, "label": 0}}.')
    try:
        frame = pd.DataFrame(list(records.values()), index=list(records))
    except (ValueError, OverflowError) as error:
        raise InputError(f"Cannot read {name} as a table: {first_line(error)}.") from error
    return read_table(frame, name, request)


def read_json(paths: list[Path], request: Request) -> RawData | UserSamples | FileShards:
    """Read the files of one split."""
    name = str(paths[0] if len(paths) == 1 else paths[0].parent)
    tables: list[Table | RawData] = []
    labels: list[Any] = []
    inputs, users = [], []
    for path in paths:
        content = _parse_json(decode(content_of(path), path).text, str(path))
        if isinstance(content, list) and content and isinstance(content[0], dict):
            tables.append(_read_records(dict(enumerate(content)), str(path), request))
            continue
        before = len(labels)
        for user in _users_in(content, path, request):
            x, y = _samples_of(content["user_data"], str(user), path, request)
            if y:
                inputs.append(_compact(x))
                labels += y
                users += [user] * len(y)
        request.account.read[str(path)] = len(labels) - before
    if len(tables) == len(paths):
        return FileShards(name, tables)
    if tables:
        raise InputError(f"{tables[0].name} is a list of records, but other files in {name} are LEAF's JSON.")
    if not labels:
        raise InputError(f"{name} holds no samples.")
    if callable(request.by) or (isinstance(request.by, str | int) and request.by not in ("user", "users")):
        raise InputError(f"data.by is {request.by!r}, but {name} has only its users to divide by. Leave data.by unset.")
    return _as_data(inputs, labels, np.array(users, dtype=object), name, request)


def _users_in(content: Any, path: Path, request: Request) -> list[str | int | float]:
    if not isinstance(content, dict) or not isinstance(content.get("user_data"), dict):
        raise InputError(f"{path} is neither a list of records nor LEAF's JSON, which has 'user_data'.")
    users = content.get("users") or list(content["user_data"])
    if not (isinstance(users, list) and all(isinstance(user, str | int | float) for user in users)):
        raise InputError(f"{path}: 'users' must be a list of the users' names.")
    if unlisted := sorted(content["user_data"].keys() - set(map(str, users))):
        request.account.leave_out(f"the samples of {some(unlisted)} in {path}", "'users' does not list them.")
    return list(dict.fromkeys(users))


def _samples_of(user_data: dict[str, Any], user: str, path: Path, request: Request) -> tuple[list[Any], list[Any]]:
    own = user_data.get(user)
    if not (isinstance(own, dict) and all(isinstance(own.get(key), list) for key in "xy")):
        raise InputError(f"{path} lists the user '{user}', but its user_data has no lists x and y for them.")
    if len(own["x"]) != len(own["y"]):
        raise InputError(f"{path}: the user '{user}' has {len(own['x'])} inputs, but {len(own['y'])} labels.")
    for key in sorted(own.keys() - {"x", "y"}):
        request.account.leave_out(f"the field {key} of user_data", "Only x and y are read.", expected=True)
    if not own["y"]:
        request.account.leave_out(f"the user {user} in {path}", "They have no samples there.", expected=True)
    return own["x"], own["y"]


def _compact(values: list[Any]) -> np.ndarray | list[Any]:
    """Numbers as an array, which takes an eighth of a list's memory. Anything else as it is."""
    try:
        array = np.array(values)
    except ValueError:  # of unequal lengths
        return values
    if array.dtype.kind not in "biuf":
        return values
    return array.astype(np.float32 if array.dtype.kind == "f" else np.int64)


def _as_data(
    inputs: list[Any], labels: list[Any], users: np.ndarray, name: str, request: Request
) -> RawData | UserSamples:
    if request.label_names == ["y"]:
        request.used.add("label")
    if all(isinstance(own, np.ndarray) and own.shape[1:] == inputs[0].shape[1:] for own in inputs):
        are_names = all(isinstance(label, str | int) for label in labels) and str in set(map(type, labels))
        targets = np.array(labels, dtype=str) if are_names else _compact(labels)
        if isinstance(targets, np.ndarray):
            if request.label_is_a_list and not are_names:
                targets = targets.reshape(len(targets), -1).astype(np.float32)
            return RawData(name, _joined(inputs, name, request), targets, users, stored_as="json")
    rows = [row for own in inputs for row in own]
    if request.has_collate_fn:
        return UserSamples(list(zip(rows, labels, strict=True)), users)
    is_text = all(isinstance(text, str) for text in (*rows, *labels))
    if is_text and len(set(map(len, rows))) == 1 and set(map(len, labels)) == {1}:
        return as_characters(name, rows, labels, users)
    raise InputError(
        f"The samples in {name} are neither numbers of one shape, nor lines of one length with the next character. "
        "Give FederatedData a collate_fn that turns pairs (x, y) into tensors."
    )


def _joined(parts: list[np.ndarray], name: str, request: Request) -> np.ndarray:
    """Whole numbers, such as tokens, stay whole. FEMNIST stores each image as one row."""
    size = request.reading.height_and_width
    are_whole = size is None and all(part.dtype.kind == "i" for part in parts)
    inputs = np.concatenate(parts, dtype=np.int64 if are_whole else np.float32)
    if size is None:
        return inputs.reshape(len(inputs), 1) if inputs.ndim == 1 else inputs
    if inputs[0].size != size[0] * size[1]:
        raise InputError(f"data.reading.image_size is {size}, but a sample in {name} has {inputs[0].size} numbers.")
    request.used.add("reading.image_size")
    return inputs.reshape(len(inputs), 1, *size)
