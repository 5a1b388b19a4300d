"""The user's own network and loss, borrowed to play one device after another.

A copy would not do: closures, hooks and globals would go on referring to the original.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from wfl_lightning.data.batches import Indices, Shard
from wfl_lightning.data.rows import Batch
from wfl_lightning.learning.losses import buffers_placed, scalar_loss
from wfl_lightning.learning.task import Task
from wfl_lightning.state.change_detection import has_users_code, reachable
from wfl_lightning.state.extras import Extras, Snapshot, put
from wfl_lightning.state.sharing import Sharing
from wfl_lightning.state.vectors import FlatView, ModelState, fill, flatten, resting_parameters
from wfl_lightning.support.streams import own_generators, seeded_globals
from wfl_lightning.support.torch_private import is_inside_vmap


class BorrowedModel:
    """Loads one device's model after another into a task's network and loss. Use it only while it is `borrowed`."""

    def __init__(self, task: Task) -> None:
        self.task, self.network, self.loss = task, task.network, task.loss
        self.flat = FlatView(task.network, task.loss)
        self.sharing = Sharing(self.flat, task.personal, task.frozen_layers())
        first = next(iter(self.flat.parameters.values()))
        self.hardware, self.dtype = first.device, first.dtype
        within_reach = reachable([task.network, task.loss])
        behind_the_optimizer = reachable([task.local.optimizer])
        self._generators = own_generators(within_reach + behind_the_optimizer)
        self._consulted = resting_parameters(within_reach) - set(self.flat.parameters.values())
        behind_the_data = reachable(task.data_sources(), are_data=True)
        self._data_generators = own_generators(behind_the_data)
        self.between_passes = behind_the_optimizer + behind_the_data
        """What the optimiser and the data refer to."""
        self.runs_users_code = has_users_code(reachable([task.loss]) + behind_the_data)
        """Whether the loss or the data run code of the user's, which may read the network."""
        self.has_users_optimizer = has_users_code(behind_the_optimizer)
        self._is_borrowed = False

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Take the user's objects, and afterwards put back their values, modes, gradients and memory layout."""
        if self._is_borrowed:
            yield
            return
        layers, state = self.flat.layers.values(), self.flat.read()
        modes = [layer.training for layer in layers]
        gradients = [(value, value.grad) for value in self.flat.parameters.values()]
        relaid = self.network.parameters() if self.task.channels_last else ()
        filters = [(value, value.data) for value in relaid if value.ndim == 4]
        self._resting = [*_resting_layers(self.network, list(layers)), *self.task.frozen_layers()]
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            buffers_placed(self.loss, self.network, self.hardware, self.dtype),
        ):
            self._snapshot, self._is_borrowed = Snapshot(self.flat), True
            try:
                for value, _ in gradients:
                    value.grad = None
                for value in self._consulted:
                    value.requires_grad = False
                for value, data in filters:
                    value.data = data.clone().to(memory_format=torch.channels_last)
                yield
            finally:
                self._is_borrowed = False
                for value, data in filters:
                    value.data = data
                for value in self._consulted:
                    value.requires_grad = True
                self._snapshot.restore()
                del self._snapshot
                self.flat.write(state)
                for layer, mode in zip(layers, modes, strict=True):
                    layer.training = mode
                for value, gradient in gradients:
                    value.grad = gradient

    def load(self, state: ModelState, training: bool, extras: Extras | None = None) -> None:
        """Set the model and its mode. Extras that are not given are those that the model was borrowed with.

        If a statistic has changed its shape, the vector cannot hold it. `extras` then has all the statistics by name.
        """
        self._snapshot.restore()  # or one device's counters would reach the next
        if not (extras and extras.keys() >= set(self.flat.statistic_names)):
            fill(self.flat.statistics.values(), state.statistics)
        if extras:
            put(self.flat.layers, extras)
        fill(self.flat.parameters.values(), state.weights)  # last, since an extra may share a parameter's memory
        self.set_mode(training)

    def set_mode(self, training: bool) -> None:
        if isinstance(self.loss, nn.Module):
            self.loss.train(training)
        self.network.train(training)
        for layer in self._resting:
            layer.training = False

    def changes(self) -> Extras:
        """The extras that differ from those that the model was borrowed with."""
        return self._snapshot.changes()

    def read(self, start: ModelState) -> tuple[ModelState, Extras]:
        """The model as it is now, which was loaded from `start`."""
        changes = self.changes()
        if not changes.keys() & set(self.flat.statistic_names):
            return self.flat.read(), changes
        # A statistic has changed its shape, and the vector has no room for it. So all go by name.
        changes |= {name: value.detach().clone() for name, value in self.flat.statistics.items()}
        return ModelState(flatten(self.flat.parameters.values()).detach(), start.statistics), changes

    def seeded(self, rng: np.random.Generator) -> AbstractContextManager[None]:
        return seeded_globals(rng, self.hardware, self._generators)

    def batch_in_any_layout(self, shard: Shard, positions: Indices, rng: np.random.Generator) -> Batch:
        """Some of a shard's samples, on the network's hardware and in the types that it takes."""
        with seeded_globals(rng, own=self._data_generators) if self._data_generators else nullcontext():
            return self.task.calling.placed(shard.batch(positions, rng), self.hardware, self.dtype)

    def laid_out(self, batch: Batch) -> Batch:
        """The batch with its images in the network's memory layout."""
        inputs, targets = batch
        if isinstance(inputs, Tensor) and inputs.ndim == 4:
            # The images in memory are channels-last, which a network that calls `view` cannot take.
            layout = torch.channels_last if self.task.channels_last else torch.contiguous_format
            inputs = inputs.clone(memory_format=layout)
        return inputs, targets

    def batch(self, shard: Shard, positions: Indices, rng: np.random.Generator) -> Batch:
        return self.laid_out(self.batch_in_any_layout(shard, positions, rng))

    def autocast(self) -> torch.autocast:
        # Cached casts of the weights would outlive the step that changes them.
        return torch.autocast(self.hardware.type, torch.bfloat16, self.task.bfloat16, cache_enabled=False)

    def outputs(self, inputs: Any) -> Any:
        """The network's outputs, as the loss takes them."""
        return self.task.calling.for_loss(self.task.calling.outputs(self.network, inputs))

    def forward(self, batch: Batch) -> tuple[Any, Tensor]:
        """Return the outputs and the loss."""
        with self.autocast():
            outputs = self.outputs(batch[0])
            return outputs, self.loss_of(outputs, batch[1])

    def loss_of(self, outputs: Any, targets: Any) -> Tensor:
        is_bce = isinstance(self.loss, nn.BCELoss) or self.loss is functional.binary_cross_entropy
        if is_bce and isinstance(outputs, Tensor) and (not outputs.is_cpu or is_inside_vmap(outputs)):
            # BCE refuses NaN, which would be fatal on a GPU or under vmap. The second term makes the loss NaN instead.
            return scalar_loss(self.loss, outputs.nan_to_num(), targets) + (0 * outputs).sum()
        return scalar_loss(self.loss, outputs, targets)


def _resting_layers(network: nn.Module, layers: list[nn.Module]) -> list[nn.Module]:
    """The layers to keep in eval mode. If the whole network is in it, as after loading, only its frozen parts count."""
    resting = {layer for layer in layers if not layer.training}
    own = set(network.modules())
    if own <= resting:
        frozen = [layer for layer in own if {value.requires_grad for value in layer.parameters()} == {False}]
        resting -= own - {inner for layer in frozen for inner in layer.modules()}
    return list(resting)
