"""Checksums of data in memory."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import ConcatDataset, StackDataset, Subset, TensorDataset

from wfl_lightning.data.augmentation import Augmented
from wfl_lightning.data.images import Images
from wfl_lightning.data.readers.hugging_face import is_hugging_face
from wfl_lightning.data.rows import Fields


class Checksums:
    """Reads each data set once, however many devices share it. No code of the user's runs, and no file is read.

    JSON's numbers have no type, so `is_from_json` makes whole inputs count as the same numbers in float32.
    """

    def __init__(self, is_from_json: bool = False) -> None:
        self._is_from_json = is_from_json
        self._known: dict[int, int] = {}

    def of(self, dataset: Any) -> int:
        if id(dataset) not in self._known:
            self._known[id(dataset)] = checksum([len(dataset), self._contents(dataset)])
        return self._known[id(dataset)]

    def _contents(self, dataset: Any) -> Any:
        if isinstance(dataset, list | tuple | Mapping | Tensor | np.ndarray):
            return dataset
        if isinstance(dataset, TensorDataset) and self._is_from_json and dataset.tensors[0].dtype == torch.int64:
            return dataset.tensors[0].float(), *dataset.tensors[1:]
        if isinstance(dataset, Images | TensorDataset):
            return dataset.tensors
        if isinstance(dataset, Augmented | Fields):
            return self.of(dataset.dataset)
        if isinstance(dataset, Subset):
            return self.of(dataset.dataset), dataset.indices
        if isinstance(dataset, ConcatDataset | StackDataset):
            parts = dataset.datasets
            return [self.of(part) for part in (parts.values() if isinstance(parts, dict) else parts)]
        if is_hugging_face(dataset):
            return _arrow_contents(dataset)
        # Of a class of the user's, what has an entry for each sample. A cache is no data, and changes as it fills.
        return [
            value
            for name, value in getattr(dataset, "__dict__", {}).items()
            if _has_length(value, len(dataset)) and not name.startswith("_") and "cache" not in name.lower()
        ]


def _has_length(value: Any, length: int) -> bool:
    if isinstance(value, Tensor | np.ndarray):
        return value.shape[:1] == (length,)
    return isinstance(value, list | tuple) and len(value) == length


def _arrow_contents(dataset: Any) -> Any:
    """Return up to a thousand evenly spaced rows. Reading all of them from disk could take long."""
    rows = dataset.with_format("arrow")[:: len(dataset) // 1000 + 1]
    return rows.to_pylist()


def checksum(value: Any, start: int = 0) -> int:
    """The CRC-32 of the tensors, arrays, numbers and text in a nest of lists, tuples and dicts."""
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, list | tuple):
        if value and all(type(item) in (int, float) for item in value):
            return zlib.crc32(repr(value).encode(), start)
        for item in value:
            start = checksum(item, start)
        return start
    if isinstance(value, Tensor) and value.layout == torch.strided and not value.is_quantized and not value.is_meta:
        value = value.detach().cpu().resolve_conj().resolve_neg().contiguous().reshape(-1).view(torch.uint8).numpy()
    if isinstance(value, np.memmap):
        return start
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            return checksum(value.tolist(), start)
        return zlib.crc32(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data, start)
    if type(value) is Image.Image:  # those of a subclass may still be on disk
        value = value.tobytes()
    if isinstance(value, bytes):
        return zlib.crc32(value, start)
    if isinstance(value, str):
        # Of a path only the last part, since the data may have moved.
        return zlib.crc32(value.rpartition("/")[2].encode(errors="replace"), start)
    if isinstance(value, int | float | complex | range | np.generic):
        return zlib.crc32(str(value).encode(), start)
    return start
