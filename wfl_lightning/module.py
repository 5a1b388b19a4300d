"""The LightningModule: holds the global model, and runs one communication round per step."""

import math
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn
from torch.optim import Optimizer
from torchmetrics import Metric

from wfl_lightning.learning.flat import FlatView, ModelState, energy, fill, pieces
from wfl_lightning.learning.local import LocalSGD
from wfl_lightning.learning.rehearsal import cross_entropy
from wfl_lightning.learning.replica import Task
from wfl_lightning.rounds.device_state import DeviceStateKeeper
from wfl_lightning.rounds.fleet import Fleet
from wfl_lightning.rounds.phases import communicate, finish_round
from wfl_lightning.rounds.preflight import Preflight, preflight
from wfl_lightning.rounds.record import Round
from wfl_lightning.runs.checkpoint import check_stamp, stamp
from wfl_lightning.runs.folder import SCORED_ROUNDS
from wfl_lightning.runs.wandb_logger import finish_previous_stock_run, note_stock_run
from wfl_lightning.support.errors import DivergedError, InputError, check_count, first_line
from wfl_lightning.support.streams import stream
from wfl_lightning.wireless.bound import Theory

Result = TypeVar("Result")


class _TeardownOnError(Callback):
    """Lightning skips `teardown` after an error or Ctrl-C, which would leave the workers running."""

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        pl_module.teardown("fit")


