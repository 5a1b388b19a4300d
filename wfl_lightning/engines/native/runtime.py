"""Calling a compiled graph on flat vectors."""

import ctypes
import math
import weakref
from array import array
from collections.abc import Sequence
from ctypes import c_double, c_int, c_int64, c_void_p
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wfl_lightning.engines.native.codegen import PlannedGraph
from wfl_lightning.engines.native.graph import Input, Mask, is_plain
from wfl_lightning.engines.native.losses import PlainLoss
from wfl_lightning.engines.native.masks import draw_mask
from wfl_lightning.state.vectors import ModelState
from wfl_lightning.support.compiler import load
from wfl_lightning.support.streams import Integers

_DONE, _DECLINED, _OUT_OF_MEMORY = range(3)
_SIGNATURES: dict[str, tuple[Any, list[Any]]] = {
    "wfl_create": (c_void_p, [c_void_p, c_void_p]),
    "wfl_destroy": (None, [c_void_p]),
    "wfl_forward": (c_int, [c_void_p, c_int, *[c_void_p] * 6]),
    "wfl_backward": (c_int, [c_void_p, c_void_p, c_int64]),
    "wfl_loss": (c_double, [c_void_p, c_int, c_int, c_void_p, c_void_p, c_void_p]),
    "wfl_train": (c_int, [c_void_p] * 3),
}


class Libraries(NamedTuple):
    """The common one takes the longest to compile, and serves every network."""

    common: Path
    own: Path


@cache
def _loaded(libraries: Libraries) -> tuple[ctypes.CDLL, Any]:
    """The C interface, and the function that makes the network's own stages."""
    return load(libraries.common, _SIGNATURES), load(libraries.own, {}).wfl_make_own_stage


def compiled_loss(libraries: Libraries, loss: PlainLoss, outputs: Tensor, targets: Tensor, slopes: Tensor) -> float:
    """Return the loss of targets that it `takes`, and write its gradient into `slopes`. NaN leaves it to PyTorch."""
    samples, targets = outputs.shape[0], loss.prepared(targets)
    addresses = outputs.data_ptr(), targets.data_ptr(), slopes.data_ptr()
    return float(_loaded(libraries)[0].wfl_loss(_doubles(loss.plan()), samples, outputs.numel() // samples, *addresses))


def _doubles(numbers: Sequence[float]) -> bytes:
    return array("d", numbers).tobytes()


class Devices(NamedTuple):
    """The contiguous arrays of some devices that train in one call, as cpp/training.h describes them."""

    steps: Integers
    batch_sizes: Integers
    samples: Integers
    inputs: Tensor
    targets: Tensor
    constants: Tensor
    received: NDArray[np.float32]
    models: NDArray[np.float32]
    statistics: NDArray[np.float32]
    losses: NDArray[np.float64]


class Compiled:
    """The C++ alone. It sees only addresses, so every size and type is checked here.

    Args:
        sizes: Those of the weights and the statistics that the graph was traced with.
    """

    def __init__(self, libraries: Libraries, planned: PlannedGraph, sizes: tuple[int, int]) -> None:
        self._libraries, self._planned, self._sizes = libraries, planned, sizes
        self._library, make_own_stage = _loaded(libraries)
        operations = [node.operation for node in planned.graph.nodes]
        assert isinstance(operations[0], Input)
        self._input_sides = operations[0].sides
        self.masks = [operation for operation in operations if isinstance(operation, Mask)]
        self._addresses = (c_void_p * (1 + len(self.masks)))()
        self._outputs = self._slopes = torch.empty(0)
        self._network = self._library.wfl_create(planned.plan.ctypes.data, make_own_stage)
        _check(_DONE if self._network else _OUT_OF_MEMORY)
        weakref.finalize(self, self._library.wfl_destroy, self._network)

    def takes_state(self, state: ModelState) -> bool:
        return all(
            is_plain(vector, torch.float32, (size,)) and vector.is_contiguous()
            for vector, size in zip(state, self._sizes, strict=True)
        )

    def takes_inputs(self, inputs: Any) -> bool:
        has_samples = type(inputs) is Tensor and inputs.numel() > 0
        return has_samples and is_plain(inputs, torch.float32, (*inputs.shape[:1], *self._input_sides))

    def forward(self, state: ModelState, constants: Tensor, inputs: Tensor, gradient: Tensor | None) -> Tensor | None:
        """Return the outputs for a state and inputs that it takes, or None to decline.

        To train, give a vector like the weights, which `backward` is to fill. The outputs then last only until the next
        call.
        """
        samples, graph = inputs.shape[0], self._planned.graph
        given = self._with_masks(inputs)
        self._addresses[:] = [tensor.data_ptr() for tensor in given]
        if gradient is None or self._slopes.shape[0] != samples:
            self._outputs = inputs.new_empty((samples, *graph.output_sides))
            self._slopes = inputs.new_empty(0) if gradient is None else torch.empty_like(self._outputs)
        self._gradient = gradient
        self._in_use = state, constants, given  # the backward pass reads them again
        outcome = self._library.wfl_forward(
            self._network,
            samples,
            state.weights.data_ptr(),
            state.statistics.data_ptr(),
            constants.data_ptr(),
            None if self._gradient is None else self._gradient.data_ptr(),
            self._addresses,
            self._outputs.data_ptr(),
        )
        return self._outputs if _check(outcome) else None

    def plain_loss(self, loss: PlainLoss, targets: Tensor) -> tuple[float, Tensor] | None:
        """Return the loss of the last outputs and its gradient there, or None to decline."""
        value = compiled_loss(self._libraries, loss, self._outputs, targets, self._slopes)
        return None if math.isnan(value) else (value, self._slopes)

    def backward(self, to_outputs: Tensor) -> Tensor | None:
        """Return the weights' gradient and update the statistics, or return None and leave them."""
        gradient, self._gradient = self._gradient, None
        assert gradient is not None and is_plain(to_outputs, torch.float32, self._outputs.shape)
        to_outputs = to_outputs.contiguous()
        outcome = self._library.wfl_backward(self._network, to_outputs.data_ptr(), self._sizes[0])
        return gradient if _check(outcome) else None

    def train(self, loss: PlainLoss, descent: Sequence[float], devices: Devices) -> None:
        """Take all the devices' steps. `descent` lists the rate, the momentum, the weight decay and FedProx's μ."""
        graph = self._planned.graph
        sizes = len(devices.steps), *self._sizes, math.prod(self._input_sides), math.prod(graph.output_sides)
        assert (devices.received.shape, devices.statistics.shape) == (sizes[:2], (sizes[0], sizes[2]))
        addresses = array("Q", [part.data_ptr() if isinstance(part, Tensor) else part.ctypes.data for part in devices])
        _check(self._library.wfl_train(self._network, _doubles([*sizes, *descent, *loss.plan()]), addresses.tobytes()))

    def in_its_order(self, inputs: Tensor) -> Tensor:
        """A view of the inputs with their axes in the order in which the C++ reads them."""
        return _channels_last(inputs) if self._planned.inputs_channels_last else inputs

    def _with_masks(self, inputs: Tensor) -> list[Tensor]:
        masks = [_channels_last(draw_mask(mask, inputs.shape[0])) for mask in self.masks]
        return [values.contiguous() for values in (self.in_its_order(inputs), *masks)]


def _channels_last(values: Tensor) -> Tensor:
    return values.movedim(1, -1) if values.ndim > 2 else values


def _check(outcome: int) -> bool:
    if outcome == _OUT_OF_MEMORY:
        raise MemoryError("The native engine ran out of memory. Lower model.local.batch_size or workers.")
    return outcome == _DONE
