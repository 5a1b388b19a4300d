"""The DataModule: which samples each device holds."""

import logging
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
from lightning import LightningDataModule
from torch.utils.data import Dataset

from wfl_lightning.data import partitions
from wfl_lightning.data.assembly import assemble
from wfl_lightning.data.batches import Indices, Shard
from wfl_lightning.data.containers import ShardReader
from wfl_lightning.data.datasets import DatasetName, read_named
from wfl_lightning.data.division import SET_NAMES, Division, function_or_key
from wfl_lightning.data.federation import Federation
from wfl_lightning.data.per_device import (
    USUAL_DEVICES,
    Clues,
    check_is_one_dataset,
    device_datasets,
    entries_of,
    named_splits,
    unpacked,
)
from wfl_lightning.data.raw import RawData, UserSamples
from wfl_lightning.data.readers.paths import is_data_file, read_path
from wfl_lightning.data.settings import By, Reading, Request, Reserve, share_of
from wfl_lightning.data.unify import Groups, unify
from wfl_lightning.support.errors import InputError, check_choice, check_count, check_number, warn
from wfl_lightning.support.files import user_path
from wfl_lightning.support.rules import LATEST_RULES, Correction
from wfl_lightning.support.streams import stream

logger = logging.getLogger(__name__)

Partition = Literal["iid", "class_pairs", "dirichlet", "shards", "classes", "natural"]

_SIZES = "data.samples_per_device, data.balanced and data.size_sigma"
_WITHHELD = "Its labels are withheld: they are absent, blank or all -1. So nothing is scored on it."


