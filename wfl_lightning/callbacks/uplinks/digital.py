"""Quantised updates, as packets on orthogonal channels."""

from typing import Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from wfl_lightning.callbacks.channel import WirelessChannel
from wfl_lightning.callbacks.power.rates import PACKETS, RATES, ShannonRates
from wfl_lightning.callbacks.uplinks.base import Aggregation
from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.outputs import Airtime, PacketSchedule
from wfl_lightning.rounds.record import Plan, Round
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.state.vectors import widened
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.stage_settings import for_each_device
from wfl_lightning.wireless.arrays import Floats, all_of
from wfl_lightning.wireless.uplinks import packet_bits, quantise


class DigitalAggregation(Aggregation):
    """Devices send their updates quantised by QSGD, and the server combines the packets that arrive.

    A packet has 32 bits for the norm of each bucket, and a sign and a level for each of the d entries.

    Args:
        send: Always updates.
        levels: s, the steps from zero to a bucket's norm. An entry takes 1 + ⌈log₂(s + 1)⌉ bits. A list has one
            for each device.
        bucket: The entries that share a norm, or None for all.

    Example:
        >>> from wfl_lightning import Round, callbacks as cb
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [ShannonRates(deadline=None), DigitalAggregation(levels=1)]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> record.signals.bits
        40
    """

    label = "Digital uplink"
    needs = (RATES,)
    offers = (PACKETS,)
    refuses = (Need.PERFECT_LINKS,)
    follows_bound = False
    needs_updates = True
    model_copies = 3  # the quantised update, and the packet that arrives, in double precision

    levels = Setting[int | list[int]]("aggregation.levels", np.ndarray.tolist)
    bucket = Setting[int | None]("aggregation.bucket")

    def __init__(
        self, send: Literal["model", "update"] = "update", *, levels: int | list[int] = 1, bucket: int | None = 512
    ) -> None:
        super().__init__(send)
        self.levels, self.bucket = levels, bucket

    def default_stages(self) -> list[RoundCallback]:
        return [WirelessChannel(), ShannonRates()]

    def combine(self, packets: Tensor, weights: Tensor) -> Tensor:
        """Return the update, shape (d,), from all ranks' n ≥ 1 arrived packets, shape (n, d), and their weights ρ."""
        return weights @ packets

    def packet_bits(self, record: Round) -> ArrayLike:
        """Return the size of all packets, or one for each device of the round. Override it beside your own `encode`."""
        parameters, bucket = len(record.global_model), self._bucket_in(record)
        if not isinstance(self.levels, list):
            return packet_bits(parameters, self.levels, bucket)
        levels = self._levels_of_each(len(record.sizes))
        return [packet_bits(parameters, levels[device], bucket) for device in record.devices]

    def check_plan(self, plan: Plan) -> None:
        self._levels_of_each(plan.devices)

    def _levels_of_each(self, devices: int) -> list[int]:
        return for_each_device("aggregation.levels", np.array(self.levels), devices).tolist()

    def _bucket_in(self, record: Round) -> int:
        return min(self.bucket or len(record.global_model), len(record.global_model))

    def encode(self, record: Round) -> Tensor:
        encoded, bucket = record.new_matrix(), self._bucket_in(record)
        levels = self._levels_of_each(len(record.sizes))
        for row, device in enumerate(record.held_devices):
            update = widened(record.update(row).cpu()).numpy()
            with np.errstate(over="ignore", invalid="ignore"):  # a device whose update is not finite is silenced
                decoded = quantise(update, levels[device], bucket, record.stream("quantiser", device))
            encoded[row] = torch.from_numpy(decoded).to(encoded)
        return encoded

    def on_signals(self, record: Round) -> None:
        encoded = self.encode(record)  # first, since a packet's size may follow from its content
        bits = np.asarray(self.packet_bits(record))
        if bits.shape not in ((), record.devices.shape) or not all_of(np.isfinite(bits) & (bits > 0)):
            raise InputError(
                f"{type(self).__name__}.packet_bits must return one size above 0, or one for each of the round's "
                f"{len(record.devices)} devices. `record.gather` joins those of the devices that each rank holds."
            )
        record.measure_signals(encoded, bits=bits.astype(np.float64) if bits.ndim else bits.item())

    def receive(self, record: Round) -> Tensor:
        arrived, model = record.weights > 0, record.global_model
        packets = record.storage.new_matrix(int(arrived.sum()), widened(model)).zero_()
        places = np.cumsum(arrived) - 1
        for row in np.flatnonzero(arrived[record.held]).tolist():
            packets[places[record.held[row]]] = record.signal(row)
        return model + self.combine(record.ranks.sum(packets), torch.from_numpy(record.weights[arrived]).to(packets))

    def airtime(self, record: Round) -> Airtime | None:
        return record.power.airtime if isinstance(record.power, PacketSchedule) else None

    def received_powers(self, record: Round) -> Floats | None:
        return record.power.received_powers if isinstance(record.power, PacketSchedule) else None

    def added_noise(self, record: Round) -> float:
        return 0.0

    def on_round_end(self, record: Round) -> None:
        record.metrics.pop("csi/uplink_misalignment", None)  # nothing is inverted: a wrong estimate loses packets
