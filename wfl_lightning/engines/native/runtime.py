"""Calling a compiled graph on flat vectors."""

import ctypes
import math
import weakref
from ctypes import c_double, c_int, c_int64, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from wfl_lightning.engines.native.codegen import Program
from wfl_lightning.engines.native.graph import Input, Mask
from wfl_lightning.engines.native.masks import draw_mask
from wfl_lightning.state.vectors import ModelState

_DONE, _DECLINED, _OUT_OF_MEMORY = range(3)
_SIGNATURES: dict[str, tuple[Any, list[Any]]] = {
    "wfl_create": (c_void_p, [c_void_p]),
    "wfl_destroy": (None, [c_void_p]),
    "wfl_forward": (c_int, [c_void_p, c_int, *[c_void_p] * 6]),
    "wfl_backward": (c_int, [c_void_p, c_void_p, c_int64]),
    "wfl_loss": (c_double, [c_int, c_int, c_int, c_void_p, c_void_p, c_void_p]),
}


@cache
def _loaded(path: Path) -> ctypes.CDLL:
    library = ctypes.CDLL(str(path))
    for name, (result, arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library


class Compiled:
    """The C++ alone. It sees only addresses, so every size and type is checked here.

    Args:
        sizes: Those of the weights and the statistics that the program was traced with.
    """

    def __init__(self, library: Path, program: Program, sizes: tuple[int, int]) -> None:
        self._library, self._program, self._sizes = _loaded(library), program, sizes
        operations = [node.operation for node in program.graph.nodes]
        assert isinstance(operations[0], Input)
        self._input_sides = operations[0].sides
        self.masks = [operation for operation in operations if isinstance(operation, Mask)]
        self._addresses = (c_void_p * (1 + len(self.masks)))()
        self._outputs = self._slopes = torch.empty(0)
        self._network = self._library.wfl_create(program.plan.ctypes.data)
        _check(_DONE if self._network else _OUT_OF_MEMORY)
        weakref.finalize(self, self._library.wfl_destroy, self._network)

    def takes_state(self, state: ModelState) -> bool:
        return all(
            _is(vector, torch.float32, (size,)) and vector.is_contiguous()
            for vector, size in zip(state, self._sizes, strict=True)
        )

    def takes_inputs(self, inputs: Any) -> bool:
        has_samples = type(inputs) is Tensor and inputs.numel() > 0
        return has_samples and _is(inputs, torch.float32, (*inputs.shape[:1], *self._input_sides))

    def forward(self, state: ModelState, inputs: Tensor, gradient: Tensor | None) -> Tensor | None:
        """Return the outputs for a state and inputs that it takes, or None to decline.

        To train, give a vector like the weights, which `backward` is to fill. The outputs then last only until the next
        call.
        """
        samples, graph = inputs.shape[0], self._program.graph
        given = self._with_masks(inputs)
        self._addresses[:] = [tensor.data_ptr() for tensor in given]
        if gradient is None or self._slopes.shape[0] != samples:
            self._outputs = inputs.new_empty((samples, *graph.output_sides))
            self._slopes = inputs.new_empty(0) if gradient is None else torch.empty_like(self._outputs)
        self._gradient = gradient
        self._in_use = state, given  # the backward pass reads them again
        outcome = self._library.wfl_forward(
            self._network,
            samples,
            state.weights.data_ptr(),
            state.statistics.data_ptr(),
            graph.constants.data_ptr(),
            None if self._gradient is None else self._gradient.data_ptr(),
            self._addresses,
            self._outputs.data_ptr(),
        )
        return self._outputs if _check(outcome) else None

    def plain_loss(self, targets: Any, takes_logits: bool) -> tuple[float, Tensor] | None:
        """The mean cross-entropy of the last outputs, and its gradient there. None unless each target is a class."""
        samples, classes = self._outputs.shape
        if not _is(targets, torch.int64, (samples,)):
            return None
        slopes, targets = self._slopes, targets.contiguous()
        addresses = self._outputs.data_ptr(), targets.data_ptr(), slopes.data_ptr()
        loss = self._library.wfl_loss(takes_logits, samples, classes, *addresses)
        return None if math.isnan(loss) else (loss, slopes)

    def backward(self, to_outputs: Tensor) -> Tensor | None:
        """Return the weights' gradient and update the statistics, or return None and leave them."""
        gradient, self._gradient = self._gradient, None
        assert gradient is not None and _is(to_outputs, torch.float32, self._outputs.shape)
        to_outputs = to_outputs.contiguous()
        outcome = self._library.wfl_backward(self._network, to_outputs.data_ptr(), self._sizes[0])
        return gradient if _check(outcome) else None

    def _with_masks(self, inputs: Tensor) -> list[Tensor]:
        """The graph's inputs, laid out as the C++ takes them."""
        first = _channels_last(inputs) if self._program.inputs_channels_last else inputs.contiguous()
        return [first, *(_channels_last(draw_mask(mask, inputs.shape[0])) for mask in self.masks)]


def _channels_last(values: Tensor) -> Tensor:
    return (values.movedim(1, -1) if values.ndim > 2 else values).contiguous()


def _check(outcome: int) -> bool:
    if outcome == _OUT_OF_MEMORY:
        raise MemoryError("The native engine ran out of memory. Lower model.local.batch_size or workers.")
    return outcome == _DONE


def _is(value: Any, dtype: torch.dtype, shape: tuple[int, ...]) -> bool:
    plain = type(value) is Tensor and value.is_cpu and value.layout == torch.strided
    return plain and value.dtype == dtype and value.shape == shape
