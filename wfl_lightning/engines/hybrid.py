"""Native gradients for steps that also run the user's own code, such as an optimiser or a hook."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wfl_lightning.data.batches import Indices, Shard
from wfl_lightning.data.rows import Batch
from wfl_lightning.engines.base import Engine
from wfl_lightning.engines.native.engine import NativeEngine
from wfl_lightning.engines.optimizer import Loss
from wfl_lightning.learning.local import any_overrides
from wfl_lightning.learning.task import Trained, TrainingJob
from wfl_lightning.state.vectors import ModelState, views_like
from wfl_lightning.support.torch_private import module_hooks, tensor_hooks


class HybridEngine(Engine):
    """The PyTorch engine, with the forward and the backward pass taken by a native one.

    The network itself holds the device's model. So whatever reaches it, by any route, finds the present weights.
    """

    def __init__(self, native: NativeEngine) -> None:
        super().__init__(native.model)
        self._native = native
        parameters = self.model.flat.parameters.values()
        self._weights, self._gradient = native.rooms
        self._weight_views, self._gradient_views = (views_like(parameters, room) for room in native.rooms)

    def _begin(self, jobs: Sequence[TrainingJob]) -> list[Tensor]:
        [job] = jobs
        self._has_batch_hooks = any_overrides(job.hooks, "on_batch")
        self._is_watched = self._native.retracer.watch(job)
        parameters = super()._begin(jobs)
        self._native.retracer.notice_changes()
        self._native.hold(ModelState(self._weights, job.start.statistics))
        self._extras_may_differ = bool(job.hooks or job.extras) or self.model.has_users_optimizer or self._is_watched
        self._may_change = self._extras_may_differ or self.task.local.needs_torch_optimizer
        self._switches_as_traced = self._switches() if self._may_change else None
        return parameters

    def batches(self, shard: Shard, steps: list[Indices], rng: np.random.Generator) -> Iterator[Batch]:
        """The native engine's are quicker, but a hook must get them as it would on PyTorch."""
        draw = super().batches if self._has_batch_hooks else self._native.batches
        return draw(shard, steps, rng)

    def _loss(self, batch: Batch) -> Tensor:
        return super()._loss(batch if self._has_batch_hooks else self.model.laid_out(batch))

    def _is_as_compiled(self) -> bool:
        if not self._may_change:
            return True
        if self._switches() != self._switches_as_traced or (self._extras_may_differ and self.model.changes()):
            return False
        return not self._is_watched or self._native.retracer.is_as_compiled()

    def _switches(self) -> list[Any]:
        """What decides a pass besides the network's values: its modes, what is frozen, and its hooks."""
        flat = self.model.flat
        layers = [(layer.training, any(module_hooks(layer))) for layer in flat.layers.values()]
        return layers + [(value.requires_grad, any(tensor_hooks(value))) for value in flat.parameters.values()]

    def _backward(self, batches: Sequence[Batch]) -> Loss:
        if not self._is_as_compiled():
            return super()._backward(batches)
        parameters = self.model.flat.parameters.values()
        left_by_the_optimizer = [parameter.grad for parameter in parameters]
        loss, gradient = self._native_gradient(batches[0])
        parts = self._gradient_views if gradient is self._gradient else views_like(parameters, gradient)
        for parameter, part, earlier in zip(parameters, parts, left_by_the_optimizer, strict=True):
            parameter.grad = part if earlier is None else earlier.add_(part)
        return torch.scalar_tensor(loss, dtype=torch.float64)

    def _native_gradient(self, batch: Batch) -> tuple[float, Tensor]:
        """As `gradient`: at the weights that the network holds now, and with its statistics updated."""
        parameters, statistics = self.model.flat.parameters.values(), self.model.flat.statistics.values()
        statistic_views = views_like(statistics, self._native.statistics)
        with torch.no_grad():
            for view, value in zip((*self._weight_views, *statistic_views), (*parameters, *statistics), strict=True):
                view.copy_(value)
        notes = [(vars(parameter), dict(vars(parameter))) for parameter in parameters]
        # A hook or an optimiser may keep a gradient, which the next step must then leave alone.
        result = self._native.gradient(batch, None if self._may_change else self._gradient)
        for attributes, earlier in notes:  # a trace reloads the model, and so clears what an optimiser keeps there
            attributes.update(earlier)
        for view, value in zip(statistic_views, statistics, strict=True):
            value.detach().copy_(view)
        return result


def needs_the_network(engine: Engine, job: TrainingJob) -> bool:
    """Whether a job's steps run anything that may look for the device's model in the network itself."""
    return bool(job.hooks or job.extras) or engine.task.local.needs_torch_optimizer or engine.model.runs_users_code


def train_jobs(engine: Engine, jobs: Sequence[TrainingJob]) -> list[Trained]:
    """As `engine.train`. The native engine takes by itself only the jobs that need nothing but its flat vectors."""
    if not isinstance(engine, NativeEngine):
        return engine.train(jobs)
    hybrid = HybridEngine(engine) if any(needs_the_network(engine, job) for job in jobs) else engine
    return [(hybrid if needs_the_network(engine, job) else engine).train([job])[0] for job in jobs]
