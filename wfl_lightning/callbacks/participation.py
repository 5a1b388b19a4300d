"""Devices that are absent, slow, or lost before they report."""

from collections.abc import Callable

import numpy as np

from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.record import Plan, Round
from wfl_lightning.support.errors import InputError, check_count
from wfl_lightning.support.stage_settings import for_each_device
from wfl_lightning.wireless.arrays import Floats


class Participation(RoundCallback):
    """Decides, in each round and for each device by itself, whether it takes part and how many steps it takes.

    Every draw comes from the run's seed, so all schemes meet the same devices.

    Args:
        availability: The chance that a device is there when a round starts: one number, or a list with one per device.
        dropout: The chance that a device trains, but is lost before it sends. One number, or one per device.
        stragglers: The chance that a device is slow. It then takes a uniform number of steps, from 1 to one less
            than it would have. One number, or one per device.
        steps: In place of the steps that model.local gives each device: a list with one number per device, or a
            function (round_number, device, rng). A device with 0 steps sits the round out.

    Example:
        >>> import torch
        >>> from wfl_lightning.callbacks import communicate
        >>> record = Round(1, torch.zeros(2), sizes=[10, 10, 20], learning_rate=0.1, local_steps=5)
        >>> _ = communicate(record, [Participation(steps=[5, 0, 2])], train=lambda record: record.received)
        >>> record.device_steps.tolist(), record.weights.round(2).tolist()
        ([5, 0, 2], [0.33, 0.0, 0.67])
    """

    stage = "participation"
    data_blind = True

    availability = Setting[Floats]("participation.availability")
    dropout = Setting[Floats]("participation.dropout")
    stragglers = Setting[Floats]("participation.stragglers")
    steps = Setting[list[int] | Callable[..., int] | None]("participation.steps")

    def __init__(
        self,
        availability: float | list[float] = 1.0,
        dropout: float | list[float] = 0.0,
        stragglers: float | list[float] = 0.0,
        steps: list[int] | Callable[[int, int, np.random.Generator], int] | None = None,
    ) -> None:
        self.availability, self.dropout, self.stragglers, self.steps = availability, dropout, stragglers, steps

    def _settle(self) -> None:
        if not self.availability.any() or (self.dropout == 1).all():
            raise InputError("With this participation.availability and participation.dropout, no device could report.")

    def _holds_users_code(self) -> bool:
        return callable(self.steps)

    def check_plan(self, plan: Plan) -> None:
        for name in ("availability", "dropout", "stragglers", "steps"):
            for_each_device(f"participation.{name}", np.asarray(getattr(self, name)), plan.devices)

    def on_round_start(self, record: Round) -> None:
        steps = record.device_steps
        assert steps is not None
        if callable(self.steps):
            for device in record.devices.tolist():
                count = self.steps(record.number, device, record.stream("steps", device))
                steps[device] = check_count(f"participation.steps for device {device}", count, low=0)
        elif self.steps is not None:
            steps[:] = self.steps
        fewer = 1 + (record.stream("straggler steps").random(len(steps)) * (steps - 1)).astype(np.int64)
        slow = _happens(record, "stragglers", self.stragglers) & (steps > 1)
        steps[slow] = fewer[slow]
        record.active &= _happens(record, "availability", self.availability)[record.devices]

    def on_after_local_training(self, record: Round) -> None:
        steps = np.asarray(record.device_steps)[record.devices]
        trained = record.gather(record.active[record.held]).astype(bool)
        record.active &= ~_happens(record, "dropout", self.dropout)[record.devices]
        record.metrics["devices/trained"] = int(trained.sum())
        record.metrics["devices/mean_steps"] = float(steps[trained].mean()) if trained.any() else 0.0


def _happens(record: Round, purpose: str, chances: Floats) -> np.ndarray:
    """Draw whether it happens to each device of the federation, so that the cohort has no part in the draw."""
    return record.stream(purpose).random(len(record.sizes)) < chances
