"""Everything that can be checked before the first round, so that a mistake costs no training."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from lightning import Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from numpy.typing import NDArray
from torch import Tensor
from torchmetrics import Metric, MetricCollection
from torchmetrics.classification import MulticlassAccuracy

from wfl_lightning.data.datamodule import FederatedData
from wfl_lightning.learning.memory import check_memory
from wfl_lightning.learning.native.choice import choose_engine
from wfl_lightning.learning.rehearsal import Rehearsal, rehearse
from wfl_lightning.learning.replica import Task
from wfl_lightning.learning.workers import Workers
from wfl_lightning.rounds.device_state import device_states
from wfl_lightning.rounds.fleet import Fleet
from wfl_lightning.rounds.phases import in_stage_order
from wfl_lightning.rounds.record import Plan
from wfl_lightning.support.errors import InputError, check_choice, first_line
from wfl_lightning.support.machine import usable_cores, usable_memory
from wfl_lightning.support.ranks import Ranks


@dataclass
class Preflight:
    """A fit that has passed its checks."""

    plan: Plan
    task: Task
    sizes: NDArray[np.int64]
    fingerprint: list[int]
    metrics: MetricCollection
    ranks: Ranks
    processes: int
    cores: int
    batched: int

    @property
    def engine(self) -> str:
        return "native" if self.task.native else "torch"

    @property
    def local_steps(self) -> int:
        """E: the most steps that any device takes in a round."""
        return self.task.local.steps_for(int(self.sizes.max()))

    def start_fleet(self) -> Fleet:
        return Fleet(self.task, self.ranks, Workers(self.task, self.processes, self.cores), self.batched)


def preflight(
    trainer: Trainer,
    task: Task,
    metrics: dict[str, Metric] | None,
    cohort: int | None,
    batched: int,
    workers: int | None,
    engine: str = "auto",
    share_remainder: bool | None = None,
) -> Preflight:
    """Check the fit, and complete `task` with the data, the precision and the memory layout."""
    data = _check_trainer(trainer)
    callbacks = in_stage_order(trainer.callbacks)  # type: ignore[attr-defined]
    limits = [limit for limit in (trainer.max_epochs, trainer.max_steps) if limit is not None and limit > 0]
    plan = Plan(min(limits, default=None), data.devices, cohort or data.devices)
    if plan.cohort > plan.devices:
        raise InputError(f"model.cohort is {plan.cohort}, but there are only {plan.devices} devices.")
    federation = data.federate(task.seed, share_remainder)
    for callback in callbacks:
        callback.check_plan(plan)
    if federation.test is not None and len(federation.test) < trainer.world_size:
        raise InputError(f"The test set needs at least one sample for each of the {trainer.world_size} ranks.")

    task.devices, task.test = federation
    task.bfloat16 = trainer.precision == "bf16-mixed"
    rehearsal = rehearse(task, batched=bool(batched))
    task.channels_last = rehearsal.channels_last
    task.native = choose_engine(task, engine, batched=bool(batched))

    hardware = trainer.strategy.root_device
    ranks_here = trainer.num_devices
    # srun has already given each rank cores of its own.
    by_srun = isinstance(getattr(trainer.strategy, "cluster_environment", None), SLURMEnvironment)
    cores = workers or max(usable_cores() // (1 if by_srun else ranks_here), 1)
    held = math.ceil(plan.cohort / trainer.world_size)
    processes = min(cores, math.ceil(held / (batched or 1))) if hardware.type == "cpu" else 1
    free = torch.cuda.mem_get_info(hardware)[0] if hardware.type == "cuda" else usable_memory() / ranks_here
    # Not divided among the ranks: each holds all of it while a checkpoint is written.
    state_vectors = len(device_states(callbacks)) * min(plan.devices, plan.cohort * (plan.rounds or plan.devices))
    check_memory(
        task.network, held, state_vectors, processes * min(batched or 1, held), rehearsal.activation_bytes, free
    )

    def sum_over_ranks(tensor: Tensor) -> Tensor:
        return trainer.strategy.reduce(tensor.to(hardware), reduce_op="sum").to(tensor.device)

    return Preflight(
        plan,
        task,
        np.array([len(shard) for shard in task.devices]),
        federation.fingerprint(),
        _test_metrics(metrics, rehearsal),
        Ranks(trainer.global_rank, trainer.world_size, sum_over_ranks) if trainer.world_size > 1 else Ranks(),
        processes,
        cores,
        batched,
    )


def _check_trainer(trainer: Trainer) -> FederatedData:
    check_choice("trainer.precision", trainer.precision, ("32-true", "bf16-mixed", "64-true"))
    if not isinstance(trainer.strategy, SingleDeviceStrategy | DDPStrategy):
        raise InputError(f"{type(trainer.strategy).__name__} is not supported: use one device or 'ddp'.")
    if any(getattr(callback, "save_on_exception", False) for callback in trainer.checkpoint_callbacks):
        raise InputError("ModelCheckpoint(save_on_exception=True) could save half a round. Leave it off.")
    data = trainer.datamodule  # type: ignore[attr-defined]
    if not isinstance(data, FederatedData):
        raise InputError("Give the data as trainer.fit(module, FederatedData(...)).")
    return data


def _test_metrics(metrics: dict[str, Metric] | None, rehearsal: Rehearsal) -> MetricCollection:
    if metrics is None:
        metrics = {"accuracy": MulticlassAccuracy(rehearsal.classes, average="micro")} if rehearsal.classes else {}
    if "loss" in metrics:
        raise InputError("model.metrics cannot hold the name 'loss', which test/loss already has.")
    for name, metric in metrics.items():
        try:
            metric.clone().to(rehearsal.hardware).update(rehearsal.outputs, rehearsal.targets)
        except Exception as error:
            raise InputError(f"The metric '{name}' does not fit the network's outputs: {first_line(error)}") from error
    # Compute groups would merge metrics whose states happen to agree on the first batch.
    return MetricCollection({name: metric.clone() for name, metric in metrics.items()}, compute_groups=False)
