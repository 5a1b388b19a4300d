"""From raw data to data sets, with inputs that are standardised by the training samples."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from pandas.api.types import is_numeric_dtype
from torch.utils.data import Dataset, TensorDataset

from wfl_lightning.data.classes import Classes, mention_near_twins
from wfl_lightning.data.columns import HOW_TO_IGNORE, are_too_many_categories
from wfl_lightning.data.images import Images, RawImages, channel_statistics
from wfl_lightning.data.raw import RawData, some
from wfl_lightning.data.settings import Request
from wfl_lightning.support.errors import InputError, warn

Mask = NDArray[np.bool_]


class Roles(NamedTuple):
    """Masks over the samples of one RawData."""

    training: Mask
    test: Mask


def prepare(roles: dict[RawData, Roles], classes: Classes, request: Request) -> dict[RawData, Dataset]:
    """Treat all the parts alike. In a private run, nothing is learnt from a training sample."""
    parts = list(roles)
    if request.private:
        _check_classes_are_public(roles, classes)
    if parts[0].are_images:
        mean, std = _image_scale(roles, request.private)
        return {part: Images(RawImages(part.inputs, part.targets), mean, std) for part in parts}
    is_table = isinstance(parts[0].inputs, pd.DataFrame)
    inputs = _encode_tables(roles, request) if is_table else [part.inputs for part in parts]
    return {
        part: TensorDataset(torch.from_numpy(own), torch.from_numpy(part.targets))
        for part, own in zip(parts, inputs, strict=True)
    }


def _check_classes_are_public(roles: dict[RawData, Roles], classes: Classes) -> None:
    if classes.names is None:
        return
    tested = {classes.names[number] for part, role in roles.items() for number in np.unique(part.targets[role.test])}
    if lacking := sorted(classes.learnt - tested):
        raise InputError(
            f"Under privacy, the names of the classes come from the test set alone, and it lacks '{lacking[0]}'. "
            "Give a test set with every class, or number the labels from 0."
        )


def _image_scale(roles: dict[RawData, Roles], private: bool) -> tuple[torch.Tensor, torch.Tensor]:
    first = next(iter(roles))
    if private:
        mean, std = (torch.full(first.inputs.shape[-1:], 255 * value) for value in first.public_scale)
        return mean, std
    trained_on = [part.inputs if role.training.all() else part.inputs[role.training] for part, role in roles.items()]
    return channel_statistics(trained_on)


def _encode_tables(roles: dict[RawData, Roles], request: Request) -> list[NDArray[np.float32]]:
    """Return each table's inputs, of shape (rows, features).

    Numbers become (x − mean) / deviation, and text becomes one feature for each category.
    """
    tables, described = list(roles), request.account.columns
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
