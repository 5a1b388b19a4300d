"""Uplinks that withstand a minority of attackers. docs/privacy.md states each rule and what it assumes.

The median and the trimmed mean compare devices, and so need each one's packet. They count every packet once, whatever
its weight. Groups use AirComp in several time slots, so that an attacker spoils only one sum.
"""

import math
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from wfl_lightning.callbacks.uplinks.base import Aggregation
from wfl_lightning.callbacks.uplinks.digital import DigitalAggregation
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.outputs import Airtime
from wfl_lightning.rounds.record import Round
from wfl_lightning.wireless.arrays import Floats

_TOLERANCE = 1e-7
_MAX_ITERATIONS = 500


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
    model_copies = 5  # and a sorted copy of the packets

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


class GroupAggregation(Aggregation):
    """Random groups transmit in turn, and the server takes the geometric median of their means (Sifaou and Li, 2021).

    The result is the z, shape (d,), with the least Σ ‖z − m_g‖, where m_g is the noisy mean of group g.

    Args:
        send: Devices send their model or their update.
        groups: The slots in a round, unless fewer devices are selected. It withstands under half as many attackers.

    Example:
        >>> from wfl_lightning import Round, callbacks as cb
        >>> record = Round(1, torch.ones(4), sizes=[10, 10, 10], learning_rate=0.001, local_steps=5)
        >>> stages = [cb.WirelessChannel(0, 0), cb.ChannelInversion(), GroupAggregation(groups=3)]
        >>> cb.communicate(record, stages, lambda r: r.received + torch.tensor([[1], [2], [900]]))
        tensor([3., 3., 3., 3.])
    """

    label = "Groups"
    follows_bound = False
    is_defence = True

    groups = Setting[int]("aggregation.groups")

    def __init__(self, send: Literal["model", "update"] = "update", *, groups: int = 10) -> None:
        super().__init__(send)
        self.groups = groups

    def slots(self, record: Round) -> list[Floats]:
        """The weights ρ in each slot: those of its devices, and zero for the rest."""
        dealt = record.stream("groups").permutation(np.flatnonzero(record.weights))
        count, positions = min(self.groups, len(dealt)), np.arange(len(record.devices))
        return [record.weights * np.isin(positions, dealt[slot::count]) for slot in range(count)]

    def receive(self, record: Round) -> Tensor:
        model, means = record.global_model, []
        std = math.sqrt(record.uplink.noise_variance) / record.receive_scale
        for slot, weights in enumerate(self.slots(record)):
            heard = record.weighted_sum(weights * record.uplink.alignment.real, record.signal, model)
            heard += std * record.noise_like(heard, "uplink noise", slot)
            means.append(heard.numpy(force=True) * _gain(record, weights))
        # Each slot counts once, or an attacker could buy influence with a large weight.
        median = torch.from_numpy(geometric_median(np.array(means, dtype=np.float64))).to(heard)
        return model + median if record.sends_updates else median

    def airtime(self, record: Round) -> Airtime | None:
        at_once = super().airtime(record)  # each device still transmits once
        if at_once is None:
            return None
        return at_once._replace(channel_uses=len(self.slots(record)) * record.symbols)

    def added_noise(self, record: Round) -> float | None:
        """Estimate the noise as that of a mean of slots that are all like the middle one."""
        gains = [_gain(record, weights) / record.receive_scale for weights in self.slots(record)]
        return float(record.uplink.noise_variance * np.median(gains) ** 2 / len(gains)) if gains else None


def _gain(record: Round, weights: Floats) -> float:
    """What makes one slot's sum an estimate of the whole aggregate."""
    return float(record.weights.sum() / weights.sum())


def geometric_median(points: Floats) -> Floats:
    """The point with the least sum of distances to the rows, by Weiszfeld's iteration."""
    median = np.median(points, axis=0)  # a start that outliers do not move
    for _ in range(_MAX_ITERATIONS):
        offsets = points - median
        distances = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        inverse = np.divide(1, distances, out=np.zeros_like(distances), where=distances > 0)
        pull = inverse @ offsets
        # Rows that the estimate sits on hold it back, each with a force of 1 (Vardi and Zhang, 2000).
        strength, hold = np.linalg.norm(pull), np.count_nonzero(distances == 0)
        if strength <= hold + _TOLERANCE * len(points):
            break
        median = median + (1 - hold / strength) * pull / inverse.sum()
    return np.asarray(median)


def trimmed_mean(points: Floats, trim: int) -> Floats:
    """Each column's mean without its `trim` least and `trim` greatest values; its median if that would leave none."""
    trim = min(trim, (len(points) - 1) // 2)
    return np.asarray(np.sort(points, axis=0)[trim : len(points) - trim].mean(axis=0))
