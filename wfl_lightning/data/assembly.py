"""The last steps from divided samples to a Federation."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from torch.utils.data import ConcatDataset, Subset

from wfl_lightning.data.augmentation import Augmented, Transform
from wfl_lightning.data.batches import Collate, Shard
from wfl_lightning.data.checks import check_collate_fn, check_division, check_reserved_samples
from wfl_lightning.data.classes import Classes
from wfl_lightning.data.division import SET_NAMES, Division
from wfl_lightning.data.federation import Federation
from wfl_lightning.data.prepare import Roles, prepare
from wfl_lightning.data.raw import RawData
from wfl_lightning.data.settings import Request
from wfl_lightning.support.errors import InputError


def assemble(
    division: Division,
    classes: Classes,
    request: Request,
    transform: Transform | list[Transform] | None,
    test_collate_fn: Collate | None,
) -> Federation:
    """Prepare raw data, and give the training shards their transform and the others their collate_fn."""
    roles = _roles(division)
    datasets = prepare(roles, classes, request) if roles else {}

    def prepared(shard: Shard) -> Shard:
        return replace(shard, dataset=datasets[shard.dataset]) if isinstance(shard.dataset, RawData) else shard

    check_division(division, prepared, classes.names)
    devices = list(map(prepared, division.devices))
    if transform is not None:
        distinct = {id(shard.dataset): shard.dataset for shard in devices}
        augmented = {key: Augmented(dataset, transform) for key, dataset in distinct.items()}
        devices = [replace(shard, dataset=augmented[id(shard.dataset)]) for shard in devices]

    evaluation: dict[str, list[Shard]] = {key: [] for key in SET_NAMES}
    for key, shards in division.evaluation.items():
        evaluation[key] = [replace(prepared(own), collate_fn=test_collate_fn or own.collate_fn) for own in shards]
        largest = max(evaluation[key], key=len)
        if test_collate_fn is None:
            check_collate_fn(largest, SET_NAMES[key])
        if key in division.reserved:
            check_reserved_samples(largest, SET_NAMES[key])
    if test_collate_fn is not None and not division.evaluation:
        raise InputError("data.test_collate_fn has no effect, since there is no data.test_dataset.")
    reserved = sum(len(shard) for key in division.reserved for shard in division.evaluation[key])
    return Federation(
        devices,
        _joined(evaluation["test"]),
        _joined(evaluation["validation"]),
        evaluation["held_out"] or None,
        stated_classes=classes.number,
        private=request.private,
        class_names=classes.names,
        device_names=division.names,
        undealt=sum(map(len, division.pool)) - reserved - sum(map(len, devices)),
        account=request.account,
        is_from_json=any(part.stored_as == "json" for part in roles),
    )


def _joined(shards: list[Shard]) -> Shard | None:
    """All their samples in one shard."""
    if not shards:
        return None
    first = shards[0]
    if all(shard.dataset is first.dataset for shard in shards):
        return Shard(first.dataset, np.concatenate([shard.indices for shard in shards]), first.collate_fn)
    parts = [Subset(shard.dataset, shard.indices.tolist()) for shard in shards]
    return Shard.whole(ConcatDataset(parts), first.collate_fn)


def _roles(division: Division) -> dict[RawData, Roles]:
    parts = dict.fromkeys(shard.dataset for shard in division.shards() if isinstance(shard.dataset, RawData))
    _check_prepared_alike(division, list(parts))
    roles = {part: Roles(np.zeros(len(part), dtype=bool), np.zeros(len(part), dtype=bool)) for part in parts}

    def raw(shards: list[Shard]) -> Iterator[tuple[Roles, Any]]:
        return ((roles[shard.dataset], shard.indices) for shard in shards if isinstance(shard.dataset, RawData))

    for role, indices in raw(division.pool):
        role.training[indices] = True
    for key in division.reserved:
        for role, indices in raw(division.evaluation[key]):
            role.training[indices] = False
    for role, indices in raw(division.evaluation.get("test", [])):
        role.test[indices] = True
    return roles


def _check_prepared_alike(division: Division, parts: list[RawData]) -> None:
    """Inputs that are standardised here cannot be compared with inputs that are not."""
    for part in parts:
        is_table = isinstance(part.inputs, pd.DataFrame)
        # Beside images, a test set of the user's own is taken to be standardised already.
        others = division.shards() if is_table else division.pool
        if (is_table or part.are_images) and not all(isinstance(shard.dataset, RawData) for shard in others):
            raise InputError(
                f"The inputs of {part.name} are standardised by the training data, but another of the data sets is "
                "used as it is. Give data.dataset, data.test_dataset and data.reserve in one form."
            )
