"""Hugging Face data sets, as objects and as folders that `save_to_disk` wrote."""

import sys
from pathlib import Path
from typing import Any

from wfl_lightning.data.classes import NO_LABEL
from wfl_lightning.data.readers.image_folders import account_for_the_rest
from wfl_lightning.data.readers.tables import read_table
from wfl_lightning.data.rows import TARGET_KEYS
from wfl_lightning.data.settings import Request
from wfl_lightning.support.errors import InputError, first_line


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
