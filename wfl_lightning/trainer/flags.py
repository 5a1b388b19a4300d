"""The Trainer's arguments, read for a fit whose step is a whole round. Each takes effect or is refused."""

import os
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning import Trainer
from lightning.pytorch.profilers import PassThroughProfiler
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from torch import Tensor

from wfl_lightning.data.batches import Shard
from wfl_lightning.data.datamodule import FederatedData
from wfl_lightning.learning.task import Task
from wfl_lightning.preflight.settings import Site
from wfl_lightning.runs.slurm import check_slurm_launch
from wfl_lightning.support.errors import InputError, check_choice
from wfl_lightning.support.lightning_private import data_of, syncs_batch_norm, validates_by_time
from wfl_lightning.support.ranks import Ranks

_LIGHTNINGS_LOG_INTERVAL = 50
_LIGHTNINGS_SANITY_STEPS = 2
_NO_CLIPPING = "it cannot reach the devices' steps. Set model.local.max_grad_norm"


def check_launch(trainer: Trainer) -> None:
    """Refuse what neither a fit nor a test can honour."""
    check_slurm_launch(trainer)
    check_choice("trainer.precision", trainer.precision, ("32-true", "bf16-mixed", "64-true"))


def check_flags(trainer: Trainer) -> None:
    """Refuse what a fit cannot honour."""
    if not isinstance(trainer.strategy, SingleDeviceStrategy | DDPStrategy):
        raise InputError(f"{type(trainer.strategy).__name__} is not supported: use one device or 'ddp'.")
    if not isinstance(data_of(trainer, "fit"), FederatedData):
        raise InputError("Give the data as trainer.fit(module, FederatedData(...)).")
    refusals = {
        "overfit_batches": (
            trainer.overfit_batches,  # type: ignore[attr-defined]
            "each device draws its own batches. For a small trial, lower data.samples_per_device",
        ),
        "limit_train_batches": (
            not (_is_all(trainer.limit_train_batches) or trainer.fast_dev_run),  # type: ignore[attr-defined]
            "each device draws its own batches. Set their number with model.local.steps",
        ),
        "accumulate_grad_batches": (
            trainer.accumulate_grad_batches != 1,
            "it cannot reach the devices' steps. Raise model.local.batch_size",
        ),
        "gradient_clip_val": (trainer.gradient_clip_val, _NO_CLIPPING),
        "gradient_clip_algorithm": (trainer.gradient_clip_algorithm, _NO_CLIPPING),
        "val_check_interval": (
            validates_by_time(trainer) or not _counts_rounds(trainer),
            "evaluation comes between rounds. Count rounds with model.evaluate_every",
        ),
        "num_sanity_val_steps": (
            trainer.num_sanity_val_steps not in (0, _LIGHTNINGS_SANITY_STEPS),
            "the checks before the first round try one test batch. Leave it unset",
        ),
        "reload_dataloaders_every_n_epochs": (
            trainer.reload_dataloaders_every_n_epochs,  # type: ignore[attr-defined]
            "the devices keep their data for the whole fit. Leave it unset",
        ),
        "sync_batchnorm": (
            syncs_batch_norm(trainer),
            "it would mix different devices' batches. The server averages their statistics, so leave it off",
        ),
    }
    for name, (is_set, reason) in refusals.items():
        if is_set:
            raise InputError(f"trainer.{name} is not supported: {reason}.")


def _is_all(limit: float) -> bool:
    return isinstance(limit, float) and limit == 1


def _counts_rounds(trainer: Trainer) -> bool:
    interval = trainer.val_check_interval
    return bool(interval == 1 or (interval > 1 and trainer.check_val_every_n_epoch is None))


def check_unused(trainer: Trainer, rounds: int | None, continues: bool) -> None:
    """Refuse a Trainer that has run before. It keeps its count of rounds, so a second fit would skip them.

    Args:
        trainer: About to fit.
        rounds: The rounds that it is set to run.
        continues: Whether the module is the one that it trained last.
    """
    played = trainer.global_step
    is_done = trainer.should_stop or (rounds is not None and played >= rounds)  # the first, if max_time is used up
    if played and trainer.ckpt_path is None and (is_done or not continues):
        raise InputError(
            f"This Trainer has already run {played} rounds, and would skip them in this fit. Make a new Trainer."
        )


def evaluation_interval(trainer: Trainer) -> int | None:
    """The rounds between two evaluations, if the Trainer sets them."""
    if trainer.check_val_every_n_epoch is None:
        return int(trainer.val_check_interval)
    return None if trainer.check_val_every_n_epoch == 1 else int(trainer.check_val_every_n_epoch)


def limit_evaluation(trainer: Trainer, task: Task) -> Task:
    """Return the task with only the samples of each set that `limit_val_batches` leaves to a fit."""
    limit = trainer.limit_val_batches
    if not limit:
        return replace(task, test=None, validation=None, held_out=None)
    if task.validation and trainer.enable_validation:
        raise InputError(
            "The data have a validation split and a val_dataloader, and both would log val/loss. Drop one."
        )

    def first_of(shard: Shard, fewest: int) -> Shard:
        samples = len(shard)
        kept = min(samples, limit * task.local.batch_size) if isinstance(limit, int) else int(samples * limit)
        if kept < fewest:
            raise InputError(
                f"trainer.limit_val_batches is {limit}, which leaves {kept} of {samples} samples to score."
            )
        return shard.take(np.arange(max(kept, min(samples, 1))))  # no device drops out

    return replace(
        task,
        test=first_of(task.test, trainer.world_size) if task.test else None,
        validation=first_of(task.validation, 1) if task.validation else None,
        held_out=[first_of(shard, 0) for shard in task.held_out] if task.held_out else None,
    )


def logging_interval(trainer: Trainer) -> int:
    """The rounds between two logged rows. Lightning's default, which is meant for batches, stands for 1."""
    interval = int(trainer.log_every_n_steps)  # type: ignore[attr-defined]
    return 1 if interval == _LIGHTNINGS_LOG_INTERVAL else interval


class _NoProfiler(PassThroughProfiler):
    def profile(self, action_name: str) -> Any:
        return nullcontext()


def skip_idle_profiler(trainer: Trainer) -> None:
    """Lightning's default records nothing, but it is entered a hundred times a round, which a tiny round feels."""
    if type(trainer.profiler) is PassThroughProfiler:  # type: ignore[attr-defined]
        trainer.profiler = _NoProfiler()  # type: ignore[attr-defined]


def ranks_of(trainer: Trainer) -> Ranks:
    if trainer.world_size == 1:
        return Ranks()
    strategy = trainer.strategy

    def sum_over_ranks(tensor: Tensor) -> Tensor:
        return strategy.reduce(tensor.to(strategy.root_device), reduce_op="sum").to(tensor.device)

    return Ranks(trainer.global_rank, trainer.world_size, sum_over_ranks)


def site_of(trainer: Trainer, restored_bytes: int) -> Site:
    limits = [limit for limit in (trainer.max_epochs, trainer.max_steps) if limit is not None and limit > 0]
    hardware, precision = trainer.strategy.root_device, str(trainer.precision)
    return Site(min(limits, default=None), hardware, precision, ranks_of(trainer), trainer.num_devices, restored_bytes)


def lightnings_seed() -> int:
    """The seed that `seed_everything` was last given, or 0."""
    return int(os.environ.get("PL_GLOBAL_SEED", 0))


def prefer_deterministic_algorithms() -> None:
    """What Trainer(deterministic="warn") does: an operation with no deterministic form runs, and says so."""
    torch.use_deterministic_algorithms(True, warn_only=True)
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
