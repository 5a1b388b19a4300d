"""The devices' rates from round to round."""

import warnings
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from wfl_lightning.learning.local import LocalSGD, build_local_optimizer
from wfl_lightning.support.errors import InputError, check_number, first_line

Options = list[dict[str, Any]]
"""For each parameter group, its rate and whatever else a schedule sets."""

# What torch's own schedulers set.
_SCHEDULED = ("lr", "momentum", "betas")


class Schedule:
    """Steps the scheduler of an optimiser that never trains, and reads each round's options off it.

    It replays the rounds from the first, so a checkpoint needs nothing of it.

    Args:
        local: Has the optimiser and its scheduler, or else the decay.
        parameters: The trainable ones, by name.
        first_rate: The rate of the default SGD.
    """

    def __init__(self, local: LocalSGD, parameters: dict[str, Tensor], first_rate: float) -> None:
        self._local, self._round = local, 1
        self.optimizer: Optimizer = build_local_optimizer(local, parameters, first_rate)
        self._as_built = [dict(group) for group in self.optimizer.param_groups]
        self._scheduler: Any = None
        if local.scheduler is not None:
            try:
                self._scheduler = local.scheduler(self.optimizer)
            except (ValueError, TypeError, KeyError) as error:
                raise InputError(f"model.local.scheduler: {first_line(error)}") from error
            if getattr(self._scheduler, "optimizer", None) is not self.optimizer:
                raise InputError(
                    "model.local.scheduler must return a torch scheduler of the optimiser that it is given."
                )

    @property
    def watches_the_loss(self) -> bool:
        return isinstance(self._scheduler, ReduceLROnPlateau)

    def options_in(self, round_number: int, losses: Sequence[float] = ()) -> Options:
        """Go forward to a round. `losses` are the training losses of the rounds so far, for ReduceLROnPlateau."""
        while self._round < round_number:
            self._step(losses)
            self._round += 1
        options = []
        for group, as_built in zip(self.optimizer.param_groups, self._as_built, strict=True):
            if self._scheduler is None:
                group["lr"] = as_built["lr"] * self._local.decay_in(round_number)
            changed = [key for key in as_built if group[key] is not as_built[key]]
            rate = check_number(f"The rate that model.local.scheduler sets in round {round_number}", float(group["lr"]))
            options.append({key: group[key] for key in (*_SCHEDULED, *changed) if key in group} | {"lr": rate})
        return options

    def _step(self, losses: Sequence[float]) -> None:
        if self._scheduler is None:
            return
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", r"Detected call of `lr_scheduler.step\(\)` before")
                if not self.watches_the_loss:
                    self._scheduler.step()
                elif self._round <= len(losses):
                    self._scheduler.step(losses[self._round - 1])
        except (ValueError, IndexError, ZeroDivisionError) as error:
            raise InputError(
                f"model.local.scheduler ends before round {self._round + 1}: {first_line(error)}"
            ) from error


def momentum_in(local: LocalSGD, options: Options | None) -> float | None:
    """The momentum of the default SGD under a round's options. None unless all groups have one plain momentum."""
    is_unusual = any(group.get(name) for group in local.groups or () for name in ("nesterov", "dampening"))
    momenta = {group.get("momentum") for group in options} if options else {local.momentum}
    return None if local.optimizer is not None or is_unusual or len(momenta) > 1 else momenta.pop()


def largest_rate(options: Options) -> float:
    """η_t: the rate that is logged, and that power control and G(t) see."""
    return max(group["lr"] for group in options)
