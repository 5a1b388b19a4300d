"""Which samples go where: to a device, to the server's test or validation set, or to a device's held-out data."""

import pkgutil
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor
from torch.utils.data import TensorDataset

from wfl_lightning.data.batches import Indices, Shard
from wfl_lightning.data.raw import RawData, UserSamples
from wfl_lightning.data.rows import TARGET_KEYS, Fields
from wfl_lightning.data.unify import Groups
from wfl_lightning.support.errors import InputError, first_line, nearest, warn
from wfl_lightning.support.streams import seeded_globals, stream

SET_NAMES = {"test": "the test set", "validation": "the validation set", "held_out": "the held-out data"}
_FEW_SAMPLES = 10


class Division:
    """Divides the data among the devices and the sets for evaluation.

    Its methods are the steps that `FederatedData.federate` takes. The data sets may still be RawData.

    Attributes:
        pool: All the training data, whether or not a device gets each sample.
        devices: What each device trains on. Before a partition deals them out, that is one shard with everything.
        names: Each device's user, key or number.
        evaluation: The shards under the keys of SET_NAMES. Those of the test and validation set are not yet joined.
        reserved: The keys whose shards were taken out of the pool.
        by: data.by, for finding the users in the sets for evaluation. None if it is an array for the training data.
        holds_out_test_samples: Whether the held-out data are each user's part of the test set.
    """

    def __init__(self, groups: Groups) -> None:
        self.pool, self.names = list(groups["train"].values()), list(groups["train"])
        self.devices = list(self.pool)
        self.evaluation = {key: [groups[key][0]] for key in groups if key in ("test", "validation")}
        if empty := [key for key, [shard] in self.evaluation.items() if not len(shard)]:
            raise InputError(f"The {empty[0]} data set is empty.")
        self.reserved: set[str] = set()
        self.by: Any = None
        self.holds_out_test_samples = False

    def divide_by_user(self, by: Any, stated_devices: int | None) -> None:
        """One device for each user. Their samples in the test set, if it has any, are their held-out data."""
        [whole] = self.devices
        if not len(whole):
            raise InputError("data.dataset is empty.")
        whole, users = _separate_users(whole, by)
        rows = _group_by_user(users)
        self.pool, self.names = [whole.take(own) for own in rows.values()], list(rows)
        self.devices = list(self.pool)
        if stated_devices not in (None, len(self.devices)):
            raise InputError(
                f"data.devices is {stated_devices}, but data.partition natural finds {len(self.devices)} users. "
                "Leave data.devices unset. To train only some in each round, set model.cohort."
            )
        self.by = by if callable(by) or isinstance(by, str | Integral) else None
        for key, [shard] in list(self.evaluation.items()):
            shard, groups = self._separated(shard)
            self.evaluation[key] = [shard]
            if key == "test" and any(str(user) in groups for user in self.names):
                self.evaluation["held_out"] = [shard.take(groups.get(str(user), np.arange(0))) for user in self.names]
                self.holds_out_test_samples = True

    def reserve(self, shares: dict[str, float], purpose: str, seed: int, at_least: int = 0) -> None:
        """Take random samples from each device for each set. All keep their order, and each device keeps one."""
        if not (shares := {key: share for key, share in shares.items() if share}):
            return
        taken: dict[str, list[Shard]] = {key: [] for key in shares}
        total = sum(map(len, self.devices))
        for number, shard in enumerate(self.devices):
            counts = [max(round(share * len(shard)), at_least) for share in shares.values()]
            order = stream(seed, purpose, device=number).permutation(len(shard))
            *parts, left = np.split(order, np.minimum(np.cumsum(counts), len(shard) - 1))
            self.devices[number] = shard.take(np.sort(left))
            for key, positions in zip(shares, parts, strict=True):
                taken[key].append(shard.take(np.sort(positions)))
        for key, shards in taken.items():
            if not any(shards):
                raise InputError(f"There are too few samples for data.reserve.{key} to take {shares[key]} of them.")
            count, wanted = sum(map(len, shards)), shares[key] * total
            if abs(count - wanted) > max(wanted / 4, _FEW_SAMPLES):
                warn(
                    f"data.reserve.{key} is {shares[key]:g}, but takes {count / total:.1%} of the samples, from "
                    f"{sum(map(bool, shards))} of {len(shards)} devices. Each gives a whole number of samples and "
                    "keeps one, and many have too few for that share."
                )
        self.evaluation |= taken
        self.reserved |= shares.keys()

    def deal(self, positions: list[Indices]) -> None:
        [whole] = self.devices
        self.devices, self.names = [whole.take(own) for own in positions], list(range(len(positions)))

    def hold_out(self, entries: dict[Any, Shard], by_name: bool) -> None:
        """Give each device a data set as its held-out samples, by its name or else in their order."""
        if by_name and set(entries) != set(self.names):
            stray = next(key for key in (*self.names, *entries) if (key in entries) != (key in self.names))
            raise InputError(
                f"data.reserve.held_out and data.dataset must name the same devices, but one lacks {stray!r}."
            )
        if len(entries) != len(self.devices):
            raise InputError(
                f"data.reserve.held_out must be a share, or list one data set for each of the {len(self.devices)} "
                f"devices of data.dataset, but lists {len(entries)}."
            )
        shards = [entries[key] for key in (self.names if by_name else entries)]
        if not any(shards):
            raise InputError("All the data sets in data.reserve.held_out are empty.")
        self.holds_out_test_samples = False
        self.evaluation["held_out"] = [self._separated(shard)[0] for shard in shards]

    def shards(self) -> list[Shard]:
        return [*self.pool, *(shard for shards in self.evaluation.values() for shard in shards)]

    def reserved_shards(self) -> list[Shard]:
        return [shard for key in self.reserved for shard in self.evaluation[key]]

    def _separated(self, shard: Shard) -> tuple[Shard, dict[str, Indices]]:
        """Return the shard and each user's rows, by the user's name as text: one file may have 7 and another '7'."""
        if len(shard):
            with suppress(_NoUsers):
                shard, users = _separate_users(shard, self.by)
                return shard, {str(user): own for user, own in _group_by_user(users).items()}
        return shard, {}


