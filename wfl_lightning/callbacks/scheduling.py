"""Who takes part in a round, when there is room for only some."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike

from wfl_lightning.callbacks.uplinks.compressed import OneBitAggregation
from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.record import Plan, Round, StagesInPlay
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.state.vectors import squared_norm
from wfl_lightning.support.errors import InputError
from wfl_lightning.wireless.arrays import Floats, Mask


class Scheduler(RoundCallback, ABC):
    """Lets only the devices with the highest priorities take part. A scheduler implements `priorities`.

    It chooses among the active devices before they train, and breaks ties at random. With `reads_updates`, or under
    asynchronous timing, it chooses among those whose update is ready, and the others' updates are discarded.

    Attributes:
        reads_updates: Whether the priorities depend on the updates, so that all devices must train first.

    Args:
        count: The devices to schedule in a round. Default: half of the round's, rounded up.
        unbiased: Weigh device k by q_k/π_k, where π_k is its chance of being scheduled. The chances must be known.

    Example:
        >>> from wfl_lightning.callbacks import communicate
        >>> class MostData(Scheduler):
        ...     def priorities(self, record):
        ...         return record.shares
        >>> record = Round(1, torch.zeros(2), sizes=[10, 5, 30], learning_rate=0.1, local_steps=1)
        >>> _ = communicate(record, [MostData(count=2)], train=lambda record: record.received)
        >>> record.weights.round(2).tolist()
        [0.25, 0.0, 0.75]
    """

    stage = "scheduling"
    reads_updates: ClassVar[bool] = False

    count = Setting[int | None]("scheduling.count")
    unbiased = Setting[bool]("scheduling.unbiased")

    def __init__(self, count: int | None = None, unbiased: bool = False) -> None:
        self._memories: dict[str, Floats] = {}
        self.count, self.unbiased = count, unbiased

    def _settle(self) -> None:
        if self.unbiased and type(self).chances is Scheduler.chances:
            raise InputError(
                f"scheduling.unbiased needs each device's chance of being scheduled, which {type(self).__name__} does "
                "not know. Use RandomScheduling, or define `chances`."
            )
        others = tuple(need for need in self.needs if need != Need.WEIGHTS_BY_SHARE)
        self.needs = (*others, Need.WEIGHTS_BY_SHARE) if self.unbiased else others

    @abstractmethod
    def priorities(self, record: Round) -> ArrayLike:
        """Return a number for each device of the round. The highest go first, and -inf keeps a device out."""

    def chances(self, record: Round) -> ArrayLike:
        """Return π, one number for all or one for each device of the round, given that `record.active` compete."""
        raise NotImplementedError

    def places(self, record: Round) -> int:
        """How many devices the round has room for."""
        return self.count or math.ceil(len(record.devices) / 2)

    def memory(self, record: Round, name: str) -> Floats:
        """A number for each device of the federation, to change in place. It starts at 0, and goes into checkpoints."""
        return self._memories.setdefault(name, np.zeros(len(record.sizes)))

    def check_plan(self, plan: Plan) -> None:
        if self.count is not None and self.count > plan.cohort:
            raise InputError(f"scheduling.count is {self.count}, but a round has only {plan.cohort} devices.")

    def check_stages(self, stages: StagesInPlay) -> None:
        power, uplink = stages.owners["power"], stages.owners["aggregation"]
        if self.reads_updates and getattr(power, "plans_computing", False):
            raise InputError(
                f"{type(self).__name__} chooses once all devices have trained, so {type(power).__name__} cannot plan "
                "the computing of those that it chooses. Use ShannonRates, or another scheduler."
            )
        if self.unbiased and (getattr(uplink, "is_defence", False) or isinstance(uplink, OneBitAggregation)):
            raise InputError(
                f"scheduling.unbiased needs a weighted mean, which {type(uplink).__name__} does not take. "
                "Choose one of them."
            )

    def _waits_for_updates(self, record: Round) -> bool:
        return self.reads_updates or record.asks_for(Need.STALE_UPDATES)

    def on_round_start(self, record: Round) -> None:
        if record.number == 1:
            self._memories = {}
        if not self._waits_for_updates(record):
            record.active &= np.asarray(record.device_steps)[record.devices] > 0
            self._schedule(record)

    def on_ready(self, record: Round) -> None:
        if self._waits_for_updates(record):
            self._schedule(record)

    def _schedule(self, record: Round) -> None:
        record.active = record.active_on_all_ranks()
        priorities = np.asarray(self.priorities(record), dtype=np.float64)
        if priorities.shape != record.active.shape or np.isnan(priorities[record.active]).any():
            raise InputError(
                f"In round {record.number}, {type(self).__name__}.priorities must return a number for each of the "
                f"{len(record.devices)} devices, and no NaN."
            )
        lots = record.stream("scheduling").random(len(record.sizes))[record.devices]
        order = np.lexsort((lots, -priorities))
        competes = record.active & (priorities > -np.inf)
        chosen = np.zeros(len(order), dtype=bool)
        chosen[order[competes[order]][: self.places(record)]] = True
        if self.unbiased:
            self._weigh_by_chances(record, chosen)
        record.active = chosen
        record.metrics["devices/scheduled"] = int(chosen.sum())

    def _weigh_by_chances(self, record: Round, chosen: Mask) -> None:
        """Power control makes the weights add up to 1, so the server's step has to restore their sum."""
        record.step = 1.0
        if not chosen.any():
            return
        chances = np.asarray(self.chances(record), dtype=np.float64)
        chances = np.where(chosen, chances, 1.0) if chances.shape in ((), chosen.shape) else np.zeros(1)
        if not ((chances > 0) & (chances <= 1)).all():
            raise InputError(
                f"In round {record.number}, {type(self).__name__}.chances must return a number above 0 and at most 1: "
                f"one for all devices, or one for each of the {len(chosen)}."
            )
        shares, raised = record.shares, record.shares / chances
        record.step = float(raised[chosen].sum() / shares[record.active].sum())
        # The chosen keep their part of the total, since aggregation/mse also counts the updates that are discarded.
        record.shares = np.where(chosen, raised * shares[chosen].sum() / raised[chosen].sum(), shares)

    def state_dict(self) -> dict[str, Any]:
        return {name: torch.tensor(values) for name, values in self._memories.items()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._memories = {name: values.numpy(force=True).copy() for name, values in state_dict.items()}


class RandomScheduling(Scheduler):
    """Every device has the same chance, which is known, so the weights can be unbiased.

    Example:
        >>> from wfl_lightning.callbacks import communicate
        >>> record = Round(1, torch.zeros(2), sizes=[10, 30], learning_rate=0.1, local_steps=1)
        >>> _ = communicate(record, [RandomScheduling(1, unbiased=True)], train=lambda record: record.received)
        >>> record.weights.tolist() in ([0.5, 0], [0, 1.5])
        True
    """

    label = "Random"
    data_blind = True

    def priorities(self, record: Round) -> ArrayLike:
        return np.zeros(len(record.devices))

    def chances(self, record: Round) -> ArrayLike:
        return min(self.places(record) / record.active.sum(), 1.0)


class RoundRobin(Scheduler):
    """Devices take turns, in the order of their numbers. The place of one that is absent goes to the next.

    Example:
        >>> record = Round(2, torch.zeros(2), sizes=[10] * 5, learning_rate=0.1, local_steps=1)
        >>> RoundRobin(count=2).priorities(record).tolist()
        [-3, -4, 0, -1, -2]
    """

    label = "Round robin"
    data_blind = True

    def priorities(self, record: Round) -> ArrayLike:
        devices, first = len(record.devices), (record.number - 1) * self.places(record)
        return -((np.arange(devices) - first) % devices)


def _uplink_gains(record: Round) -> Floats:
    """As estimated, with path loss: the sum over the server's antennas, or the mean over the subcarriers."""
    subcarriers = record.links.subcarriers  # where there are any, `record.uplink` is only the first for now
    return record.uplink.gains if subcarriers is None else subcarriers.gains.mean(1)


class BestChannel(Scheduler):
    """The largest uplink gains, as estimated, with path loss, and over all antennas or subcarriers.

    Example:
        >>> from wfl_lightning import callbacks as cb, radio_trials
        >>> channel = cb.WirelessChannel(fading=lambda t, devices, rng: [[1, 1], [1, 2]])  # uplink gains 1 and 4
        >>> stages = [channel, BestChannel(count=1), cb.FullPower(), cb.AirCompAggregation()]
        >>> radio_trials(stages, devices=2, draws=1)["rho/1"].item()
        1.0
    """

    label = "Best channel"
    needs = (Need.RADIO,)
    data_blind = True

    def priorities(self, record: Round) -> ArrayLike:
        return _uplink_gains(record)


class ProportionalFair(Scheduler):
    """The largest uplink gains relative to each device's own mean so far, so that distance decides nothing.

    Example:
        >>> from wfl_lightning import callbacks as cb, radio_trials
        >>> channel = cb.WirelessChannel(fading=lambda t, devices, rng: [t, 10])  # the weaker one improves
        >>> stages = [channel, ProportionalFair(count=1), cb.FullPower(), cb.AirCompAggregation()]
        >>> radio_trials(stages, devices=2, draws=2)["rho/0"].tolist()[-1]
        1.0
    """

    label = "Proportional fair"
    needs = (Need.RADIO,)
    data_blind = True

    def priorities(self, record: Round) -> ArrayLike:
        gains, total, rounds = _uplink_gains(record), self.memory(record, "gains"), self.memory(record, "rounds")
        total[record.devices] += gains
        rounds[record.devices] += 1
        means = total[record.devices] / rounds[record.devices]
        return np.divide(gains, means, out=np.zeros(len(gains)), where=means > 0)


class OldestFirst(Scheduler):
    """The devices that the server has not heard for longest. One whose update is lost stays at the front.

    Example:
        >>> from wfl_lightning import radio_trials
        >>> radio_trials([OldestFirst(count=1)], devices=3, draws=6)["rho/0"].sum().item()
        2.0
    """

    label = "Oldest first"
    data_blind = True

    def priorities(self, record: Round) -> ArrayLike:
        return record.number - self.memory(record, "last heard")[record.devices]

    def on_round_end(self, record: Round) -> None:
        self.memory(record, "last heard")[record.devices[record.weights > 0]] = record.number


class LargestUpdate(Scheduler):
    """All devices train, and those with the largest ‖update‖ send. The norms reach the server free of cost.

    Example:
        >>> from wfl_lightning.callbacks import communicate
        >>> record = Round(1, torch.zeros(1), sizes=[10, 10], learning_rate=0.1, local_steps=1)
        >>> communicate(record, [LargestUpdate(count=1)], train=lambda record: torch.tensor([[1.0], [-2.0]]))
        tensor([-2.])
    """

    label = "Largest update"
    reads_updates = True

    def priorities(self, record: Round) -> ArrayLike:
        energies = record.gather([squared_norm(record.update(row)) for row in range(len(record.held))])
        return np.where(np.isfinite(energies), energies, -np.inf)