class FederatedModule(LightningModule):
    """The server's model and how it is trained. Without wireless callbacks this is plain FedAvg.

    Args:
        network: Any nn.Module, called as network(inputs).
        loss: Called as loss(outputs, targets), giving the batch's mean. Default: cross-entropy.
        metrics: Torchmetrics by name, logged as test/NAME. Default: accuracy, for classification.
        local: What each device does.
        theory: What the convergence bound assumes.
        server_optimizer: Steps once a round with w − aggregate as its gradient. Default: take the aggregate.
        cohort: The number of devices sampled for each round. Default: all.
        evaluate_every: Evaluate every so many rounds, and also on the first round and each of the last 20.
        batched: Train this many devices in one vectorised call; meant for GPUs. 0 trains them one by one.
        workers: The CPU cores to use. Default: all that this process may use.
        seed: Keys every random draw of the fit, from the partition to the noise.
    """

    def __init__(
        self,
        network: nn.Module,
        loss: nn.Module | Callable[[Any, Any], Tensor] | None = None,
        metrics: dict[str, Metric] | None = None,
        *,
        local: LocalSGD = LocalSGD(),  # noqa: B008
        theory: Theory = Theory(),  # noqa: B008
        server_optimizer: Callable[[Iterable], Optimizer] | None = None,
        cohort: int | None = None,
        evaluate_every: int = 10,
        batched: int = 0,
        workers: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network = network
        # In a tuple, so that torch does not make them part of the model's state.
        self._scoring = (cross_entropy if loss is None else loss, metrics)
        self.local = replace(local)
        self.theory = replace(theory)
        self.server_optimizer = server_optimizer
        self.cohort = None if cohort is None else check_count("model.cohort", cohort)
        self.evaluate_every = check_count("model.evaluate_every", evaluate_every)
        self.batched = check_count("model.batched", batched, low=0)
        self.workers = None if workers is None else check_count("workers", workers)
        self.seed = check_count("seed", seed, low=0)
        self._checked: Preflight | None = None
        self._fleet: Fleet | None = None
        self._row: dict[str, float] = {}
        self._own_names: set[str] = set()
        self._noise_ratio = 0.0

    def forward(self, inputs: Any) -> Any:
        return self.network(inputs)

    def configure_optimizers(self) -> Optimizer:
        parameters = list(FlatView(self.network).parameters.values())
        if self.server_optimizer is None:
            return torch.optim.SGD(parameters, lr=1.0)
        try:
            return self.server_optimizer(parameters)
        except (ValueError, TypeError) as error:
            raise InputError(f"model.server_optimizer: {first_line(error)}") from error

    def configure_callbacks(self) -> list[Callback]:
        # The one hook that runs before Lightning opens the loggers.
        finish_previous_stock_run(self.trainer.loggers)
        return [_TeardownOnError(), DeviceStateKeeper()]

    def setup(self, stage: str) -> None:
        self.trainer.log_every_n_steps = 1  # type: ignore[attr-defined]
        loss, metrics = self._scoring
        task = Task(self.network, loss, self.local, self.seed)
        self._checked = preflight(self.trainer, task, metrics, self.cohort, self.batched, self.workers)

    def on_train_start(self) -> None:
        # Not in `setup`: only now has the network its final device, precision and restored weights.
        assert self._checked is not None
        self._flat = FlatView(self.network)
        self._fleet = self._checked.start_fleet()
        note_stock_run(self.trainer.loggers)

    def training_step(self, batch: Any, batch_index: int) -> None:
        started = time.perf_counter()
        # Mixed precision is for the devices' forward passes, not for the server's arithmetic.
        with torch.autocast(self.device.type, enabled=False):
            number = self.global_step + 1
            try:
                self._row = self._play_round(number)
            except DivergedError as error:
                raise DivergedError(number, self._explain(error.cause)) from None
        self._row["time/round"] = time.perf_counter() - started

    def _play_round(self, number: int) -> dict[str, float]:
        assert self._fleet is not None and self._checked is not None
        fleet, plan, state = self._fleet, self._checked.plan, self._flat.read()
        seconds = {"time/local_training": 0.0, "time/probe": 0.0, "time/evaluation": 0.0}

        def timed(name: str, work: Callable[..., Result], *arguments: Any) -> Result:
            started = time.perf_counter()
            result = work(*arguments)
            seconds[name] += time.perf_counter() - started
            return result

        record: Round = Round(
            number,
            state.weights,
            self._checked.sizes,
            self.local.rate_in(number, self.theory.smoothness),
            self.local.steps,
            self.seed,
            self.theory,
            cohort=np.sort(stream(self.seed, "cohort", number).choice(plan.devices, plan.cohort, replace=False)),
            ranks=self._checked.ranks,
            probe=lambda: timed("time/probe", fleet.probe, record, state),
        )
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        communicate(record, callbacks, lambda _: timed("time/local_training", fleet.train, record, state.statistics))
        if record.metrics["devices/non_finite"]:
            warnings.warn(
                "A device's model was not finite, so it stayed silent. The metric devices/non_finite counts these.",
                stacklevel=1,
            )
        self._step_server(record, state)
        if self._evaluates_in(number):
            record.metrics |= timed("time/evaluation", fleet.evaluate, self._flat.read(), self._checked.metrics)
            if not math.isfinite(record.metrics["test/loss"]):
                raise DivergedError(number, "the test loss is not finite")
        finish_round(record, callbacks)
        record.probe = None  # it refers to the record, whose models would then wait for the garbage collector
        row = {"round": number, "train/learning_rate": record.learning_rate, **record.metrics, **seconds}
        return {name: int(value) if isinstance(value, int) else float(value) for name, value in row.items()}

    def _step_server(self, record: Round, before: ModelState) -> None:
        assert self._fleet is not None
        heard = record.weights.any()
        parameters = self._flat.parameters.values()

        def pull_towards_aggregate() -> Tensor:
            difference = self._flat.read().weights - record.aggregate
            for parameter, piece in pieces(parameters, difference):
                # With no gradient, momentum and weight decay leave the model alone too.
                parameter.grad = piece.clone() if heard else None
            return difference.square().sum() / 2

        self.optimizers().step(pull_towards_aggregate)  # type: ignore[union-attr]
        if heard:
            fill(self._flat.statistics.values(), self._fleet.mean_statistics(record, before.statistics))
            self._noise_ratio = record.predicted_noise() * len(before.weights) / (energy(before.weights) or math.inf)
        if not all(math.isfinite(energy(vector)) for vector in self._flat.read()):
            raise DivergedError(record.number, "the global model is not finite")

    def _explain(self, symptom: str) -> str:
        if self._noise_ratio > 0.01:
            return (
                f"channel noise ({symptom}, after noise with {self._noise_ratio:.2g} times the model's power). "
                "Lower the noise, raise the power, or send updates."
            )
        rates = "learning rate or the server optimiser's" if self.server_optimizer else "learning rate"
        return f"too large a step, or data that is not finite ({symptom}). Lower the {rates}."

    def _evaluates_in(self, number: int) -> bool:
        assert self._checked is not None
        if self._checked.task.test is None:
            return False
        # A callback that monitors a test score must never judge one round by another's.
        monitors = (getattr(callback, "monitor", None) for callback in self.trainer.callbacks)  # type: ignore[attr-defined]
        if any(isinstance(name, str) and name.startswith("test/") for name in monitors):
            return True
        last = self._checked.plan.rounds or math.inf
        return number == 1 or number % self.evaluate_every == 0 or number > last - SCORED_ROUNDS

    def on_train_epoch_end(self) -> None:
        if not self._row:  # Lightning replays the end of an epoch when it resumes from a step checkpoint
            return
        # Not through `self.log`, which rounds to float32 and numbers steps from zero.
        row, self._row = self._row, {}
        monitored = self.trainer.callback_metrics
        self._own_names |= row.keys()
        others = {name: float(value) for name, value in monitored.items() if name not in self._own_names}
        monitored.update(zip(row, torch.tensor(list(row.values()), dtype=torch.float64).float(), strict=True))
        if self.trainer.is_global_zero:
            for logger in self.loggers:
                logger.log_metrics(row | others, step=int(row["round"]))
                logger.save()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stamp(checkpoint, self._checked.fingerprint if self._checked else None)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_stamp(checkpoint, self._checked.fingerprint if self._checked else None)

    def teardown(self, stage: str) -> None:
        if self._fleet is not None:
            self._fleet.close()
            self._fleet = None
