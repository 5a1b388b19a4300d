"""Writing a graph as C++ types and a plan.

A stage's type holds what the compiler must know: the shapes of a convolution, or the kind of an activation. The plan
is a list of numbers that holds the rest: the wiring, sizes, places in the flat vectors and every setting. So changing a
setting, or the width of a dense layer, compiles nothing. Each stage's constructor reads its numbers in the order in
which they are listed here.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wfl_lightning.engines.native import graph
from wfl_lightning.engines.native.fuse import Block, fused
from wfl_lightning.engines.native.graph import Activation, Convolution, Graph, Node, Shape, Stored, Window

# These are no templates, so one library serves every network with them.
_COMMON_STAGES = ("Dense", "Gather", "Flatten", "Sum", "Product", "Softmax", "LogSumExp", "Logarithm", "Maximum")
_HEADERS = ("banded", "block", "convolutions", "dense", "elementwise", "rearranging", "winograd")
_VECTOR, _LARGEST_UNROLLED_WINDOW = 8, 4
_WINOGRAD_FILTERS = ((3, 3), (5, 5), (1, 3), (1, 5))
# With fewer channels, or fewer values under one row of a first layer's filter, transforms cost more than they save.
_WINOGRAD_CHANNELS, _BANDED_ROW = 4, 5
# A filter with more weights does not stay in the cache while one sample goes through.
_MOST_DIRECT_WEIGHTS = 65_536
_LARGE_FILTER, _FEWEST_PIXELS_FOR_A_LARGE_FILTER = 1_000_000, 128
# Unfolding copies each group's channels by themselves. With so few in a group, a copy loses as much time against
# PyTorch as the native engine gains on so many products elsewhere.
_NARROW_GROUP, _PRODUCTS_TO_PAY_FOR_A_COPY = 16, 320


class _Layout(NamedTuple):
    positions: NDArray[np.int64]
    """For each value in PyTorch's order, its position. -1 stands for a zero that is stored nowhere."""
    size: int
    """From one sample to the next."""

    def same_as(self, other: "_Layout") -> bool:
        return self.size == other.size and np.array_equal(self.positions, other.positions)

    def is_in_order(self) -> bool:
        return np.array_equal(self.positions, np.arange(len(self.positions)))

    def as_channels_last(self) -> tuple[int, int, int] | None:
        """The channels, the pixels and the pitch, if this is the layout of whole channels-last maps."""
        pitch = int(self.positions[1]) if len(self.positions) > 1 else 0
        if not 0 < pitch <= self.size:
            return None
        pixels = self.size // pitch
        channels = len(self.positions) // pixels
        is_that = channels <= pitch and self.same_as(_channels_last(Shape(channels, 1, pixels), pitch))
        return (channels, pixels, pitch) if is_that else None

    def table(self, values: NDArray[np.int64] | tuple[int, ...]) -> list[int]:
        """Lay out a number for each value, with -1 in the padding, after their count."""
        table = np.full(self.size, -1)
        table[self.positions] = values
        return [self.size, *table.tolist()]


