"""Running the network as it stands, with no engine: in trials, and in `trainer.test`, `validate` and `predict`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from wfl_lightning.data.rows import Batch
from wfl_lightning.evaluation.loss import prediction
from wfl_lightning.evaluation.predictions import Prediction, SampleAxes, count_samples
from wfl_lightning.learning.contract import CallConvention
from wfl_lightning.learning.losses import buffers_placed
from wfl_lightning.learning.task import Task


@contextmanager
def evaluating(task: Task) -> Iterator[None]:
    """Put the network and the loss in eval mode for a while, on one hardware and in one precision."""
    owners = nn.ModuleList(part for part in (task.network, task.loss) if isinstance(part, nn.Module))
    training = [layer for layer in owners.modules() if getattr(layer, "training", False)]
    first = next(value for value in task.network.parameters() if value.is_floating_point())
    try:
        for layer in training:
            layer.training = False
        with (
            torch.no_grad(),
            torch.autocast(first.device.type, torch.bfloat16, task.bfloat16),
            buffers_placed(task.loss, task.network, first.device, first.dtype),
        ):
            yield
    finally:
        for layer in training:
            layer.training = True


def predict(task: Task, batch: Batch, samples: int | SampleAxes) -> Prediction:
    """Run the network and the loss on a batch. `samples` is its size, or else the axes that show its size."""
    inputs, targets = _placed(task, task.calling, batch)
    outputs = task.calling.for_loss(task.calling.outputs(task.network, inputs))
    size = samples if isinstance(samples, int) else count_samples(outputs, targets, samples)
    return prediction(task.loss, outputs, targets, size)


def whole_outputs(task: Task, calling: CallConvention, batch: Batch) -> Any:
    """All that the network returns, whatever part of it the loss takes."""
    return calling.outputs(task.network, _placed(task, calling, batch)[0])


def _placed(task: Task, calling: CallConvention, batch: Batch) -> Batch:
    """The batch on the network's hardware, in the types and the memory layout that any network takes."""
    first = next(value for value in task.network.parameters() if value.is_floating_point())
    inputs, targets = calling.placed(batch, first.device, first.dtype)
    if isinstance(inputs, Tensor) and inputs.layout == torch.strided:
        inputs = inputs.clone(memory_format=torch.contiguous_format)
    return inputs, targets
