"""Where the values of one sample lie in memory."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wfl_lightning.engines.native.graph import Shape

_VECTOR = 8


class SampleLayout(NamedTuple):
    positions: NDArray[np.int64]
    """For each value in PyTorch's order, its position. -1 stands for a zero that is stored nowhere."""
    size: int
    """From one sample to the next."""

    def same_as(self, other: "SampleLayout") -> bool:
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
        is_that = channels <= pitch and self.same_as(channels_last(Shape(channels, 1, pixels), pitch))
        return (channels, pixels, pitch) if is_that else None

    def table(self, values: NDArray[np.int64] | tuple[int, ...]) -> list[int]:
        """Lay out a number for each value, with -1 in the padding, after their count."""
        table = np.full(self.size, -1)
        table[self.positions] = values
        return [self.size, *table.tolist()]


def padded_pitch(shape: Shape) -> int:
    """The channels, filled up to whole vectors."""
    return -(-shape.channels // _VECTOR) * _VECTOR


def channels_last(shape: Shape, pitch: int | None = None) -> SampleLayout:
    """Return the layout with each pixel's channels side by side.

    `pitch` leads from one pixel to the next, and is the padded one unless it is given.
    """
    pitch = pitch or padded_pitch(shape)
    positions = np.arange(shape.channels)[:, None] + pitch * np.arange(shape.pixels)
    return SampleLayout(positions.ravel(), pitch * shape.pixels)


def in_order(shape: Shape) -> SampleLayout:
    """PyTorch's own."""
    return SampleLayout(np.arange(shape.size), shape.size)
