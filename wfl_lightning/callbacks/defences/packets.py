"""Defences that compare devices, and so need each one's packet. They count every packet once, whatever its weight."""

import math
from typing import Any, Literal

import torch
from torch import Tensor

from wfl_lightning.callbacks.uplinks.digital import DigitalAggregation
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.wireless.robust import trimmed_mean


class MedianAggregation(DigitalAggregation):
    """Takes each parameter's median over the packets that arrive (Yin et al., 2018).

    From n packets of shape (d,), entry i of the update is median_k Δ_ki.

    Args:
        send: Always updates.
        levels: The quantiser's s. With few, most entries of a packet are zero, and so is their median.
        bucket: The entries that share a norm, or None for all.

    Example:
        >>> packets = torch.tensor([[1.0], [2.0], [4.0], [9.0], [900.0]])  # shape (n, d)
        >>> MedianAggregation().combine(packets, weights=torch.ones(5) / 5)
        tensor([4.])
    """

    label = "Median"
    is_defence = True

    def __init__(
        self, send: Literal["model", "update"] = "update", *, levels: int = 15, bucket: int | None = 64
    ) -> None:
        super().__init__(send, levels=levels, bucket=bucket)

    def _trimmed_of(self, packets: int) -> int:
        return packets

    def combine(self, packets: Tensor, weights: Tensor) -> Tensor:
        return torch.from_numpy(trimmed_mean(packets.numpy(force=True), self._trimmed_of(len(packets)))).to(packets)


class TrimmedMeanAggregation(MedianAggregation):
    """Takes each parameter's mean over the packets that arrive, without the extremes (Yin et al., 2018).

    From n packets of shape (d,), entry i of the update is the mean of the Δ_ki but the ⌈trim × n⌉ least and greatest.

    Args:
        trim: The share of the packets to leave out at each end, rounded up.

    Example:
        >>> packets = torch.tensor([[1.0], [2.0], [4.0], [9.0], [900.0]])  # shape (n, d)
        >>> TrimmedMeanAggregation(trim=0.2).combine(packets, weights=torch.ones(5) / 5)
        tensor([5.])
    """

    label = "Trimmed mean"

    trim = Setting[float]("aggregation.trim")

    def __init__(self, *, trim: float = 0.2, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.trim = trim

    def _trimmed_of(self, packets: int) -> int:
        return math.ceil(round(self.trim * packets, 9))  # 0.28 × 25 is a hair over 7
