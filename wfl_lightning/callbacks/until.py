"""Stopping a fit at a given cost."""

import math
from typing import Any

from lightning import Callback, Trainer

from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.rounds.stages import Stages
from wfl_lightning.support.errors import InputError, nearest, warn
from wfl_lightning.support.lightning_private import callbacks_of
from wfl_lightning.support.quantities import DURATION, ENERGY, NUMBER, read_quantity

_KINDS = {"cost/seconds": DURATION, "cost/joules": ENERGY}
_ROUNDS_SCORED = 30  # more than the 20 that a run's score is taken over, since the end can only be estimated


class Until(Callback):
    """Stops a fit after the first round in which a running total has reached a value.

    The rounds that lead up to that are all evaluated, as a fit's last ones are. The Trainer's rounds remain a limit.

    Args:
        metric: Such as cost/seconds, cost/joules or cost/channel_uses.
        value: In the metric's own unit. Seconds and joules may be text such as '50 ms'.

    Example:
        >>> import lightning, torch
        >>> from wfl_lightning import FederatedData, FederatedModule, callbacks as cb
        >>> module = FederatedModule(torch.nn.Linear(4, 2), workers=1, engine="torch")  # 10 parameters
        >>> data = FederatedData((torch.randn(40, 4), torch.arange(40) % 2), devices=4)
        >>> stages = [cb.WirelessChannel(), cb.FullPower(), cb.AirCompAggregation(), cb.CostMeter(bandwidth=1)]
        >>> trainer = lightning.Trainer(max_epochs=99, barebones=True, callbacks=[*stages, Until("cost/seconds", 25)])
        >>> trainer.fit(module, data)
        >>> module.history["cost/seconds"].tolist()
        [10.0, 20.0, 30.0]
    """

    def __init__(self, metric: str, value: float | str) -> None:
        self.monitor = metric
        self.value = read_quantity("The value of until", value, _KINDS.get(metric, NUMBER), above=True)
        self._total = math.nan  # as last logged

    @classmethod
    def from_text(cls, text: str) -> "Until":
        """Read METRIC=VALUE, as `--until` takes it."""
        metric, _, value = text.rpartition("=")
        if not metric.strip():
            raise InputError(f"until is '{text}', but must be a metric and a value, as in cost/seconds=100.")
        return cls(metric.strip(), value)

    @property
    def state_key(self) -> str:
        return f"Until({self.monitor})"

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._total = math.nan
        if trainer.global_step and self.monitor in (history := pl_module.history):
            self._note(trainer, float(history[self.monitor].ffill().iloc[-1]))

    def wants_scores(self, rounds_played: int) -> bool:
        """Whether the coming round may be among the last. The fit asks before each round."""
        return not rounds_played or self._total * (rounds_played + _ROUNDS_SCORED) / rounds_played >= self.value

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self.monitor not in trainer.callback_metrics:
            self._explain_absence(trainer)
            return
        self._note(trainer, float(trainer.callback_metrics[self.monitor]))
        if trainer.should_stop and trainer.global_step == 1:
            warn(f"{self.monitor} is {self._total:g} after one round, so until stops the run there.")
        elif not trainer.should_stop and trainer.global_step == trainer.max_epochs:
            warn(f"The rounds ran out with {self.monitor} at {self._total:g}, short of {self.value:g}. Raise rounds.")

    def _note(self, trainer: Trainer, total: float) -> None:
        self._total = total
        # Lightning shows callbacks single precision.
        trainer.should_stop |= trainer.strategy.broadcast(total >= self.value * (1 - 1e-7))

    def _explain_absence(self, trainer: Trainer) -> None:
        if self.monitor.startswith("cost/") and Stages(callbacks_of(trainer)).offer(Need.PERFECT_LINKS):
            warn(f"Ideal links have no {self.monitor}, so until does not stop this run, and it plays all its rounds.")
            return
        hint = nearest(self.monitor, trainer.callback_metrics)
        raise InputError(f"until watches {self.monitor}, which this run does not log.{hint}")
