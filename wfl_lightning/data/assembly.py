"""The last step from divided samples to a Federation: inputs are standardised by the training samples, and encoded."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from pandas.api.types import is_numeric_dtype
from torch.utils.data import ConcatDataset, Dataset, Subset, TensorDataset

from wfl_lightning.data.augmentation import Augmented, Transform
from wfl_lightning.data.batches import Collate, Shard
from wfl_lightning.data.checks import check_collate_fn, check_division, check_reserved_samples
from wfl_lightning.data.columns import HOW_TO_IGNORE, are_too_many_categories, mention_near_twins
from wfl_lightning.data.division import SET_NAMES, Division
from wfl_lightning.data.federation import Federation
from wfl_lightning.data.images import Images, RawImages, channel_statistics
from wfl_lightning.data.raw import RawData, some
from wfl_lightning.data.settings import Request
from wfl_lightning.data.unify import Classes
from wfl_lightning.support.errors import InputError, warn

Mask = NDArray[np.bool_]


class _Roles(NamedTuple):
    """Which samples of one RawData are for training, and which for testing."""

    training: Mask
    test: Mask


def assemble(
    division: Division,
    classes: Classes,
    request: Request,
    transform: Transform | list[Transform] | None,
    test_collate_fn: Collate | None,
) -> Federation:
    """Prepare raw data, and give the training shards their transform and the others their collate_fn."""
    roles = _roles(division)
    datasets = _as_datasets(roles, classes, request) if roles else {}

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
    return Federation(
        devices,
        _joined(evaluation["test"]),
        _joined(evaluation["validation"]),
        evaluation["held_out"] or None,
        stated_classes=classes.number,
        private=request.private,
        class_names=classes.names,
        device_names=division.names,
        undealt=sum(map(len, division.pool)) - sum(map(len, [*division.reserved_shards(), *devices])),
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


def _roles(division: Division) -> dict[RawData, _Roles]:
    parts = dict.fromkeys(shard.dataset for shard in division.shards() if isinstance(shard.dataset, RawData))
    _check_prepared_alike(division, list(parts))

    def rows_in(shards: list[Shard]) -> dict[RawData, Mask]:
        masks = {part: np.zeros(len(part), dtype=bool) for part in parts}
        for shard in shards:
            if isinstance(shard.dataset, RawData):
                masks[shard.dataset][shard.indices] = True
        return masks

    pool, test = rows_in(division.pool), rows_in(division.evaluation.get("test", []))
    reserved = rows_in(division.reserved_shards())
    return {part: _Roles(pool[part] & ~reserved[part], test[part]) for part in parts}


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


def _as_datasets(roles: dict[RawData, _Roles], classes: Classes, request: Request) -> dict[RawData, Dataset]:
    """Scale and encode all the parts in one way. In a private run, nothing is learnt from a training sample."""
    parts = list(roles)
    if request.private:
        _check_classes_are_public(roles, classes)
    if parts[0].are_images:
        if request.private:
            mean, std = (torch.full(parts[0].inputs.shape[-1:], 255 * value) for value in parts[0].public_scale)
        else:
            trained_on = [own.inputs if mask.all() else own.inputs[mask] for own, (mask, _) in roles.items()]
            mean, std = channel_statistics(trained_on)
        return {part: Images(RawImages(part.inputs, part.targets), mean, std) for part in parts}
    is_table = isinstance(parts[0].inputs, pd.DataFrame)
    inputs = _encode_tables(roles, request) if is_table else [part.inputs for part in parts]
    return {
        part: TensorDataset(torch.from_numpy(own), torch.from_numpy(part.targets))
        for part, own in zip(parts, inputs, strict=True)
    }


def _check_classes_are_public(roles: dict[RawData, _Roles], classes: Classes) -> None:
    if classes.names is None:
        return
    tested = {classes.names[number] for part, role in roles.items() for number in np.unique(part.targets[role.test])}
    if lacking := sorted(classes.learnt - tested):
        raise InputError(
            f"Under privacy, the names of the classes come from the test set alone, and it lacks '{lacking[0]}'. "
            "Give a test set with every class, or number the labels from 0."
        )


def _encode_tables(roles: dict[RawData, _Roles], request: Request) -> list[NDArray[np.float32]]:
    """Return each table's inputs, of shape (rows, features).

    Numbers become (x − mean) / deviation, and text becomes one feature for each category.
    """
    tables, described = list(roles), request.account.columns
    # The rows that the statistics and the categories are learnt from.
    known = np.concatenate([role.test if request.private else role.training for role in roles.values()])
    blocks, with_gaps = [], []
    for name, column in pd.concat([table.inputs for table in tables], ignore_index=True).items():
        if is_numeric_dtype(column):
            values, described[name] = column.to_numpy(np.float64)[:, None], "numbers"
        elif isinstance(column.iloc[0], np.ndarray):
            values = np.stack(column.tolist())
            described[name] = f"lists of {values.shape[1]} numbers"
        else:
            block, described[name] = _one_hot(name, column, known)
            blocks.append(block)
            continue
        if gaps := np.isnan(values).sum():
            with_gaps.append(f"{name} ({gaps})")
            described[name] += f", with {gaps} missing"
        blocks.append(np.nan_to_num(values if request.private else _standardised(values, known)).astype(np.float32))
    if with_gaps:
        filling = "zero" if request.private else "their column's mean"
        warn(f"{tables[0].name} lacks some numbers, which count as {filling}: {', '.join(with_gaps)}.")
    return np.split(np.concatenate(blocks, axis=1), np.cumsum([len(table) for table in tables])[:-1])


def _standardised(values: np.ndarray, known: Mask) -> np.ndarray:
    learnt = pd.DataFrame(values[known])  # for its statistics that skip gaps
    varies = (learnt.max() > learnt.min()).to_numpy()
    return (values - learnt.mean().to_numpy()) / np.where(varies, learnt.std(ddof=0), 1.0)


def _one_hot(name: str, column: pd.Series, known: Mask) -> tuple[NDArray[np.float32], str]:
    """Return one input for each category, and their description. A gap, or a new category, is all zeros."""
    if not known.any():
        raise InputError(
            f"Under privacy, the categories of the column {name} must come from a test set, and there is none. "
            + HOW_TO_IGNORE
        )
    categories = pd.Index(sorted(column[known].dropna().unique()))
    if are_too_many_categories(len(categories), known.sum()):
        raise InputError(
            f"The column {name} holds {len(categories)} different texts, such as '{categories[0]}', which are too "
            f"many to be categories. {HOW_TO_IGNORE}"
        )
    mention_near_twins(column.dropna().unique(), f"categories of the column {name}")
    numbers = categories.get_indexer(column)
    description = f"{len(categories)} categories ({some(categories, 6)})"
    if blank := (numbers < 0).sum():
        description += f", with {blank} missing or new"
    if len(new := column[numbers < 0].dropna()) > (~known).sum() / 2:
        warn(
            f"Most rows that the column {name} is not learnt from have a new category, such as '{new.iloc[0]}', which "
            f"reads as all zeros. Its categories are {some(categories)}."
        )
    return (numbers[:, None] == np.arange(len(categories))).astype(np.float32), description
