"""When a fit scores the global model, and the hooks of Lightning's validation that go with it."""

import math
from dataclasses import replace

import numpy as np
from lightning import Trainer
from lightning.pytorch.callbacks import ProgressBar, WeightAveraging

from wfl_lightning.data.batches import Shard
from wfl_lightning.learning.task import Task
from wfl_lightning.runs.folder import SCORED_ROUNDS
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.lightning_private import callbacks_of, waits_for_validation
from wfl_lightning.trainer.flags import evaluation_interval
from wfl_lightning.trainer.stock_callbacks import reads_test_scores


def evaluates_in(number: int, rounds: int | None, every: int, trainer: Trainer) -> bool:
    if interval := evaluation_interval(trainer):
        return number % interval == 0
    return number == 1 or number % every == 0 or number > (rounds or math.inf) - SCORED_ROUNDS


def needs_every_score(trainer: Trainer) -> bool:
    """Whether a callback reads the scores in each round. It must never judge one round by another's."""
    return any(reads_test_scores(callback) or waits_for_validation(callback) for callback in callbacks_of(trainer))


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


def call_validation_hooks(trainer: Trainer, *hooks: str, skipped: tuple[type, ...] = ()) -> None:
    """Call the hooks in which callbacks swap averaged weights in, stop, or save. Evaluation is a fit's validation."""
    for hook in hooks:
        for callback in callbacks_of(trainer):
            # With a validation loader, Lightning's own loop has called the hooks. Progress bars need that loop.
            wanted = isinstance(callback, WeightAveraging) or not trainer.enable_validation
            if wanted and not isinstance(callback, (ProgressBar, *skipped)):
                getattr(callback, hook)(trainer, trainer.lightning_module)
