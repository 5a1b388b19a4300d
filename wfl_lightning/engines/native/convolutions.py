"""Choosing how a convolution is computed. The choice follows from shapes alone, so every run makes the same."""

import math
from typing import NamedTuple

from wfl_lightning.engines.native.graph import Convolution, Graph, Shape
from wfl_lightning.engines.native.layout import padded_pitch

_WINOGRAD_FILTERS = ((3, 3), (5, 5), (1, 3), (1, 5))
# With fewer channels, or fewer values under one row of a first layer's filter, transforms cost more than they save.
_WINOGRAD_CHANNELS, _BANDED_ROW = 4, 5
# A filter with more weights does not stay in the cache while one sample goes through.
_MOST_DIRECT_WEIGHTS = 65_536
_LARGE_FILTER, _FEWEST_PIXELS_FOR_A_LARGE_FILTER = 1_000_000, 128
# Unfolding copies each group's channels by themselves. With so few in a group, a copy loses as much time against
# PyTorch as the native engine gains on so many products elsewhere.
_NARROW_GROUP, _PRODUCTS_TO_PAY_FOR_A_COPY = 16, 320


class Method(NamedTuple):
    name: str
    """The C++ class, whose header is named like it."""
    pitch: int
    """That of the inputs."""
    settings: tuple[int, ...] = ()


def choose_method(convolution: Convolution, inputs: Shape, outputs: Shape, propagates: bool) -> Method:
    """`propagates` says that the inputs need a gradient. Otherwise they can do without padding."""
    padded = padded_pitch(inputs)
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