class FederatedData(LightningDataModule):
    """A data set, divided among devices.

    A sample is a pair (input, target), or a dict with its target under a key such as "label". Device k gets D_k of
    them, and no sample goes to two devices.

    Args:
        dataset: A name, a file or folder, any map-style Dataset, or a list or dict with one for each device.
        test_dataset: What to evaluate on. Named data sets bring their own.
        root: The folder that holds a named data set, or that it is downloaded to.
        devices: The number of devices, K. Default: 20, or the number of data sets or of users.
        partition: How samples spread over the devices; class_pairs is the paper's non-i.i.d. case.
        samples_per_device: D_k. Default: share out all the samples.
        balanced: If false, sizes are uniform from 5/8 to 10/8 of samples_per_device.
        size_sigma: Makes the sizes log-normal instead: the standard deviation of their logarithm.
        alpha: The Dirichlet partition's concentration; smaller is more skewed.
        classes_per_device: Each device's classes under the partition classes, or its shards under shards. Default: 2.
        by: Whose each sample is, for the natural partition: a column, a key, a function of the sample or an array.
        label: The column, array or key that holds the target. A list of columns gives a row of real targets.
        train_transform: A transform, or a list of them, for each training input. It never touches other data.
        collate_fn: Joins a list of samples into a batch, as a DataLoader's does.
        test_collate_fn: Takes its place for test, validation and held-out data.
        reserve: The samples that no device trains on.
        reading: How images and tables are read.
        share_remainder: If false, samples that do not divide evenly are left out, as in runs of format 1.

    Example:
        >>> import torch
        >>> inputs, labels = torch.zeros(60, 5), torch.arange(60) % 6
        >>> data = FederatedData((inputs, labels), devices=3, partition="class_pairs")
        >>> [labels[shard.indices].unique().tolist() for shard in data.federate(seed=0).devices]
        [[0, 1], [2, 3], [4, 5]]
    """

    def __init__(
        self,
        dataset: DatasetName | Dataset | list[Dataset] | str | Path = "mnist_sample",
        test_dataset: Dataset | str | Path | None = None,
        *,
        root: str | Path = "data",
        devices: int | None = None,
        partition: Partition = "iid",
        samples_per_device: int | None = None,
        balanced: bool = True,
        size_sigma: float | None = None,
        alpha: float = 0.5,
        classes_per_device: int | None = None,
        by: By | None = None,
        label: str | list[str] | None = None,
        train_transform: Callable | list[Callable] | None = None,
        collate_fn: Callable[[list], Any] | None = None,
        test_collate_fn: Callable[[list], Any] | None = None,
        reserve: Reserve = Reserve(),  # noqa: B008
        reading: Reading = Reading(),  # noqa: B008
        share_remainder: bool = True,
    ) -> None:
        super().__init__()
        self.dataset = _name_or_path(dataset) if isinstance(dataset, str | Path) else unpacked(dataset)
        self.test_dataset = unpacked(test_dataset)
        check_is_one_dataset(self.test_dataset)
        self.root = user_path(root)
        self.partition = check_choice("data.partition", partition, get_args(Partition))
        self.alpha = check_number("data.alpha", alpha, above=True)
        self.sizes = partitions.DeviceSizes(samples_per_device, balanced, sigma=size_sigma)
        self.classes_per_device, self.by, self.label = classes_per_device, function_or_key(by), label
        self.train_transform, self.collate_fn, self.test_collate_fn = train_transform, collate_fn, test_collate_fn
        self.reserve, self.reading = reserve, reading
        if not (isinstance(reserve, Reserve) and isinstance(reading, Reading)):
            raise InputError("data.reserve takes a Reserve and data.reading a Reading, both from wfl_lightning.data.")
        self.share_remainder = share_remainder
        self._stated_devices = None if devices is None else check_count("data.devices", devices)
        self._found_devices: int | None = None
        self._check_partition()
        if not isinstance(self.dataset, str | Path):
            self._listed(named_splits(self.dataset), LATEST_RULES)

    @property
    def devices(self) -> int:
        """K. Under the natural partition, the data must be read to know it."""
        if self._stated_devices is None and self._found_devices is None and self.partition == "natural":
            self.federate(seed=0)
        return self._stated_devices or self._found_devices or USUAL_DEVICES

    @devices.setter
    def devices(self, count: int) -> None:
        self._stated_devices = check_count("data.devices", count)

    def train_dataloader(self) -> range:
        return range(1)  # one step an epoch; the devices draw their own batches

    def federate(
        self,
        seed: int,
        share_remainder: bool | None = None,
        rules: int = LATEST_RULES,
        private: bool = False,
        keep_signs: bool = False,
    ) -> Federation:
        """Load the data and divide it. The module calls this with the run's seed.

        If `private`, nothing is learnt from the devices' samples: neither statistics, nor categories, nor shapes.
        With `keep_signs`, labels of -1 and 1 stay so. The module asks for that unless its loss needs 0 and 1.
        """
        request = Request(rules, private, self.label, self.by, self.reading, self.collate_fn is not None)
        reader = ShardReader(request, self.collate_fn)
        splits, test_share = self._splits(request, reader)
        listed = self._listed(splits, rules)
        groups, classes = unify(_read(splits, listed, reader), request, keep_signs)
        division = Division(groups)
        if listed is None and self.partition == "natural":
            division.divide_by_user(self.by, self._stated_devices)
        division.reserve({"test": test_share, "validation": share_of(self.reserve.validation)}, "reserve", seed)
        if listed is None and self.partition != "natural":
            remainder = self.share_remainder if share_remainder is None else share_remainder
            sizes = replace(self.sizes, share_remainder=remainder)
            division.deal(self._divide(division.devices[0], sizes, stream(seed, "partition"), rules))
        if "held_out" in groups:
            division.hold_out(groups["held_out"], by_name=isinstance(splits["held_out"], Mapping))
        elif "held_out" in splits:
            division.evaluation.pop("held_out", None)  # the users' parts of the test set give way
            division.reserve({"held_out": share_of(splits["held_out"])}, "held out", seed, at_least=1)

        request.refuse_unused()
        self._found_devices = len(division.devices)
        return assemble(division, classes, request, self.train_transform, self.test_collate_fn)

    def _check_partition(self) -> None:
        if self.sizes.nominal is not None:
            check_count("data.samples_per_device", self.sizes.nominal)
        if self.sizes.sigma is not None:
            check_number("data.size_sigma", self.sizes.sigma, high=10)
        if self.classes_per_device is not None:
            check_count("data.classes_per_device", self.classes_per_device)
            if self.partition not in ("shards", "classes"):
                raise InputError(
                    f"data.classes_per_device needs data.partition shards or classes, not {self.partition}."
                )
        if self.by is not None and self.partition != "natural":
            raise InputError(
                f"data.by needs data.partition natural, not {self.partition}. To leave a table's user column out of "
                "the inputs, use data.reading.ignore."
            )
        if self.partition == "natural" and self._sizes_are_set:
            raise InputError(f"Under data.partition natural, each user keeps their own samples: leave {_SIZES} unset.")

    @property
    def _sizes_are_set(self) -> bool:
        return self.sizes != partitions.DeviceSizes(None, balanced=True)

    def _splits(self, request: Request, reader: ShardReader) -> tuple[dict[str, Any], float]:
        """Return what is given as train, test, validation and held_out, and the share to cut a test set from train."""
        found, account = self.dataset, request.account
        if isinstance(found, str | Path):
            account.title = str(found)
            found = read_path(found, request) if isinstance(found, Path) else read_named(found, self.root, request)
        splits = named_splits(found, account)

        def replace_split(key: str, setting: str, given: Any) -> None:
            if splits.pop(key, None) is not None:
                account.leave_out(f"the {key} split of data.dataset", f"{setting} takes its place.", expected=True)
            if given is not None:
                splits[key] = given

        for key in ("validation",) if self.test_dataset is not None else ("test", "validation"):
            is_withheld = key in splits and reader.withholds_labels(splits[key], SET_NAMES[key])
            if is_withheld and not reader.withholds_labels(splits["train"], "data.dataset"):
                account.leave_out(f"the {key} split of {account.title or 'data.dataset'}", _WITHHELD)
                del splits[key]
        if self.test_dataset is not None:
            replace_split("test", "data.test_dataset", self.test_dataset)
        elif "test" not in splits and "validation" in splits and not self.reserve.test:
            splits["test"] = splits.pop("validation")
        if (validation := self.reserve.validation) is not None:
            given = None if isinstance(validation, Real) else unpacked(validation)
            replace_split("validation", "data.reserve.validation", given)
        if self.reserve.held_out is not None:
            replace_split("held_out", "data.reserve.held_out", unpacked(self.reserve.held_out))

        if "test" in splits and self.reserve.test:
            owner = "data.dataset has one" if self.test_dataset is None else "data.test_dataset is one"
            raise InputError(f"data.reserve.test makes a test set, but {owner} already. Use data.reserve.validation.")
        if "test" not in splits and self.reserve.test is None and isinstance(self.dataset, str | Path):
            if isinstance(splits["train"], RawData) and splits["train"].test_share:
                return splits, splits["train"].test_share
            logger.warning("%s has no test split. To make one, set data.reserve.test, as to 0.2.", self.dataset)
        return splits, share_of(self.reserve.test)

    def _listed(self, splits: dict[str, Any], rules: int) -> dict[Any, Any] | None:
        """Return each device's data, if that is how they are given."""
        keeps_listed_devices = self.partition == "iid" or (self.partition == "natural" and self.by is None)
        is_divided = not keeps_listed_devices or self._sizes_are_set
        test = splits.get("test") if self.test_dataset is None else self.test_dataset
        clues = Clues(self._stated_devices, is_divided, self.collate_fn is not None, test)
        listed = device_datasets(splits["train"], clues if Correction.PAIRS_ARE_DEVICES.holds_under(rules) else None)
        check_is_one_dataset(test, splits["train"] if listed else None)
        self._found_devices = None if listed is None else check_count("data.devices", len(listed))
        if listed is not None:
            if self.devices != len(listed):
                raise InputError(f"data.devices is {self.devices}, but data.dataset lists {len(listed)} data sets.")
            if is_divided:
                raise InputError(f"One data set per device is used as it is: leave data.partition, {_SIZES} unset.")
        return listed

    def _divide(
        self, whole: Shard, sizes: partitions.DeviceSizes, rng: np.random.Generator, rules: int
    ) -> list[Indices]:
        if self.devices > len(whole):
            message = f"data.devices is {self.devices}, but the data set has only {len(whole)} samples."
            if isinstance(whole.dataset, list | tuple):
                message += " For one data set per device, list TensorDatasets, or pairs of arrays of one length."
            raise InputError(message)
        if self.partition == "iid":
            comes_by_user = isinstance(whole.dataset, RawData | UserSamples) and whole.dataset.users is not None
            if comes_by_user and self._stated_devices is None:
                warn(
                    f"The samples of all users are pooled, and dealt to {self.devices} devices at random. For one "
                    "device for each user, set data.partition natural. To pool them knowingly, set data.devices."
                )
            return partitions.iid(len(whole), self.devices, sizes, rng)
        labels = whole.labels()
        if self.partition == "class_pairs":
            return partitions.class_pairs(labels, self.devices, sizes, rng)
        if self.partition == "dirichlet":
            return partitions.dirichlet(labels, self.devices, sizes, self.alpha, rng, rules)
        divide = partitions.shards if self.partition == "shards" else partitions.classes
        return divide(labels, self.devices, sizes, self.classes_per_device or 2, rng)


