"""A few coordinates a round, the same for all devices, with error feedback."""

import math
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from wfl_lightning.callbacks.uplinks.ofdm import UNSENT, LinearAggregation
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.device_state import DeviceState
from wfl_lightning.rounds.record import Round


class SparseAggregation(LinearAggregation):
    """Devices send a common random set of coordinates over OFDM, and keep whatever they did not send for later.

    Device k sends v_k = mask × (Δ_k + m_k), and its memory m_k, shape (d,), becomes Δ_k + m_k − v_k.

    Args:
        send: Always updates.
        fraction: The share of the parameters that is sent in a round.
        cutoff: γ₀. A device leaves empty the subcarriers whose gain is below this multiple of its mean gain.

    Example:
        >>> import torch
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
