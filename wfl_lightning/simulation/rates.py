"""The rate that the devices take in each round, for settings that callbacks may change."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor
from torch.optim import Optimizer

from wfl_lightning.learning.schedule import Options, Schedule, largest_rate
from wfl_lightning.preflight.settings import FitSettings
from wfl_lightning.rounds.device_state import TrainingMemory
from wfl_lightning.support.errors import InputError


class Rates:
    """Keeps a Schedule, and builds it anew when its settings change."""

    def __init__(self, sizes: NDArray[np.int64], memory: TrainingMemory) -> None:
        self._most_samples, self._memory = int(sizes.max()), memory
        self._schedule: Schedule | None = None
        self._built_from: object = None

    def in_round(
        self, number: int, settings: FitSettings, parameters: dict[str, Tensor]
    ) -> tuple[float, Options | None]:
        """Return η_t, and the options of the optimiser's groups unless it is the default SGD with its decay."""
        local = settings.local
        if not local.needs_torch_optimizer and local.scheduler is None:
            self._schedule = self._built_from = None
            return settings.first_rate(self._most_samples) * local.decay_in(number), None
        options = self._schedule_for(settings, parameters).options_in(number, self._memory.losses)
        return largest_rate(options), options

    def optimizer_in(self, number: int, settings: FitSettings, parameters: dict[str, Tensor]) -> Optimizer:
        """An optimiser like the devices' in this round, to look at."""
        schedule = self._schedule_for(settings, parameters)
        schedule.options_in(number, self._memory.losses)
        return schedule.optimizer

    def _schedule_for(self, settings: FitSettings, parameters: dict[str, Tensor]) -> Schedule:
        first_rate = settings.first_rate(self._most_samples)
        source = settings.local, first_rate, list(map(id, parameters.values()))
        if self._schedule is None or source != self._built_from:
            self._schedule, self._built_from = Schedule(settings.local, parameters, first_rate), source
        return self._schedule

    def note_loss(self, number: int, loss: float) -> None:
        """Remember a round's training loss, if the scheduler watches it."""
        if self._schedule is not None and self._schedule.watches_the_loss:
            losses = self._memory.losses
            losses += [loss] * (number - len(losses))  # a scheduler that was set in mid-fit has missed some rounds
            losses[number - 1 :] = [loss]


def rescaled(options: Options | None, rate: float) -> Options | None:
    """The options with `rate` as their largest, since a callback may have changed `record.learning_rate`."""
    if options is None or rate == largest_rate(options):
        return options
    if not largest_rate(options):
        raise InputError("record.learning_rate was changed in a round in which the scheduler's rate is 0.")
    return [group | {"lr": group["lr"] * rate / largest_rate(options)} for group in options]