def _read(splits: dict[str, Any], listed: dict[Any, Any] | None, reader: ShardReader) -> Groups:
    """Read every data set. The training data come first, since they set the order of a table's columns."""
    if listed is None:
        groups = {"train": {0: reader.shard(splits["train"], "data.dataset")}}
    else:
        groups = {"train": {key: reader.shard(own, f"the data of device {key}") for key, own in listed.items()}}
        if empty := [key for key, shard in groups["train"].items() if not len(shard)]:
            raise InputError(f"The data set of device {empty[0]} is empty.")
    for key in ("test", "validation"):
        if key in splits:
            check_is_one_dataset(splits[key])
            groups[key] = {0: reader.shard(splits[key], SET_NAMES[key])}
    if "held_out" in splits and not isinstance(splits["held_out"], Real):
        entries = (entries_of(splits["held_out"]) or {}).items()
        groups["held_out"] = {key: reader.shard(own, f"the held-out data of device {key}") for key, own in entries}
    return groups


def _name_or_path(dataset: str | Path) -> str | Path:
    """Tell a data set's name from a path. A name wins over a folder of that name; write ./name for the folder."""
    names, path = get_args(DatasetName), user_path(dataset)
    if isinstance(dataset, Path):
        return path
    is_a_path = os.path.exists(path) or is_data_file(path) or "/" in dataset or os.sep in dataset
    if dataset.strip().lower() in names or not dataset.strip() or not is_a_path:
        return check_choice("data.dataset", dataset, names)
    return path
