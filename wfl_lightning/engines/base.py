"""The engine that runs the user's own network in PyTorch, with the one loop of local training."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np
import torch
from torch import Tensor

from wfl_lightning.data.batches import Indices, Shard
from wfl_lightning.data.rows import Batch
from wfl_lightning.engines.optimizer import Layout, LocalOptimizer, Loss
from wfl_lightning.learning.borrowed_model import BorrowedModel
from wfl_lightning.learning.task import Trained, TrainingJob
from wfl_lightning.state.extras import Extras
from wfl_lightning.state.trees import tensors_in
from wfl_lightning.state.vectors import ModelState, dense_gradient, flatten, is_finite
from wfl_lightning.support.errors import blamed_on
from wfl_lightning.support.streams import stream


class Engine:
    """Computes a model's gradients and outputs, one device after another. Use it only while the model is `borrowed`.

    The other engines keep its local loop, and replace `_begin`, `_backward` and `_finish`.
    """

    layout: ClassVar[Layout] = "parameters"
    """How the tensors that `_begin` returns hold the weights."""
    trains_at_once = False
    """Whether one native call usually trains all of this task's devices."""

    def __init__(self, model: BorrowedModel) -> None:
        self.model, self.task = model, model.task

    def load(self, state: ModelState, training: bool, extras: Extras | None = None) -> None:
        """Set the model that `gradient` and `predict` use."""
        self.model.load(state, training, extras)

    def gradient(self, batch: Batch) -> tuple[float, Tensor]:
        """Return the batch's loss and its gradient, shape (d,). Needs a model loaded for training."""
        parameters = self.model.flat.parameters.values()
        for value in parameters:
            value.grad = None
        loss = self._loss(batch)
        loss.backward()  # torch.autograd.grad cannot pass through reentrant checkpointing
        return loss.item(), flatten(map(dense_gradient, parameters))

    @torch.no_grad()
    def predict(self, batch: Batch) -> Any:
        """Return the network's outputs, as the loss takes them. Needs a model loaded for evaluation."""
        with self.model.autocast():
            return self.model.outputs(batch[0])

    def batch(self, shard: Shard, positions: Indices, rng: np.random.Generator) -> Batch:
        """Some of a shard's samples, in the types and the memory layout that this engine takes."""
        return self.model.batch(shard, positions, rng)

    def batches(self, shard: Shard, steps: list[Indices], rng: np.random.Generator) -> Iterator[Batch]:
        return (self.batch(shard, positions, rng) for positions in steps)

    def train(self, jobs: Sequence[TrainingJob]) -> list[Trained]:
        """Return a result for each job, in their order."""
        return [result for job in jobs for result in self._train_together([job])]

    def _train_together(self, jobs: Sequence[TrainingJob]) -> list[Trained]:
        """The local loop, for one job or for several whose batches are alike."""
        first = jobs[0]
        with blamed_on([job.device for job in jobs], first.round_number):
            tensors, losses = self._begin(jobs), []
            with self._seeded(first):
                optimizer = LocalOptimizer(tensors, self.layout, self.model, jobs)
                for batches in zip(*map(self._training_batches, jobs), strict=True):
                    losses.append(optimizer.step(partial(self._backward, batches)))
            results = self._finish(jobs, _mean_over_steps(losses))
        return [result._replace(optimizer_state=optimizer.state_of(row)) for row, result in enumerate(results)]

    def _training_batches(self, job: TrainingJob) -> Iterator[Batch]:
        shard = self.task.devices[job.device]
        rng = stream(self.task.seed, "batches", job.round_number, job.device)
        for batch in self.batches(shard, self.task.local.batches(len(shard), rng, job.steps), rng):
            for hook in job.hooks:
                batch = hook.on_batch(*batch)
            yield batch

    def _seeded(self, job: TrainingJob) -> AbstractContextManager[None]:
        """Seed what the network, the hooks and the optimiser draw from."""
        return self.model.seeded(stream(self.task.seed, "network", job.round_number, job.device))

    def _begin(self, jobs: Sequence[TrainingJob]) -> list[Tensor]:
        """Load the jobs' models, and return the tensors that the optimiser is to step."""
        self.load(jobs[0].start, True, jobs[0].extras)
        return list(self.model.flat.parameters.values())

    def _backward(self, batches: Sequence[Batch]) -> Loss:
        """Take one batch for each job. Set the `grad` of the tensors that `_begin` gave, and return the losses."""
        loss = self._loss(batches[0])
        loss.backward()
        return loss.detach()

    def _finish(self, jobs: Sequence[TrainingJob], losses: Sequence[Loss]) -> list[Trained]:
        """Read the trained models."""
        state, changes = self.model.read(jobs[0].start)
        return [Trained(state, losses[0], changes)]

    def _loss(self, batch: Batch) -> Tensor:
        """Some code refuses NaN, as BCE and torch's distributions do. That must end one device's round, not the run."""
        outputs = None
        try:
            with self.model.autocast():
                outputs = self.model.outputs(batch[0])
                return self.model.loss_of(outputs, batch[1])
        except (RuntimeError, ValueError, AssertionError):
            parameters = list(self.model.flat.parameters.values())
            has_nan = any(part.isnan().any() for part in tensors_in(outputs))
            if not has_nan and is_finite(*(parameter.detach() for parameter in parameters)):
                raise
            return math.nan * flatten(parameters).sum()


def _mean_over_steps(steps: list[Loss]) -> Sequence[Loss]:
    """One for each job. Leaves out a batch whose targets are all ignored, which has a loss of 0/0 and no gradient."""
    if isinstance(steps[0], float):
        numbers = [float(loss) for loss in steps if not math.isnan(loss)]
        return [sum(numbers) / len(numbers) if numbers else math.nan]
    losses = torch.stack(cast(list[Tensor], steps))
    if not losses.is_cpu:
        return list(losses.nanmean(0).flatten())
    mean = losses.mean(0).flatten()
    means = mean.tolist()
    return torch.where(mean.isnan(), losses.nanmean(0), mean).tolist() if any(map(math.isnan, means)) else means
