"""Running the network and the loss on a batch that is to be scored, and joining such batches."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from wfl_lightning.data.batches import Indices
from wfl_lightning.data.rows import Batch
from wfl_lightning.learning.contract import CallConvention
from wfl_lightning.learning.losses import Loss, buffers_placed, cross_entropy, scalar_loss
from wfl_lightning.learning.task import Task
from wfl_lightning.rounds.matrices import read_numbers
from wfl_lightning.state.trees import tensors_in
from wfl_lightning.support.ranks import Ranks
from wfl_lightning.support.torch_private import tree_leaves

_DIVISIONS = (Tensor.__truediv__, Tensor.div, torch.div)


SampleAxes = Sequence[int | None]
"""For each tensor in the outputs and then the targets, the axis that counts samples, if it has one."""


class Prediction(NamedTuple):
    outputs: Any
    targets: Any
    samples: int
    loss: float
    terms: float
    """The targets that the loss counts, times their class weights."""

    @property
    def pair(self) -> tuple[Any, Any]:
        return self.outputs, self.targets

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in tensors_in(self.pair))


PredictAt = Callable[[Indices], Prediction]
"""Scores the samples at some positions as one batch."""


def moved(tree: Any, hardware: torch.device | str) -> Any:
    return apply_to_collection(tree, Tensor, Tensor.to, hardware, allow_frozen=True)


def _count_samples(outputs: Any, targets: Any, axes: SampleAxes) -> int:
    """The size of a batch that someone else has made."""
    tensors = tensors_in((outputs, targets))
    sizes = [tensor.shape[axis] for tensor, axis in zip(tensors, axes, strict=False) if axis is not None]
    return sizes[-1] if sizes else next((len(tensor) for tensor in reversed(tensors) if tensor.ndim), 1)


def joined(batches: Sequence[Prediction], axes: SampleAxes) -> tuple[Any, Any] | None:
    """The outputs and the targets of all the batches as one pair, or None if their shapes or types forbid that."""
    first = batches[0].pair
    if None in axes or not all(isinstance(leaf, Tensor | dict | None) for leaf in tree_leaves(first)):
        return None
    try:
        columns = zip(*(tensors_in(batch.pair) for batch in batches), strict=True)
        tensors = iter([torch.cat(column, axis or 0) for column, axis in zip(columns, axes, strict=True)])
    except (RuntimeError, ValueError):  # batches that are padded to different lengths
        return None
    whole: tuple[Any, Any] = apply_to_collection(first, Tensor, lambda _: next(tensors))
    return whole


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
    """Run the network as it stands, with no engine. `samples` is the batch's size, or the axes that show it."""
    inputs, targets = _placed(task, task.calling, batch)
    outputs = task.calling.for_loss(task.calling.outputs(task.network, inputs))
    size = samples if isinstance(samples, int) else _count_samples(outputs, targets, samples)
    return with_losses_read([prediction(task.loss, outputs, targets, size)])[0]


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


class Call(NamedTuple):
    function: Any
    arguments: Sequence[Any]
    options: dict[str, Any]
    result: Any


class Watch(TorchFunctionMode):
    """Collects in `notes` what a function makes of each call of torch, other than None. A failed call has no result."""

    def __init__(self, note: Callable[[Call], Any]) -> None:
        super().__init__()
        self._note = note
        self.notes: list[Any] = []

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        result, options = None, options or {}
        try:
            result = function(*arguments, **options)
            return result
        finally:
            if (note := self._note(Call(function, arguments, options, result))) is not None:
                self.notes.append(note)


class _Denominator(TorchFunctionMode):
    """Notes what a loss divides by: in its first mean of a cross-entropy, however deep, or else in its last step."""

    _of_cross_entropy: float | None = None
    _quotient: tuple[Tensor, Tensor] | None = None

    def of(self, loss: Tensor) -> float | None:
        if self._of_cross_entropy is None and self._quotient is not None and self._quotient[0] is loss:
            return abs(float(self._quotient[1]))
        return self._of_cross_entropy

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        options = options or {}
        result = function(*arguments, **options)
        is_mean = function in (functional.cross_entropy, functional.nll_loss) and options["reduction"] == "mean"
        if is_mean and self._of_cross_entropy is None and not arguments[1].is_floating_point():
            kept = arguments[1][arguments[1] != options["ignore_index"]].long()
            weight = options["weight"]
            self._of_cross_entropy = len(kept) if weight is None else float(weight[kept].sum())
        if function in _DIVISIONS and len(arguments) == 2 and isinstance(arguments[1], Tensor):  # a mean under a mask
            self._quotient = result, arguments[1]
        return result


def prediction(loss: Loss, outputs: Any, targets: Any, samples: int) -> Prediction:
    """Call the loss on one batch, and note what it counts. An accelerator's numbers may await `with_losses_read`."""
    value: Any
    terms: Any
    if loss is cross_entropy:
        value, terms = loss(outputs, targets), (targets >= 0).sum()
        if value.is_cpu:
            value, terms = float(value), float(terms)
    else:
        with _Denominator() as denominator:
            result = scalar_loss(loss, outputs, targets)
        counted, divisor = targets.numel() if isinstance(targets, Tensor) else samples, denominator.of(result)
        value, terms = float(result), counted if divisor is None else divisor
    outputs = apply_to_collection(outputs, Tensor, _at_least_float32, allow_frozen=True)
    return Prediction(outputs, targets, samples, value, terms)


def with_losses_read(batches: Sequence[Prediction]) -> list[Prediction]:
    """Make each `loss` and `terms` a float. The host waits for an accelerator only once."""
    numbers = iter(read_numbers([number for batch in batches for number in (batch.loss, batch.terms)]))
    return [batch._replace(loss=next(numbers), terms=next(numbers)) for batch in batches]


def _at_least_float32(output: Tensor) -> Tensor:
    return output.float() if output.dtype == torch.bfloat16 else output


def own_batches(samples: int, size: int, ranks: Ranks) -> list[Indices]:
    """The positions in each of this rank's batches. The last batch also takes the samples that are left over.

    Neither the devices' batch size nor the free memory has a part in the cut.

    Example:
        >>> [batch.tolist() for batch in own_batches(7, 2, Ranks())]
        [[0, 1], [2, 3], [4, 5, 6]]
    """
    size = max(min(size, samples // ranks.count), 1)  # Lightning wants a batch for each rank
    batches = np.split(np.arange(samples), range(size, samples - size + 1, size))
    return [batches[index] for index in np.array_split(np.arange(len(batches)), ranks.count)[ranks.rank]]