class _NoUsers(InputError):
    """The samples do not say whose they are. A test set need not."""


def function_or_key(by: Any) -> Any:
    """Return the function that `by` names, if it can be imported as one. Otherwise `by` is a column or a key."""
    if not (isinstance(by, str) and re.fullmatch(r"[^\W\d]\w*(\.[^\W\d]\w*)+", by)):
        return by
    try:
        found = pkgutil.resolve_name(by)
    except AttributeError:
        return by
    except ImportError as error:
        if error.name and by.startswith(f"{error.name}."):
            return by
        raise InputError(f"data.by: cannot import {by}: {first_line(error)}.") from error
    return found if callable(found) else by


def _separate_users(shard: Shard, by: Any) -> tuple[Shard, np.ndarray]:
    """Return the samples without the field that names their user, and each one's user."""
    dataset = shard.dataset
    if not (by is None or callable(by) or isinstance(by, str | Integral)):
        users = _plain_users(by)
        if len(users) != len(shard):
            raise InputError(f"data.by has {len(users)} entries, but data.dataset has {len(shard)} samples.")
        return shard, users
    if isinstance(dataset, RawData | UserSamples):
        if dataset.users is not None:
            return shard, _plain_users(dataset.users[shard.indices])
        if not callable(by) and by is not None:
            columns = list(map(str, getattr(getattr(dataset, "inputs", None), "columns", ())))
            raise _NoUsers(f"data.by is {by!r}, but data.dataset has no such column.{nearest(str(by), columns)}")
    if by is None:
        raise _NoUsers("data.partition is natural, so data.by must say whose each sample is.")
    with seeded_globals(np.random.default_rng(0)):
        return _by_function(shard, by) if callable(by) else _by_key(shard, by)


