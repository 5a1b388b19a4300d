"""Quantised updates, as packets on orthogonal channels."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from wfl_lightning.callbacks.channel import WirelessChannel
from wfl_lightning.callbacks.power.baselines import FullPower
from wfl_lightning.callbacks.receiver_noise import complex_noise_power
from wfl_lightning.callbacks.uplinks.base import Aggregation
from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.outputs import Airtime, Power
from wfl_lightning.rounds.record import Round
from wfl_lightning.rounds.requirements import Need
from wfl_lightning.state.vectors import widened
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.wireless.arrays import Floats
from wfl_lightning.wireless.uplinks.packets import capacity, packet_bits, quantise, upload

PACKETS = Need("packets on orthogonal channels", "aggregation", "Use DigitalAggregation (--config uplink/digital).")
RATES = Need("a rate for each device", "power", "Use ShannonRates; the analog schemes do not apply to packets.")


@dataclass(frozen=True, eq=False, kw_only=True)
class _PacketSchedule(Power):
    airtime: Airtime
    received_powers: Floats


class ShannonRates(FullPower):
    """Each device sends its packet at full power on a channel of its own. Those that arrive get weights ∝ q.

    The rate is log₂(1 + (P_k/d) g_k/N₀) bits in a channel use. N₀ is 2σ_u², or σ_u² with channel.noise real.

    Args:
        access: Devices take turns on the whole band, or each puts its power into an equal part of it.
        deadline: The most channel uses per parameter that a packet may take. A device that would miss it stays silent.
        rate: Bits per channel use, the same for all. Default: the capacity of each device's estimated channel.
        margin_db: How far below its estimated SNR a device sets its rate, against errors of estimation.

    Example:
        >>> from wfl_lightning import Round, callbacks as cb
        >>> channel = cb.WirelessChannel(0, 1, noise="real", fading=lambda t, devices, rng: [1, 1])
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [channel, ShannonRates(budget=15, deadline=None), DigitalAggregation()]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> round(record.reception.airtime.channel_uses)  # two packets of 40 bits, at 4 bits in a use
        20
    """

    label = "Shannon rates"
    needs = (PACKETS, Need.ONE_ANTENNA)
    offers = (RATES,)

    access = Setting[str]("power.access")
    deadline = Setting[float | None]("power.deadline")
    rate = Setting[float | None]("power.rate")
    margin_db = Setting[float]("power.margin_db")

    def __init__(
        self,
        *,
        access: Literal["tdma", "fdma"] = "tdma",
        deadline: float | None = 1.0,
        rate: float | str | None = None,
        margin_db: float | str = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.access, self.deadline, self.rate, self.margin_db = access, deadline, rate, margin_db

    def _settle(self) -> None:
        super()._settle()
        if self.constraint == "sum":
            raise InputError("ShannonRates gives each device its own power. Set power.constraint to individual.")
        if self.rate is not None and self.margin_db:
            raise InputError("power.margin_db lowers a rate that follows the channel. Leave it or power.rate out.")

    def on_power_control(self, record: Round) -> None:
        assert record.signals.bits is not None
        link, parameters = record.uplink, len(record.global_model)
        powers = record.active * self.budgets_in(record) / parameters
        able = powers > 0
        bands = int(able.sum()) if self.access == "fdma" else 1
        powers *= bands  # the same watts in a narrower band are more in each channel use
        noise, received = complex_noise_power(record), powers * np.abs(link.coefficients) ** 2
        planned = capacity(powers * link.gains * 10 ** (-self.margin_db / 10), noise)
        uses, sent, arrived = upload(
            record.signals.bits,
            planned if self.rate is None else np.where(able, self.rate, 0.0),
            capacity(received, noise),
            (self.deadline or math.inf) * parameters,
        )
        if not arrived.any():
            warn(
                "No packet arrived in a round, so the model stayed as it was. "
                "The metrics uplink/late and uplink/lost show why."
            )
        airtime = Airtime(float(bands * uses.max() if self.access == "fdma" else uses.sum()), float(powers @ uses))
        shares = record.shares * arrived
        record.write(_PacketSchedule(shares / (shares.sum() or 1.0), airtime=airtime, received_powers=received[sent]))
        record.metrics |= {
            "power/spent": airtime.energy,
            "power/budget_use": float(sent.any()),
            "uplink/late": int((able & ~sent).sum()),
            "uplink/lost": int((sent & ~arrived).sum()),
        }


class DigitalAggregation(Aggregation):
    """Devices send their updates quantised by QSGD, and the server combines the packets that arrive.

    A packet has 32 bits for the norm of each bucket, and a sign and a level for each of the d entries.

    Args:
        send: Always updates.
        levels: s, the steps from zero to a bucket's norm. An entry takes 1 + ⌈log₂(s + 1)⌉ bits.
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

    levels = Setting[int]("aggregation.levels")
    bucket = Setting[int | None]("aggregation.bucket")

    def __init__(
        self, send: Literal["model", "update"] = "update", *, levels: int = 1, bucket: int | None = 512
    ) -> None:
        super().__init__(send)
        self.levels, self.bucket = levels, bucket

    def default_stages(self) -> list[RoundCallback]:
        return [WirelessChannel(), ShannonRates()]

    def combine(self, packets: Tensor, weights: Tensor) -> Tensor:
        """Return the update, shape (d,), from all ranks' n ≥ 1 arrived packets, shape (n, d), and their weights ρ."""
        return weights @ packets

    def _bucket_in(self, record: Round) -> int:
        return min(self.bucket or len(record.global_model), len(record.global_model))

    def encode(self, record: Round) -> Tensor:
        encoded, bucket = torch.zeros_like(record.local_models), self._bucket_in(record)
        for row, device in enumerate(record.held_devices):
            update = widened(record.update(row).cpu()).numpy()
            with np.errstate(over="ignore", invalid="ignore"):  # a device whose update is not finite is silenced
                decoded = quantise(update, self.levels, bucket, record.stream("quantiser", device))
            encoded[row] = torch.from_numpy(decoded).to(encoded)
        return encoded

    def on_signals(self, record: Round) -> None:
        bits = packet_bits(len(record.global_model), self.levels, self._bucket_in(record))
        record.measure_signals(self.encode(record), bits=bits)

    def receive(self, record: Round) -> Tensor:
        arrived, model = record.weights > 0, record.global_model
        packets, places = widened(model).new_zeros(int(arrived.sum()), len(model)), np.cumsum(arrived) - 1
        for row in np.flatnonzero(arrived[record.held]).tolist():
            packets[places[record.held[row]]] = record.signal(row)
        return model + self.combine(record.ranks.sum(packets), torch.from_numpy(record.weights[arrived]).to(packets))

    def airtime(self, record: Round) -> Airtime | None:
        return record.power.airtime if isinstance(record.power, _PacketSchedule) else None

    def received_powers(self, record: Round) -> Floats | None:
        return record.power.received_powers if isinstance(record.power, _PacketSchedule) else None

    def added_noise(self, record: Round) -> float:
        return 0.0

    def on_round_end(self, record: Round) -> None:
        record.metrics.pop("csi/uplink_misalignment", None)  # nothing is inverted: a wrong estimate loses packets
