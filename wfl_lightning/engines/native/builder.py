"""Keeping track of what each tensor of a forward pass stands for, while its graph grows."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from wfl_lightning.engines.native.graph import Declined, Graph, Input, Node, Operation, Reshape, Shape, Space, Stored
from wfl_lightning.state.vectors import FlatView


class Computed(NamedTuple):
    """Values that depend on the samples, or are drawn for them."""

    node: int


class FlatPart(NamedTuple):
    """A parameter or a statistic, or a view of one."""

    space: Space
    start: int
    layout: Tensor
    """Holds no values. Its strides and its offset are those of the view within the flat vector's part."""


@dataclass
class Constant:
    fresh: bool
    """Whether this forward pass made it."""


class Signs(NamedTuple):
    """A node's comparison with zero. It is no node itself, and only a ReLU may come of it."""

    node: int
    holds: tuple[bool, bool, bool]
    """Below zero, at zero and above."""


class Stale(NamedTuple):
    """The graph does not know its values, so only its shape may be used."""

    reason: str = "it reads a pooling's winners, or a tensor after changing another view of it in place"


Meaning = Computed | FlatPart | Constant | Signs | Stale


def shape_of(sides: Sequence[int]) -> Shape:
    """From the sides of one sample."""
    if len(sides) < 2:
        return Shape(math.prod(sides))
    return Shape(sides[0], math.prod(sides[1:-1]), sides[-1])


class GraphBuilder:
    def __init__(self, flat: FlatView, inputs: Tensor, clamp_slopes: dict[str, float]) -> None:
        self.samples, self.clamp_slopes = len(inputs), clamp_slopes
        self.nodes: list[Node] = []
        # Each tensor is held, so that no other can take its id or its memory.
        self._meanings: dict[int, tuple[Tensor, Meaning]] = {}
        self._sharing: dict[int, list[Tensor]] = defaultdict(list)
        self._constants: list[Tensor] = []
        for space, tensors in ((Space.WEIGHTS, flat.parameters), (Space.STATISTICS, flat.statistics)):
            start = 0
            for tensor in tensors.values():
                self.note(tensor, FlatPart(space, start, torch.empty(tensor.shape, device="meta")))
                start += tensor.numel()
        sides = tuple(inputs.shape[1:])
        self.note(inputs, Computed(self.add(Input(sides), shape=shape_of(sides))))

    def meaning(self, tensor: Tensor) -> Meaning:
        meaning = self._meanings[id(tensor)][1] if id(tensor) in self._meanings else Constant(fresh=False)
        if isinstance(meaning, Stale):
            raise Declined(meaning.reason)
        return meaning

    def knows(self, tensor: Tensor) -> bool:
        return id(tensor) in self._meanings

    def note(self, tensor: Tensor, meaning: Meaning) -> None:
        self._meanings[id(tensor)] = tensor, meaning
        self._sharing[tensor.untyped_storage().data_ptr()].append(tensor)

    def note_alias(self, tensor: Tensor, original: Tensor) -> None:
        self.note(tensor, self._meanings.get(id(original), (original, Constant(fresh=False)))[1])

    def overwritten(self, tensor: Tensor) -> None:
        for other in self._sharing.pop(tensor.untyped_storage().data_ptr(), []):
            self._meanings[id(other)] = other, Stale()

    def is_stale(self, tensor: Tensor) -> bool:
        return id(tensor) in self._meanings and isinstance(self._meanings[id(tensor)][1], Stale)

    def is_computed(self, value: Any) -> bool:
        return isinstance(value, Tensor) and isinstance(self.meaning(value), Computed)

    def holds_signs(self, value: Any) -> bool:
        return isinstance(value, Tensor) and isinstance(self.meaning(value), Signs)

    def is_constant(self, value: Any) -> bool:
        return isinstance(value, Tensor) and isinstance(self.meaning(value), Constant) and not value.requires_grad

    def is_zero(self, value: Any) -> bool:
        return self.is_constant(value) and not value.any()

    def node(self, tensor: Tensor) -> int:
        meaning = self.meaning(tensor)
        if not isinstance(meaning, Computed):
            raise Declined("it applies a layer to a tensor that does not come from the samples")
        return meaning.node

    def add(self, operation: Operation, *inputs: int, shape: Shape | None = None) -> int:
        """Return the new node's number. Its shape is that of its first input, unless one is given."""
        self.nodes.append(Node.after(self.nodes, operation, inputs, shape or self.nodes[inputs[0]].shape))
        return len(self.nodes) - 1

    def reshaped(self, node: int, shape: Shape) -> int:
        return node if self.nodes[node].shape == shape else self.add(Reshape(), node, shape=shape)

    def can_store_transposed(self, matrix: Tensor) -> bool:
        meaning = self.meaning(matrix)
        return not isinstance(meaning, FlatPart) or meaning.layout.t().is_contiguous()

    def stored(self, tensor: Tensor, transposed: bool = False) -> Stored:
        """Where its values lie, or those of its transpose."""
        meaning = self.meaning(tensor)
        if isinstance(meaning, Computed):
            raise Declined("a layer's weights depend on the samples")
        if isinstance(meaning, FlatPart):
            layout = meaning.layout.t() if transposed else meaning.layout
            if not layout.is_contiguous():
                raise Declined("a layer takes its weights in another order than they are stored in")
            return Stored(meaning.space, meaning.start + int(layout.storage_offset()), layout.numel())
        if tensor.requires_grad:
            raise Declined("it uses a parameter that is not its own")
        start = sum(map(len, self._constants))
        self._constants.append((tensor.t() if transposed else tensor).to(torch.float32, copy=True).reshape(-1))
        return Stored(Space.CONSTANTS, start, tensor.numel())

    def optional(self, tensor: Tensor | None) -> Stored | None:
        return None if tensor is None else self.stored(tensor)

    def graph(self, outputs: Tensor) -> Graph:
        if not self.is_computed(outputs):
            raise Declined("its outputs do not come from the samples")
        constants = torch.cat([torch.empty(0, dtype=torch.float32), *self._constants]).detach()
        return Graph(tuple(self.nodes), self.node(outputs), tuple(outputs.shape[1:]), constants)


Rule = Callable[..., int]
"""Gets the builder, the operator's result and then its arguments. Returns the node that stands for the result."""


def sample_shape(tensor: Tensor) -> Shape:
    return shape_of(tensor.shape[1:])
