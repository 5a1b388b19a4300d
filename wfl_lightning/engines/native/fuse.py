"""Joining neighbouring operations into blocks, which take a sample through all of them while it is in the cache."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

from wfl_lightning.engines.native.graph import (
    Activation,
    BatchNorm,
    Convolution,
    Graph,
    GroupNorm,
    Mask,
    MaxPool,
    Node,
    Operation,
    Product,
    Shape,
    Sum,
)

_RELU = Activation("relu")


@dataclass(frozen=True)
class Block(Operation):
    """Several operations fused into one.

    Its parts run in this order. A second input is added after the norm, and such a block has no pooling.
    """

    convolved: Shape
    """The shape before the pooling."""
    convolution: Convolution | None = None
    norm: BatchNorm | GroupNorm | None = None
    pool: MaxPool | None = None
    activation: Activation | None = None


def fused(graph: Graph) -> Graph:
    """A graph that gives the same outputs and gradients, with every convolution, norm and max pooling in a `Block`."""
    nodes, live = list(graph.nodes), graph.live()
    readers: dict[int, list[int]] = defaultdict(list)
    for number in live:
        for source in nodes[number].inputs:
            readers[source].append(number)
    only_reader = {number: found[0] for number, found in readers.items() if len(found) == 1}
    for number in live:
        _move_forward(nodes, number, only_reader)
    absorbed: set[int] = set()
    for number in live:
        starts_a_block = isinstance(nodes[number].operation, Convolution | BatchNorm | GroupNorm | MaxPool)
        if starts_a_block and number not in absorbed:
            absorbed |= _make_block(nodes, number, only_reader, absorbed)
    return replace(graph, nodes=tuple(nodes))


def _move_forward(nodes: list[Node], number: int, only_reader: dict[int, int]) -> None:
    """Let a pooling or a ReLU change places with what it commutes with, so that it reaches the block before it."""
    while len(nodes[number].inputs) == 1 and only_reader.get(earlier := nodes[number].inputs[0]) == number:
        first, second = nodes[earlier], nodes[number]
        if not _commute(nodes, first, second.operation):
            return
        nodes[earlier] = Node.after(nodes, second.operation, first.inputs[:1], second.shape)
        nodes[number] = Node.after(nodes, first.operation, (earlier, *first.inputs[1:]), second.shape)
        number = earlier


def _commute(nodes: list[Node], first: Node, second: Operation) -> bool:
    if isinstance(first.operation, Activation):
        return isinstance(second, MaxPool) and _never_falls(first.operation)
    if isinstance(first.operation, Product):  # dropout's factors are not negative
        factors = nodes[first.inputs[1]]
        by_channel = isinstance(second, MaxPool) and factors.shape.pixels == 1 and first.shape.pixels > 1
        return isinstance(factors.operation, Mask) and (by_channel or second == _RELU)
    return False


def _never_falls(activation: Activation) -> bool:
    """Whether the activation never falls, and has no slope wherever it is flat.

    It then does not matter which of the values on a flat part wins a pooling.
    """
    if activation.function == "leaky_relu":
        return activation.a > 0
    if activation.function == "clamp":
        return activation.c == 0
    if activation.function == "elu":
        return min(activation.a, activation.b, activation.c) > 0
    return activation.function in ("relu", "tanh", "sigmoid")


def _make_block(nodes: list[Node], first: int, only_reader: dict[int, int], absorbed: set[int]) -> set[int]:
    """Put the block in the place of its last node, where all its inputs are ready. Return the nodes that it took."""
    taken: list[int] = []

    def take(*kinds: type[Operation]) -> Any:
        number = only_reader.get(taken[-1]) if taken else first
        if number is None or number in absorbed or not isinstance(operation := nodes[number].operation, kinds):
            return None
        taken.append(number)
        return operation

    inputs = nodes[first].inputs
    convolution, norm = take(Convolution), take(BatchNorm, GroupNorm)
    convolved = nodes[taken[-1] if taken else inputs[0]].shape
    pool = take(MaxPool)
    if pool is None and take(Sum):
        inputs += tuple(source for source in nodes[taken[-1]].inputs if source != taken[-2])
    block = Block(convolved, convolution, norm, pool, take(Activation))
    nodes[taken[-1]] = Node.after(nodes, block, inputs, nodes[taken[-1]].shape)
    return set(taken)
