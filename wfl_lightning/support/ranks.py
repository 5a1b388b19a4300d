"""How the processes of a distributed run share a round's devices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

Value = TypeVar("Value")


@dataclass(frozen=True)
class Ranks:
    """The processes of a run, and how they combine their results.

    Every rank must make the same calls to `sum`, `gather` and `exchange`, in the same order.
    """

    rank: int = 0
    count: int = 1
    sum: Callable[[torch.Tensor], torch.Tensor] = lambda tensor: tensor

    def share(self, items: int) -> NDArray[np.int64]:
        """The positions, out of `items`, that this rank looks after."""
        return np.arange(self.rank, items, self.count)

    def gather(self, own_values: ArrayLike, items: int) -> NDArray[np.float64]:
        """Join each rank's values for its share into one array of `items` values."""
        values = np.zeros(items)
        values[self.rank :: self.count] = own_values
        return values if self.count == 1 else self.sum(torch.from_numpy(values)).numpy()

    def exchange(self, own: Value) -> list[Value]:
        """Return every rank's object, in the order of the ranks."""
        everyones: list[Any] = [own] * self.count
        if self.count > 1:
            torch.distributed.all_gather_object(everyones, own)
        return everyones
