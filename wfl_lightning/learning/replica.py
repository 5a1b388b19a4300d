"""The one working copy of the network in which a process trains every device that it is given."""

import copy
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from wfl_lightning.data.batches import Batch, Indices, Shard
from wfl_lightning.learning.flat import FlatView, ModelState
from wfl_lightning.learning.hooks import LocalHook, hooked_batch
from wfl_lightning.learning.local import Descent, LocalSGD
from wfl_lightning.learning.native.kernel import Build, Kernel
from wfl_lightning.support.streams import seeded_globals, stream

Loss = Callable[[Any, Any], Tensor]


@dataclass
class Task:
    """What stays the same for a whole fit."""

    network: nn.Module
    loss: Loss
    local: LocalSGD
    seed: int
    devices: list[Shard] = field(default_factory=list)
    test: Shard | None = None
    bfloat16: bool = False
    channels_last: bool = False
    native: Build | None = None


class TrainingJob(NamedTuple):
    round_number: int
    learning_rate: float
    device: int
    start: ModelState
    hooks: tuple[LocalHook, ...] = ()


class Trained(NamedTuple):
    state: ModelState
    loss: float


class Replica:
    def __init__(self, task: Task) -> None:
        self.task = task
        self.network = copy.deepcopy(task.network)
        if task.channels_last:
            self.network.to(memory_format=torch.channels_last)
        self.flat = FlatView(self.network)
        first = next(iter(self.flat.parameters.values()))
        self.hardware, self._dtype = first.device, first.dtype
        self.loss = task.loss
        if isinstance(self.loss, nn.Module):
            self.loss = copy.deepcopy(self.loss).to(self.hardware, self._dtype)
        self.kernel = Kernel(task.native, self.network, self.loss) if task.native else None
        self._constants = {
            name: buffer.clone()
            for name, buffer in self.network.named_buffers()
            if name not in self.flat.statistic_names
        }

    def load(self, state: ModelState, training: bool) -> None:
        self.flat.write(state)
        for name, value in self._constants.items():  # or one device's counters would reach the next
            owner, _, attribute = name.rpartition(".")
            setattr(self.network.get_submodule(owner), attribute, value.clone())
        self.network.train(training)

    def batch(self, shard: Shard, positions: Indices, rng: np.random.Generator) -> Batch:
        inputs, targets = apply_to_collection(shard.batch(positions, rng), Tensor, self._place)
        if isinstance(inputs, Tensor) and inputs.ndim == 4 and not self.kernel:
            # The images in memory are channels-last, which a network that calls `view` cannot take.
            layout = torch.channels_last if self.task.channels_last else torch.contiguous_format
            inputs = inputs.clone(memory_format=layout)
        if isinstance(targets, Tensor) and not targets.is_floating_point():
            targets = targets.long()
        return inputs, targets

    def _place(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.hardware, self._dtype if tensor.is_floating_point() else None)

    def training_batches(self, job: TrainingJob) -> Iterator[Batch]:
        shard, local = self.task.devices[job.device], self.task.local
        rng = stream(self.task.seed, "batches", job.round_number, job.device)
        for positions in local.batches(len(shard), rng):
            yield hooked_batch(job.hooks, self.batch(shard, positions, rng))

    def autocast(self) -> torch.autocast:
        # Cached casts of the weights would outlive the step that changes them.
        return torch.autocast(self.hardware.type, torch.bfloat16, self.task.bfloat16, cache_enabled=False)

    def forward(self, batch: Batch) -> tuple[Any, Tensor]:
        """Return the outputs and the loss."""
        with self.autocast():
            outputs = self.network(batch[0])
            return outputs, self.loss(outputs, batch[1])


def train_in_turn(replica: Replica, jobs: list[TrainingJob]) -> list[Trained]:
    if replica.kernel:
        return [_train_natively(replica, replica.kernel, job) for job in jobs]
    results = []
    for job in jobs:
        replica.load(job.start, training=True)
        descent = Descent(replica.flat.parameters.values(), replica.task.local, job.learning_rate, [job.hooks])
        losses = []
        with seeded_globals(stream(replica.task.seed, "network", job.round_number, job.device), replica.hardware):
            for batch in replica.training_batches(job):
                _, loss = replica.forward(batch)
                descent.step(loss)
                losses.append(loss.detach())
        results.append(Trained(replica.flat.read(), float(torch.stack(losses).mean())))
    return results


def _train_natively(replica: Replica, kernel: Kernel, job: TrainingJob) -> Trained:
    state = ModelState(job.start.weights.clone(), job.start.statistics.clone())
    descent = Descent([state.weights], replica.task.local, job.learning_rate, [job.hooks])
    losses = []
    rng = stream(replica.task.seed, "network", job.round_number, job.device)
    with seeded_globals(rng) if job.hooks else nullcontext():
        for batch in replica.training_batches(job):
            loss, state.weights.grad = kernel.gradient(state, batch)
            descent.follow_gradients()
            losses.append(loss)
    state.weights.grad = None
    return Trained(state, sum(losses) / len(losses))