def _by_key(shard: Shard, key: Any) -> tuple[Shard, np.ndarray]:
    dataset, sample = shard.dataset, shard.dataset[int(shard.indices[0])]
    if isinstance(sample, Mapping):
        if key not in sample:
            raise _NoUsers(f"data.by is {key!r}, but a sample has only the keys {', '.join(map(str, sample))}.")
        is_target = key == next((name for name in TARGET_KEYS if name in sample), None)
    elif isinstance(sample, tuple | list) and isinstance(key, Integral) and -len(sample) <= int(key) < len(sample):
        key, is_target = int(key) % len(sample), len(sample) == 2
    else:
        raise _NoUsers(f"data.by is {key!r}, but a sample is a {type(sample).__name__} with no such key or position.")

    if type(dataset) is TensorDataset:
        users = _plain_users(dataset.tensors[key])[shard.indices]
    else:
        users = _plain_users([dataset[index][key] for index in shard.indices.tolist()])
    return (shard if is_target else _without(shard, key)), users


def _by_function(shard: Shard, function: Any) -> tuple[Shard, np.ndarray]:
    """Return the shard and each sample's user. A field that only repeats the user is dropped from the inputs."""
    users, repeats = [], None
    for index in shard.indices.tolist():
        sample = shard.dataset[index]
        try:
            users.append(_plain_value(function(sample)))
        except (LookupError, AttributeError, TypeError, ValueError) as error:
            raise _NoUsers(f"data.by failed on sample {index}: {type(error).__name__}: {first_line(error)}") from error
        fields = _spare_fields(sample)
        candidates = fields if repeats is None else repeats
        repeats = [key for key in candidates if _is_user(fields.get(key), users[-1])]
    return (_without(shard, repeats[-1]) if repeats else shard), _plain_users(users)


def _spare_fields(sample: Any) -> dict[Any, Any]:
    """The fields of a sample that has more than an input and a target."""
    if isinstance(sample, Mapping) and len(sample) > 2:
        return {key: value for key, value in sample.items() if key not in TARGET_KEYS}
    return dict(enumerate(sample)) if isinstance(sample, tuple | list) and len(sample) > 2 else {}


def _is_user(value: Any, user: Any) -> bool:
    value = _plain_value(value)
    return isinstance(value, int | float | str) and value == user


def _without(shard: Shard, key: Any) -> Shard:
    if type(shard.dataset) is TensorDataset:
        kept = [tensor for position, tensor in enumerate(shard.dataset.tensors) if position != key]
        return replace(shard, dataset=TensorDataset(*kept))
    return replace(shard, dataset=Fields(shard.dataset, hidden=key))


def _plain_value(value: Any) -> Any:
    """Turn a tensor or an array into Python values. Tensors hash by identity, so each would be a user of its own."""
    if isinstance(value, Tensor | np.ndarray | np.generic):
        values = value.reshape(-1).tolist()
        return values[0] if len(values) == 1 else tuple(values)
    return tuple(map(_plain_value, value)) if isinstance(value, tuple | list) else value


def _plain_users(users: Any) -> np.ndarray:
    if isinstance(users, Mapping) or not hasattr(users, "__len__"):
        raise InputError(f"data.by must be a key, a column, a function or an array, not a {type(users).__name__}.")
    values = users.to_numpy().tolist() if isinstance(users, pd.DataFrame) else users
    values = values.tolist() if hasattr(values, "tolist") else values
    return np.fromiter(map(_plain_value, values), dtype=object, count=len(values))


def _group_by_user(users: np.ndarray) -> dict[Any, Indices]:
    """Return the positions of each user's samples. The users are in sorted order."""
    numbers, names = pd.factorize(users, sort=True)
    if (numbers < 0).any():
        raise InputError(f"data.by gives no user for sample {numbers.argmin()}.")
    order = np.argsort(numbers, kind="stable")
    return dict(zip(names, np.split(order, np.cumsum(np.bincount(numbers))[:-1]), strict=True))
