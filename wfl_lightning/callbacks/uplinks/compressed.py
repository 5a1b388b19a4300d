"""Uplinks over OFDM that send less than a whole update: its signs, or a few of its coordinates."""

import math
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wfl_lightning.callbacks.receiver_noise import complex_noise_power
from wfl_lightning.callbacks.uplinks.ofdm import (
    UNSENT,
    LinearAggregation,
    SubcarrierAggregation,
    by_parameter,
    subcarriers_of,
)
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.device_state import DeviceState
from wfl_lightning.rounds.matrices import read_numbers
from wfl_lightning.rounds.record import Round
from wfl_lightning.state.vectors import widened
from wfl_lightning.wireless.uplinks import heard_shares


def _times_i(pairs: Tensor) -> Tensor:
    """Multiply by the imaginary unit, where neighbouring entries are a symbol's real and imaginary parts."""
    turned = torch.zeros_like(pairs)
    turned[1::2], turned[:-1:2] = pairs[:-1:2], -pairs[1::2]
    return turned


class OneBitAggregation(SubcarrierAggregation):
    """Devices send the signs of their updates over OFDM, two in each 4-QAM symbol, after Zhu et al. (2021).

    Each parameter moves by one step in the direction of Σ ρ_k sign(Δ_k)/√2 plus noise of variance σ_u²/ζ².

    Args:
        send: Always updates.
        step_factor: Each parameter moves by this times the median, over the devices, of an update's mean magnitude.
        cutoff: γ₀. A device leaves empty the subcarriers whose gain is below this multiple of its mean gain.

    Example:
        >>> from wfl_lightning import Round, callbacks as cb
        >>> channel = cb.OFDMChannel(downlink_noise_std=0, uplink_noise_std=0)
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [channel, OneBitAggregation(step_factor=0.5, cutoff=0)]
        >>> cb.communicate(record, stages, lambda r: r.received + 1)
        tensor([1.5000, 1.5000, 1.5000, 1.5000])
    """

    label = "One-bit uplink"
    needs_updates = True

    step_factor = Setting[float]("aggregation.step_factor")

    def __init__(
        self, send: Literal["model", "update"] = "update", *, step_factor: float = 1.0, cutoff: float | str = 0.1
    ) -> None:
        super().__init__(send, cutoff=cutoff)
        self.step_factor = step_factor

    def positions(self, record: Round) -> NDArray[np.int64]:
        return np.arange(len(record.global_model)) // 2

    def values(self, record: Round, row: int) -> Tensor:
        return record.update(row).sign() * math.sqrt(0.5)

    def added_noise(self, record: Round) -> float:
        return 0.0  # noise can turn a step round, but not lengthen it

    def _step(self, record: Round) -> float:
        """Return the step, from the median of a number that each device reports. A minority cannot set it by lying."""
        own = [widened(record.update(row)).abs().mean() for row in range(len(record.held))]
        sizes = record.gather(read_numbers(own))
        return self.step_factor * float(np.median(sizes[record.weights > 0]))

    def receive(self, record: Round) -> Tensor:
        alignment = subcarriers_of(record).link.alignment
        votes = self.superposed(record, alignment.real)
        if alignment.imag.any():  # an error of phase mixes the two signs of a symbol
            votes += _times_i(self.superposed(record, alignment.imag))
        std = math.sqrt(complex_noise_power(record) / 2) / record.receive_scale
        votes += std * record.noise_like(votes, "uplink noise")
        heard = by_parameter(heard_shares(record.weights, self.inverted(record)) > 0, self.carriers(record), votes)
        return record.global_model + self._step(record) * heard * votes.sign()


class SparseAggregation(LinearAggregation):
    """Devices send a common random set of coordinates over OFDM, and keep whatever they did not send for later.

    Device k sends v_k = mask × (Δ_k + m_k), and its memory m_k, shape (d,), becomes Δ_k + m_k − v_k.

    Args:
        send: Always updates.
        fraction: The share of the parameters that is sent in a round.
        cutoff: γ₀. A device leaves empty the subcarriers whose gain is below this multiple of its mean gain.

    Example:
        >>> from wfl_lightning import Round, callbacks as cb
        >>> channel = cb.OFDMChannel(downlink_noise_std=0, uplink_noise_std=0)
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [channel, SparseAggregation(fraction=0.25, cutoff=0)]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> aggregate.sort().values
        tensor([1., 1., 1., 2.])
    """

    label = "Sparse uplink"
    needs_updates = True

    fraction = Setting[float]("aggregation.fraction")

    def __init__(
        self, send: Literal["model", "update"] = "update", *, fraction: float = 0.25, cutoff: float | str = 0.1
    ) -> None:
        super().__init__(send, cutoff=cutoff)
        self.fraction = fraction
        self.unsent = DeviceState()

    def positions(self, record: Round) -> NDArray[np.int64]:
        parameters = len(record.global_model)
        mask = record.stream("sparse mask").choice(parameters, math.ceil(self.fraction * parameters), replace=False)
        positions = np.full(parameters, UNSENT)
        positions[mask] = np.arange(len(mask))
        return positions

    def values(self, record: Round, row: int) -> Tensor:
        return record.update(row) + self.unsent[record.held_devices[row]]

    def on_aggregate(self, record: Round) -> None:
        super().on_aggregate(record)
        for row, position in enumerate(record.held):
            if np.isfinite(record.signal_energy[position]):  # one bad update must not spoil the memory for good
                owed = self.values(record, row)
                self.unsent[record.devices[position]] = owed - record.signal(row) if record.weights[position] else owed
