"""The engine that runs the user's own network in PyTorch, one device after another."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from wfl_lightning.data.rows import Batch
from wfl_lightning.engines.base import Engine
from wfl_lightning.engines.optimizer import Layout
from wfl_lightning.learning.task import Trained, TrainingJob
from wfl_lightning.state.extras import Extras
from wfl_lightning.state.trees import tensors_in
from wfl_lightning.state.vectors import ModelState, flatten, is_finite


class EagerEngine(Engine):
    layout: ClassVar[Layout] = "parameters"

    def load(self, state: ModelState, training: bool, extras: Extras | None = None) -> None:
        self.model.load(state, training, extras)

    def gradient(self, batch: Batch) -> tuple[float, Tensor]:
        parameters = self.model.flat.parameters.values()
        for value in parameters:
            value.grad = None
        loss = self._loss(batch)
        loss.backward()  # torch.autograd.grad cannot pass through reentrant checkpointing
        parts = (torch.zeros_like(value) if value.grad is None else value.grad.to_dense() for value in parameters)
        return loss.item(), flatten(parts)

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

    @torch.no_grad()
    def predict(self, batch: Batch) -> Any:
        with self.model.autocast():
            return self.model.outputs(batch[0])

    def _begin(self, jobs: Sequence[TrainingJob]) -> list[Tensor]:
        self.load(jobs[0].start, True, jobs[0].extras)
        return list(self.model.flat.parameters.values())

    def _backward(self, batches: Sequence[Batch]) -> Tensor:
        loss = self._loss(batches[0])
        loss.backward()
        return loss.detach()

    def _finish(self, jobs: Sequence[TrainingJob], losses: list[float]) -> list[Trained]:
        state, changes = self.model.read(jobs[0].start)
        return [Trained(state, losses[0], changes)]
