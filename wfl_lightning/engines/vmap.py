"""The engine that trains several devices in one vectorised call, for accelerators that one small batch leaves idle."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import default_collate

from wfl_lightning.data.rows import Batch
from wfl_lightning.engines.base import Engine
from wfl_lightning.engines.optimizer import Loss
from wfl_lightning.engines.trials import SAMPLES, agree
from wfl_lightning.learning.borrowed_model import BorrowedModel
from wfl_lightning.learning.conv_block import ConvBlock
from wfl_lightning.learning.local import LocalSGD
from wfl_lightning.learning.task import Task, Trained, TrainingJob
from wfl_lightning.state.vectors import ModelState, flatten, pieces
from wfl_lightning.support.errors import InputError, first_line
from wfl_lightning.support.torch_private import buffer_table, parameter_table, tensor_hooks


def _not_batchable(cause: str) -> InputError:
    return InputError(f"torch.vmap cannot run this network, so set model.batched to 0: {cause}")


class VmapEngine(Engine):
    """Equals the plain engine up to rounding, except that the dropout masks of a call's devices share one stream."""

    layout = "stacked"

    def train(self, jobs: Sequence[TrainingJob]) -> list[Trained]:
        groups: dict[tuple[int, int], list[int]] = defaultdict(list)
        for position, job in enumerate(jobs):
            # Without replacement, the size of a device decides those of its batches.
            samples = 0 if self.task.local.draws_with_replacement else len(self.task.devices[job.device])
            groups[job.steps, samples].append(position)
        results: dict[int, Trained] = {}
        for positions in groups.values():
            results.update(zip(positions, self._train_together([jobs[at] for at in positions]), strict=True))
        return [results[position] for position in range(len(jobs))]

    def _begin(self, jobs: Sequence[TrainingJob]) -> list[Tensor]:
        flat = self.model.flat
        self.load(jobs[0].start, training=True)
        for value in flat.parameters.values():
            value.grad = None  # a probe leaves its own, which `_finish` would take for this call's
        self._blocks = {name + "fused": layer for name, layer in flat.layers.items() if isinstance(layer, ConvBlock)}
        for block in self._blocks.values():
            block.fused = False  # its hand-written gradient has no batching rule
        self._parameters = self._stacked(flat.parameters, [job.start.weights for job in jobs])
        self._statistics = self._stacked(flat.statistics, [job.start.statistics for job in jobs])
        places = {value: index for index, value in enumerate((*flat.parameters.values(), *flat.statistics.values()))}
        tables = [table for layer in flat.layers.values() for table in (parameter_table(layer), buffer_table(layer))]
        self._slots = [
            (table, key, places[value]) for table in tables for key, value in table.items() if value in places
        ]
        return [value.requires_grad_() for value in self._parameters]

    def _stacked(self, tensors: dict[str, Tensor], vectors: list[Tensor]) -> list[Tensor]:
        rows = torch.stack(vectors).to(self.model.hardware)
        return [part.to(like.dtype, copy=True) for like, part in pieces(tensors.values(), rows)]

    def _backward(self, batches: Sequence[Batch]) -> Tensor:
        try:
            inputs, targets = default_collate(list(batches))
        except RuntimeError as error:
            raise _not_batchable(f"the devices' batches differ in shape ({first_line(error)})") from error
        for_each_device = torch.vmap(self._device_loss, randomness="different")
        losses: Tensor = for_each_device(self._parameters + self._statistics, inputs, targets)
        losses.sum().backward()
        return losses.detach()

    def _device_loss(self, tensors: list[Tensor], inputs: Any, targets: Any) -> Tensor:
        with _standing_in(self._slots, tensors):
            return self.model.forward((inputs, targets))[1]

    def _finish(self, jobs: Sequence[TrainingJob], losses: Sequence[Loss]) -> list[Trained]:
        if any(value.grad is not None for value in self.model.flat.parameters.values()):
            raise _not_batchable("something holds a parameter itself, not the layer that it belongs to")
        if changed := self.model.changes().keys() - self._blocks.keys():
            raise _not_batchable(f"a step changes '{min(changed)}', of which each device would need its own")

        def rows(tensors: list[Tensor]) -> Tensor:
            nothing = jobs[0].start.weights.new_empty(len(jobs), 0, device=self.model.hardware)
            return torch.cat([nothing, *(value.detach().reshape(len(jobs), -1) for value in tensors)], dim=1)

        results = zip(rows(self._parameters), rows(self._statistics), losses, strict=True)
        self._parameters, self._statistics = [], []
        return [Trained(ModelState(weights, statistics), loss, {}) for weights, statistics, loss in results]


@contextmanager
def _standing_in(slots: list[tuple[Any, str, int]], tensors: list[Tensor]) -> Iterator[None]:
    """Like torch.func.functional_call, but it covers the loss too, and layers that are reached in two ways."""
    originals = [table[key] for table, key, _ in slots]
    for table, key, index in slots:
        table[key] = tensors[index]
    try:
        yield
        if replaced := [key for table, key, index in slots if table[key] is not tensors[index]]:
            raise _not_batchable(f"a step replaces '{replaced[0]}' instead of changing it in place")
    finally:
        for (table, key, _), original in zip(slots, originals, strict=True):
            table[key] = original


def check_vmap(task: Task) -> None:
    """Refuse a task whose vectorised step does not do what a plain one does."""
    model = BorrowedModel(replace(task, local=LocalSGD(steps=1, batch_size=SAMPLES)))
    if any(any(tensor_hooks(value)) for value in model.flat.parameters.values()):
        raise _not_batchable("it would skip the hooks on the parameters")
    start = model.flat.read()
    job = TrainingJob(round_number=1, device=0, steps=1, learning_rate=1.0, start=start)
    with model.borrowed():
        try:
            together = VmapEngine(model).train([job, job])
        except InputError:
            raise
        except Exception as error:
            raise _not_batchable(first_line(error)) from error
        [alone] = Engine(model).train([job])
    if changed := min(alone.changes, default=None):
        raise _not_batchable(f"a step changes '{changed}', of which each device would need its own")
    first, second, plain = (flatten(result.state) - flatten(start) for result in (*together, alone))
    # Twins that differ have drawn at random, as dropout does, and no plain step can be compared with them.
    if agree(first, second, loosely=task.bfloat16) and not agree(first, plain, loosely=True):
        raise _not_batchable("a trial step differs from the plain one")