def _padded_pitch(shape: Shape) -> int:
    """The channels, filled up to whole vectors."""
    return -(-shape.channels // _VECTOR) * _VECTOR


def _channels_last(shape: Shape, pitch: int | None = None) -> _Layout:
    """Return the layout with each pixel's channels side by side.

    `pitch` leads from one pixel to the next, and is the padded one unless it is given.
    """
    pitch = pitch or _padded_pitch(shape)
    positions = np.arange(shape.channels)[:, None] + pitch * np.arange(shape.pixels)
    return _Layout(positions.ravel(), pitch * shape.pixels)


def _in_order(shape: Shape) -> _Layout:
    """PyTorch's own."""
    return _Layout(np.arange(shape.size), shape.size)


class Method(NamedTuple):
    name: str
    """The C++ class."""
    pitch: int
    """That of the inputs."""
    settings: tuple[int, ...] = ()


def choose_method(convolution: Convolution, inputs: Shape, outputs: Shape, propagates: bool) -> Method:
    """`propagates` says that the inputs need a gradient. Otherwise they can do without padding."""
    padded = _padded_pitch(inputs)
    tight = padded if propagates else inputs.channels
    size, stride, _ = convolution.window
    unfolded = Method("Unfolded", tight, (convolution.groups, *convolution.dilation))
    if convolution.dilation != (1, 1):
        return unfolded
    if convolution.groups > 1:
        return Method("Depthwise", padded) if convolution.groups == inputs.channels == outputs.channels else unfolded
    if size in _WINOGRAD_FILTERS and stride == (1, 1) and outputs.columns >= 3 and outputs.rows >= min(size[0], 3):
        if inputs.channels >= (_WINOGRAD_CHANNELS if propagates else 8):
            return Method("Winograd", padded, (_tiles_in_a_group(inputs, outputs),))
        if not propagates and size[0] > 1 and inputs.channels * size[1] >= _BANDED_ROW:
            return Method("Banded", tight)
    return unfolded if convolution.weight.size > _MOST_DIRECT_WEIGHTS else Method("Direct", tight)


def why_torch_is_faster(graph: Graph, samples: int) -> str | None:
    """The reason, as a clause, if PyTorch is likely to be the faster on this graph."""
    narrow_copies = 0
    for node in graph.nodes:
        if not isinstance(convolution := node.operation, Convolution):
            continue
        source, taps = graph.nodes[node.inputs[0]], math.prod(convolution.window.size)
        method = choose_method(convolution, source.shape, node.shape, source.needs_gradient).name
        has_few_pixels = samples * node.shape.pixels < _FEWEST_PIXELS_FOR_A_LARGE_FILTER
        if method == "Winograd" and convolution.weight.size > _LARGE_FILTER and has_few_pixels:
            return f"PyTorch is faster on filters this large with batches of {samples}"  # each step transforms them
        if method == "Unfolded" and taps > 1 and source.shape.channels // convolution.groups <= _NARROW_GROUP:
            narrow_copies += node.shape.pixels * convolution.groups * taps
    if narrow_copies * _PRODUCTS_TO_PAY_FOR_A_COPY > graph.products():
        return "PyTorch is faster where narrow grouped or dilated convolutions do this much of the work"
    return None


def _tiles_in_a_group(inputs: Shape, outputs: Shape) -> int:
    """Few tiles stay in the cache, while many pay for reading large filters."""
    pairs = inputs.channels * outputs.channels
    return 16 if pairs <= 32 * 64 else 48 if pairs <= 128 * 64 else 144


class PlannedGraph(NamedTuple):
    graph: Graph
    plan: NDArray[np.float64]
    inputs_channels_last: bool
    """Otherwise the C++ takes them in PyTorch's order. Masks always come channels-last."""


class _Stage(NamedTuple):
    kind: str
    wiring: list[int]
    numbers: Sequence[float]


class _Value(NamedTuple):
    """What a node gives. Reshaping and rearranging change only its layout, until a stage needs another."""

    buffer: int
    layout: _Layout
    needs_gradient: bool


def common_source() -> str:
    """That of the library which every network needs: the C interface and the common stages."""
    return '#include "exports.h"\n' + _stage_maker("wfl_make_common_stage", _COMMON_STAGES, 0)


def write_source(graphs: Sequence[Graph]) -> tuple[str, list[PlannedGraph]]:
    """Return the source of a library with all the graphs' other stages, and a plan for each graph."""
    writers = [_Writer(each) for each in graphs]
    own = sorted({stage.kind for writer in writers for stage in writer.stages}.difference(_COMMON_STAGES))
    planned = [
        PlannedGraph(each, writer.plan([*_COMMON_STAGES, *own]), writer.inputs_channels_last)
        for each, writer in zip(graphs, writers, strict=True)
    ]
    return _stage_maker("wfl_make_own_stage", own, len(_COMMON_STAGES)), planned


def _stage_maker(name: str, kinds: Sequence[str], first_number: int) -> str:
    lines = [
        *(f'#include "{header}.h"' for header in _HEADERS),
        "namespace wfl {",
        f'extern "C" EXPORTED Stage* {name}(int kind, Plan& plan) {{',
        *(f"  if (kind == {number}) return new {kind}(plan);" for number, kind in enumerate(kinds, first_number)),
        "  return nullptr;",
        "}}\n",
    ]
    return "\n".join(lines)


class _Writer:
    def __init__(self, plain: Graph) -> None:
        whole = fused(plain)
        self._nodes, live = whole.nodes, whole.live()
        self.stages: list[_Stage] = []
        readers = [self._nodes[number] for number in live if 0 in self._nodes[number].inputs]
        self.inputs_channels_last = self._nodes[0].shape.pixels > 1 and any(node.shape.pixels > 1 for node in readers)
        given = [number for number, node in enumerate(self._nodes) if not node.inputs]
        self._inputs = len(given)
        self._values: dict[int, _Value] = {}
        for buffer, number in enumerate(given):
            shape = self._nodes[number].shape
            is_flat = number == 0 and not self.inputs_channels_last
            layout = _in_order(shape) if is_flat else _channels_last(shape, shape.channels)
            self._values[number] = _Value(buffer, layout, False)
        for number in live:
            if number not in self._values:
                self._values[number] = self._write(self._nodes[number])
        outputs, layout = self._values[whole.output], _in_order(self._nodes[whole.output].shape)
        is_from_the_last_stage = self.stages and outputs.buffer == self._inputs + len(self.stages) - 1
        if not (is_from_the_last_stage and outputs.layout.same_as(layout)):
            self._gather(outputs, layout)

    def plan(self, kinds: list[str]) -> NDArray[np.float64]:
        numbers: list[float] = [self._inputs, self._inputs + len(self.stages)]
        for stage in self.stages:
            numbers += [*stage.wiring, kinds.index(stage.kind), *stage.numbers]
        return np.array(numbers, np.float64)

    def _write(self, node: Node) -> _Value:
        operation, source, padded = node.operation, self._values[node.inputs[0]], _channels_last(node.shape)

        def stage(kind: str, layout: _Layout, sources: list[_Value], *numbers: float) -> _Value:
            return self._add(kind, layout, node.needs_gradient, sources, numbers)

        match operation:
            case graph.Reshape():
                return source
            case graph.Rearrange(origins):
                positions = np.append(source.layout.positions, -1)[list(origins)]
                return source._replace(layout=_Layout(positions, source.layout.size))
            case graph.Dense(weight, bias, row_for_each_output):
                if not source.layout.is_in_order():
                    source = self._gather(source, _in_order(Shape(len(source.layout.positions))))
                sizes = len(source.layout.positions), source.layout.size, node.shape.channels, padded.size
                return stage("Dense", padded, [source], *sizes, row_for_each_output, *_places(weight, bias))
            case Block():
                kind, sources, numbers = self._block(node, operation)
                return stage(kind, padded, sources, *numbers)
            case Activation():
                if source.layout.positions.min() < 0:
                    source = self._gather(source, padded)
                kind = f"Pointwise<Function::{operation.function}>"
                return stage(kind, source.layout, [source], source.layout.size, *_settings(operation))
            case graph.Sum():
                return stage("Sum", padded, list(map(self._padded, node.inputs)), padded.size)
            case graph.Product():
                sources = list(map(self._padded, node.inputs))
                return stage("Product", padded, sources, padded.size, sources[1].layout.size)
            case graph.WithStored(how, tensor, entries):
                layout = padded if node.needs_gradient else _channels_last(node.shape, node.shape.channels)
                numbers = [*_places(tensor), tensor.size, *layout.table(entries)]
                return stage(f"WithStored<Way::{how}>", layout, [self._laid_out(source, layout)], *numbers)
            case graph.Softmax(logarithmic):
                source = self._padded(node.inputs[0])
                return stage("Softmax", padded, [source], node.shape.channels, padded.size, logarithmic)
            case graph.LogSumExp():
                source = self._padded(node.inputs[0])
                features, pitches = len(source.layout.positions), (source.layout.size, padded.size)
                return stage("LogSumExp", padded, [source], features, *pitches)
            case graph.Logarithm():
                layout = _in_order(node.shape)  # with no padding, which may hold zeros
                return stage("Logarithm", layout, [self._laid_out(source, layout)], layout.size)
            case graph.Maximum(windows, shares_ties):
                source = self._padded(node.inputs[0])
                return stage("Maximum", padded, [source], *self._windows(node, windows), shares_ties)
            case graph.AveragePool(windows):
                kind = _template("AveragePool", _side_of_small_squares(windows))
                return stage(kind, padded, [self._padded(node.inputs[0])], *self._windows(node, windows))
        raise AssertionError(f"{operation} has no stage")

    def _block(self, node: Node, block: Block) -> tuple[str, list[_Value], list[float]]:
        first, convolution = self._nodes[node.inputs[0]], block.convolution
        if convolution is None:
            pitch, convolver = _padded_pitch(first.shape), _template("Identity", _maps(first.shape))
        else:
            method = choose_method(convolution, first.shape, block.convolved, first.needs_gradient)
            shapes = _maps(first.shape, method.pitch), _maps(block.convolved), _window(convolution.window)
            pitch, convolver = method.pitch, _template(method.name, *shapes, *method.settings)
        sources = [self._laid_out(self._values[node.inputs[0]], _channels_last(first.shape, pitch))]
        sources += map(self._padded, node.inputs[1:])
        numbers = _places(convolution.weight, convolution.bias) if convolution else _places(None, None)
        match block.norm:
            case graph.BatchNorm(weight, bias, mean, variance, of_batch, momentum, epsilon):
                numbers += [*_places(weight, bias, mean, variance), of_batch, momentum, epsilon]
            case graph.GroupNorm(weight, bias, groups, epsilon):
                numbers += [*_places(weight, bias), groups, epsilon]
        norm = type(block.norm).__name__ if block.norm else "BiasOnly"
        pool = _window(block.pool.window) if block.pool else "NoPool"
        activation = block.activation or Activation("identity")
        switches = (str(switch).lower() for switch in (len(sources) > 1, first.needs_gradient))
        parts = convolver, norm, pool, _maps(node.shape), f"Function::{activation.function}", *switches
        return _template("Block", *parts), sources, numbers + _settings(activation)

    def _windows(self, node: Node, windows: graph.Windows) -> list[float]:
        source, pitch, table = self._nodes[node.inputs[0]].shape, _padded_pitch(node.shape), np.ravel(windows).tolist()
        return [source.pixels * pitch, source.columns * pitch, pitch, len(table), *table]

    def _padded(self, number: int) -> _Value:
        return self._laid_out(self._values[number], _channels_last(self._nodes[number].shape))

    def _laid_out(self, value: _Value, layout: _Layout) -> _Value:
        return value if value.layout.same_as(layout) else self._gather(value, layout)

    def _gather(self, value: _Value, layout: _Layout) -> _Value:
        count, *sources = layout.table(value.layout.positions)
        if sizes := _Layout(np.array(sources), value.layout.size).as_channels_last():
            return self._add("Flatten", layout, value.needs_gradient, [value], sizes)
        return self._add("Gather", layout, value.needs_gradient, [value], [value.layout.size, count, *sources])

    def _add(
        self, kind: str, layout: _Layout, needs_gradient: bool, sources: list[_Value], numbers: Sequence[float]
    ) -> _Value:
        other = sources[1].buffer if len(sources) > 1 else -1
        self.stages.append(_Stage(kind, [layout.size, needs_gradient, sources[0].buffer, other], numbers))
        return _Value(self._inputs + len(self.stages) - 1, layout, needs_gradient)


def _places(*tensors: Stored | None) -> list[float]:
    return [number for tensor in tensors for number in (tensor[:2] if tensor else (0, 0))]


def _side_of_small_squares(windows: graph.Windows) -> int:
    """The side that all windows have, or 0."""
    sides = {side for top, bottom, left, right, _ in windows for side in (bottom - top, right - left)}
    return sides.pop() if len(sides) == 1 and max(sides) <= _LARGEST_UNROLLED_WINDOW else 0


def _settings(activation: Activation) -> list[float]:
    return [activation.a, activation.b, activation.c]


def _maps(shape: Shape, pitch: int | None = None) -> str:
    return _template("Maps", *shape, pitch or _padded_pitch(shape))


def _window(window: Window) -> str:
    return _template("Window", *window.size, *window.stride, *window.padding)


def _template(name: str, *arguments: int | str) -> str:
    return f"{name}<{', '.join(map(str, arguments))}>"
