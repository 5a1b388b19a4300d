"""Which samples go where: to a device, to the server's test or validation set, or to a device's held-out data."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from wfl_lightning.data.batches import Indices, Shard
from wfl_lightning.data.users import NoUsers, group_by_user, separate_users
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.support.streams import stream

SET_NAMES = {"test": "the test set", "validation": "the validation set", "held_out": "the held-out data"}
_FEW_SAMPLES = 10


@dataclass
class Division:
    """Divides the data among the devices and the sets for evaluation.

    Its methods are the steps, in their order. The data sets may still be RawData.

    Attributes:
        pool: All the training data, whether or not a device gets each sample.
        devices: What each device trains on. Before a partition deals them out, that is one shard with everything.
        names: Each device's user, key or number.
        evaluation: The shards under the keys of SET_NAMES. Those of the test and validation set are not yet joined.
        reserved: The keys whose shards were taken out of the pool.
        by: data.by, for finding the users in the sets for evaluation. None if it is an array for the training data.
        holds_out_test_samples: Whether the held-out data are each user's part of the test set.
    """

    pool: list[Shard] = field(default_factory=list)
    devices: list[Shard] = field(default_factory=list)
    names: list[Any] = field(default_factory=list)
    evaluation: dict[str, list[Shard]] = field(default_factory=dict)
    reserved: set[str] = field(default_factory=set)
    by: Any = None
    holds_out_test_samples: bool = False

    def evaluate_on(self, key: str, shard: Shard) -> None:
        if not len(shard):
            raise InputError(f"The {key} data set is empty.")
        self.evaluation[key] = [shard]

    def start_from_all(self, whole: Shard) -> None:
        self._start({0: whole})

    def start_from_devices(self, listed: dict[Any, Shard]) -> None:
        self._start(listed)
        if empty := [key for key, shard in zip(self.names, self.devices, strict=True) if not len(shard)]:
            raise InputError(f"The data set of device {empty[0]} is empty.")

    def start_from_users(self, whole: Shard, by: Any, stated_devices: int | None) -> None:
        """One device for each user. Their samples in the test set, if it has any, are their held-out data."""
        if not len(whole):
            raise InputError("data.dataset is empty.")
        whole, users = separate_users(whole, by)
        self._start({user: whole.take(own) for user, own in group_by_user(users).items()})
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

    def set_aside(self, test_share: float, validation_share: float, seed: int) -> None:
        shares = {"test": test_share, "validation": validation_share}
        self._reserve({key: share for key, share in shares.items() if share}, "reserve", seed, at_least=0)

    def deal(self, positions: list[Indices]) -> None:
        [whole] = self.devices
        self.devices, self.names = [whole.take(own) for own in positions], list(range(len(positions)))

    def hold_out_share(self, share: float, seed: int) -> None:
        self.evaluation.pop("held_out", None)
        if share:
            self._reserve({"held_out": share}, "held out", seed, at_least=1)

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

    def shards(self) -> Iterator[Shard]:
        yield from self.pool
        for shards in self.evaluation.values():
            yield from shards

    def _start(self, owned: dict[Any, Shard]) -> None:
        self.pool, self.devices, self.names = list(owned.values()), list(owned.values()), list(owned)

    def _separated(self, shard: Shard) -> tuple[Shard, dict[str, Indices]]:
        """Return the shard and each user's rows, by the user's name as text: one file may have 7 and another '7'."""
        if len(shard):
            with suppress(NoUsers):
                shard, users = separate_users(shard, self.by)
                return shard, {str(user): own for user, own in group_by_user(users).items()}
        return shard, {}

    def _reserve(self, shares: dict[str, float], purpose: str, seed: int, at_least: int) -> None:
        """Take random samples from each device for each share. All keep their order, and each device keeps one."""
        if not shares:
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
