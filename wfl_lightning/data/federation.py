"""The data of a run, once they are divided, and what can be told of them."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import ConcatDataset, StackDataset, Subset, TensorDataset

from wfl_lightning.data.augmentation import Augmented
from wfl_lightning.data.batches import Shard
from wfl_lightning.data.images import Images
from wfl_lightning.data.raw import Account, printable, some
from wfl_lightning.data.readers.tables import is_hugging_face
from wfl_lightning.data.rows import Fields, as_classes
from wfl_lightning.support.rules import OLDEST_RULES, Correction


@dataclass
class Federation:
    """Who holds which samples. It unpacks as `devices, test`.

    Attributes:
        devices: What each device trains on. Only these shards pass through data.train_transform.
        test: The server's test set.
        validation: The server's samples for choosing among models.
        held_out: Each device's own samples that it does not train on. A device that has none has an empty shard.
        stated_classes: The number of classes, where it is known without going through the samples.
        private: Whether nothing may be learnt from the devices' samples.
        class_names: The name of each class, where the labels had names.
        device_names: Each device's user, key or number.
        undealt: The number of samples that the partition gave to no device.
        account: What was read, and what was left out.
        is_from_json: Whether the inputs come from LEAF's JSON.
    """

    devices: list[Shard]
    test: Shard | None
    validation: Shard | None = None
    held_out: list[Shard] | None = None
    stated_classes: int | None = None
    private: bool = False
    class_names: list[str] | None = None
    device_names: list[Any] = field(default_factory=list)
    undealt: int = 0
    account: Account = field(default_factory=Account)
    is_from_json: bool = False

    def __iter__(self) -> Iterator[Any]:
        return iter((self.devices, self.test))

    @cached_property
    def input_shape(self) -> tuple[int, ...] | None:
        """The shape of one input, without the batch's axis, if that is one tensor. It is the test set's, if any."""
        # Without a test set, what the network meets is the transform's result.
        shard = self.test or self.devices[0]
        inputs = shard.batch(np.zeros(1, dtype=np.int64), np.random.default_rng(0))[0]
        values = inputs.values() if isinstance(inputs, Mapping) else [inputs]
        tensors = [value for value in values if isinstance(value, Tensor)]
        return tuple(tensors[0].shape[1:]) if len(tensors) == 1 else None

    @cached_property
    def classes(self) -> int | None:
        """The number of outputs that the targets call for, or None if they are no classes.

        Unless the data state it, this reads every target: in a private run, those of the test set alone.
        """
        if self.stated_classes is not None:
            return self.stated_classes
        most = 0
        for shard in self._shards_to_learn_from():
            for targets in shard.targets():
                count = _classes_in(targets)
                if count is None:
                    return None
                most = max(most, count)
        return most or None

    def describe(self) -> str:
        """Say in one line what was read. No code of the user's runs for it."""
        sizes = [len(shard) for shard in self.devices]
        each = f"{min(sizes):,}" if min(sizes) == max(sizes) else f"{min(sizes):,} to {max(sizes):,}"
        devices = f"{len(sizes):,} devices ({each} each)" if len(sizes) > 1 else "1 device"
        counts = [f"{sum(sizes):,} training samples on {devices}"]
        others = {"test": self.test, "validation": self.validation}
        counts += [f"{len(shard):,} {name}" for name, shard in others.items() if shard]
        if self.held_out:
            counts.append(f"{sum(map(len, self.held_out)):,} held out")
        if self.undealt:
            counts.append(f"{self.undealt:,} on no device")
        facts = [", ".join(counts)]

        plain = replace(self, devices=[shard.plain() for shard in self.devices])
        is_in_memory = all(shard.is_pair_in_memory for shard in plain._shards())
        if is_in_memory and plain.input_shape is not None:
            facts.append(f"inputs of shape {plain.input_shape}")
        if self.stated_classes:
            names = f" ({some(self.class_names, 4)})" if self.class_names else ""
            facts.append(f"{self.stated_classes:,} classes{names}")
        elif is_in_memory and (shards := plain._shards_to_learn_from()):
            facts.append(_describe_targets([targets for shard in shards for targets in shard.targets()]))
        if self.account.left_out:
            facts.append(f"left out: {some(self.account.left_out)}")
        return printable(f"Read {self.account.title or 'the data'}: {'; '.join(facts)}.")

    def fingerprint(self, rules: int = OLDEST_RULES) -> list[int]:
        """Numbers that change if the data do, as far as that is cheap to tell.

        From rules 3 on, they cover the contents of all data in memory, and which samples each shard holds.
        """
        if not Correction.FULL_FINGERPRINT.holds_under(rules):
            datasets = [self.devices[0].plain().dataset, *([self.test.dataset] if self.test else [])]
            return [data.checksum() if isinstance(data, Images) else len(data) for data in datasets]
        checksums = _Checksums(self.is_from_json)
        groups: list[Sequence[Shard | None]] = [self.devices, [self.test], [self.validation], self.held_out or []]
        return [
            checksum([(checksums.of(shard.plain().dataset), shard.indices) for shard in filter(None, group)])
            for group in groups
        ]

    def _shards(self) -> list[Shard]:
        return [shard for shard in (*self.devices, self.test, self.validation, *(self.held_out or ())) if shard]

    def _shards_to_learn_from(self) -> list[Shard]:
        return [shard for shard in self._shards() if shard is self.test or not self.private]


def _describe_targets(parts: list[Tensor]) -> str:
    """Only integers that count from 0 are called classes. Other numbers may as well be values to regress on."""
    if any(part.is_complex() or part.layout != torch.strided or part.numel() != len(part) for part in parts):
        return f"targets of shape {tuple(parts[0].shape[1:])}"
    values = torch.cat([part.detach().cpu().double().flatten() for part in parts]).unique()
    if not parts[0].is_floating_point() and values.tolist() == list(range(len(values))):
        return f"{len(values):,} classes" if len(values) > 1 else "1 class"
    return f"targets from {float(values.min()):g} to {float(values.max()):g}"


def _classes_in(targets: Any) -> int | None:
    if not isinstance(targets, Tensor):
        return None
    is_real = targets.is_floating_point()
    if is_real and targets.ndim == 2 and targets.shape[1] > 1:  # one-hot rows, or probabilities as from mixup
        are_shares = (targets >= 0).all() and ((targets.sum(1) - 1).abs() < 1e-3).all()
        return targets.shape[1] if are_shares else None
    classes = as_classes(targets)
    if classes is None:
        return None
    width = targets[0].numel()
    return width if width > 1 else int(classes.max()) + 1


class _Checksums:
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
            # Up to a thousand evenly spaced rows, since reading all of them from disk could take long.
            return dataset.with_format("arrow")[:: len(dataset) // 1000 + 1].to_pylist()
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
