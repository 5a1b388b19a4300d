"""The power stage of the digital uplink, which gives each device a band or a turn, a power and a processor speed."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from wfl_lightning.callbacks.cost import meter_in
from wfl_lightning.callbacks.power.base import PowerControl
from wfl_lightning.callbacks.receiver_noise import complex_noise_power
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.device_state import TrainingMemory
from wfl_lightning.rounds.outputs import Airtime, PacketSchedule
from wfl_lightning.rounds.record import Round
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.support.errors import InputError
from wfl_lightning.wireless.allocation import Allocation, RateProblem
from wfl_lightning.wireless.arrays import Floats, Integers, Mask, all_of, any_of, divide_or_inf
from wfl_lightning.wireless.uplinks import capacity, upload, waterfall_errors

PACKETS = Need("packets on orthogonal channels", "aggregation", "Use DigitalAggregation (--config uplink/digital).")
RATES = Need("a rate for each device", "power", "Use ShannonRates; the analog schemes do not apply to packets.")

_BUDGET_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class RateCandidates(RateProblem):
    """The devices that can send a packet in this round, as a scheme sees them: a RateProblem, and two more fields.

    Attributes:
        devices: Their numbers in the federation.
        record: The whole round.

    Example:
        >>> class BestUplink(RateControl):
        ...     def allocate(self, candidates: RateCandidates):
        ...         return Allocation(candidates.max_power * (candidates.uplink_gains == candidates.uplink_gains.max()))
    """

    devices: Integers
    record: Round


class RateControl(PowerControl):
    """Shares out a digital uplink. A scheme implements `allocate`; the budgets, losses and costs are seen to here.

    The packets that arrive get weights ∝ q. One is lost, and still paid for, if its rate is above the true capacity,
    or else by `error_chances`.

    Attributes:
        plans_computing: Whether it may choose processor speeds, which asynchronous rounds cannot follow. A class with
            its own `allocate` does not inherit it.

    Args:
        deadline: The most channel uses per parameter that a packet may take. A device that would miss it stays silent.
        margin_db: How far below its estimated SNR a device sets its rate, against errors of estimation.
        waterfall: m, if a packet is to fail with the chance 1 − exp(−m/SINR): a ratio, or text such as '3 dB'.

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> class BandByData(RateControl):
        ...     def allocate(self, candidates):
        ...         return Allocation(candidates.max_power, band=candidates.bandwidth * candidates.shares)
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> aggregate = cb.communicate(record, [BandByData(), cb.DigitalAggregation()], lambda r: r.received + 1)
        >>> record.weights.tolist()
        [0.25, 0.75]
    """

    needs = (PACKETS, Need.ONE_ANTENNA)
    offers = (RATES, Need.WEIGHTS_BY_SHARE)
    plans_computing: ClassVar[bool] = True

    deadline = Setting[float]("power.deadline", lambda limit: math.inf if limit is None else limit)
    margin_db = Setting[float]("power.margin_db")
    waterfall = Setting[float | None]("power.waterfall")

    def __init__(
        self,
        *,
        deadline: float | None = None,
        margin_db: float | str = 0.0,
        waterfall: float | str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.deadline, self.margin_db, self.waterfall = deadline, margin_db, waterfall

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "allocate" in vars(cls):
            cls.plans_computing = vars(cls).get("plans_computing", True)

    def _settle(self) -> None:
        super()._settle()
        if self.constraint == "sum":
            raise InputError(
                f"{type(self).__name__} gives each device its own power. Set power.constraint to individual."
            )

    @abstractmethod
    def allocate(self, candidates: RateCandidates) -> Allocation:  # type: ignore[override]
        """Return each candidate's power, band or turn, and processor speed."""

    def error_chances(self, sinr: Floats, bits: Floats) -> ArrayLike:
        """Return the chance that each packet fails, from its true SINR and its size."""
        return 0.0 if self.waterfall is None else waterfall_errors(sinr, self.waterfall)

    def _can_send(self, record: Round) -> Mask:
        return record.active & (self.budgets_in(record) > 0) & (record.uplink.gains > 0)

    def on_power_control(self, record: Round) -> None:
        assert record.signals.bits is not None
        meter, able, link = meter_in(record), self._can_send(record), record.uplink
        processors, bits = meter.processors(record), np.full(len(able), record.signals.bits, dtype=np.float64)
        noise, margin = complex_noise_power(record), 10 ** (-self.margin_db / 10)
        max_power = self.budgets_in(record) / len(record.global_model)
        candidates = RateCandidates(
            bits[able],
            margin * link.gains[able],
            max_power[able],
            processors.cycles[able],
            processors.frequency[able],
            processors.capacitance[able],
            record.shares[able] / (record.shares[able].sum() or 1.0),
            meter.bandwidth,
            noise / meter.bandwidth,
            record.devices[able],
            record,
        )
        given = self._checked_allocation(candidates) if any_of(able) else {}

        def of_all(name: str, otherwise: float | Floats) -> Floats:
            values = np.full(len(able), otherwise, dtype=np.float64)
            if name in given:
                values[able] = given[name]
            return values

        # The same watts in a narrower band are more in each of its channel uses, which last that much longer.
        narrowing = _narrowing(meter.bandwidth, of_all("band", meter.bandwidth))
        watts = of_all("power", 0.0)
        powers, noises = watts * narrowing, noise + of_all("interference", 0.0) * narrowing
        received = powers * np.abs(link.coefficients) ** 2
        rates = of_all("rate", capacity(powers * link.gains * margin, noises)) * (powers > 0)
        uses, sent, arrived = upload(bits, rates, capacity(received, noises), self.deadline * len(record.global_model))
        arrived[arrived] = ~self._fail(record, arrived, divide_or_inf(received, noises), bits)
        if not arrived.any():
            self._warn_of_silence(
                record,
                "No packet arrived in a round, so the model stayed as it was. "
                "The metrics uplink/late and uplink/lost show why.",
            )
        in_turns, durations, shares = "band" not in given, narrowing * uses, record.shares * arrived
        record.write(
            PacketSchedule(
                shares / (shares.sum() or 1.0),
                airtime=Airtime(float(durations.sum() if in_turns else durations.max()), float(powers @ uses)),
                in_turns=in_turns,
                channel_uses=durations,
                energies=powers * uses,
                frequency=of_all("frequency", processors.frequency),
                received_powers=received[sent],
            )
        )
        record.metrics |= {
            "power/spent": float(powers @ uses),
            "power/budget_use": float((watts[sent] / max_power[sent]).max(initial=0.0)),
            "uplink/late": int(((watts > 0) & ~sent).sum()),
            "uplink/lost": int((sent & ~arrived).sum()),
        }

    def _fail(self, record: Round, carried: Mask, sinr: Floats, bits: Floats) -> Mask:
        """Draw which of the `carried` packets fail. Every scheme meets the same draws."""
        chances = np.asarray(self.error_chances(sinr[carried], bits[carried]), dtype=np.float64)
        if chances.shape not in ((), (carried.sum(),)) or not all_of((chances >= 0) & (chances <= 1)):
            raise InputError(f"{type(self).__name__}.error_chances must return a chance from 0 to 1 for each packet.")
        if not any_of(chances):
            return np.zeros(carried.sum(), dtype=bool)
        return record.stream("packet errors").random(len(record.sizes))[record.devices[carried]] < chances

    def _checked_allocation(self, candidates: RateCandidates) -> dict[str, Floats]:
        """The fields that the scheme has given, each with a value for every candidate and within its budget."""
        who, count = f"In round {candidates.record.number}, {type(self).__name__}", len(candidates.devices)
        # Copies, since a scheme may work in the arrays that it is given.
        limits = {"power": candidates.max_power.copy(), "frequency": candidates.max_frequency.copy()}
        allocation, given = self.allocate(candidates), {}
        if not isinstance(allocation, Allocation):
            raise InputError(f"{who} must return an Allocation, as in Allocation(power=candidates.max_power).")
        for name, value in vars(allocation).items():
            if value is not None or name == "power":
                values = np.asarray(value, dtype=np.float64)
                if values.shape not in ((), (count,)) or not all_of(np.isfinite(values) & (values >= 0)):
                    raise InputError(f"{who} must give as `{name}` one or {count} finite numbers, none negative.")
                given[name] = np.full(count, values)
        sends = given["power"] > 0
        if self.plans_computing:
            given.setdefault("frequency", limits["frequency"] * sends)
        elif "frequency" in given:
            raise InputError(f"{who} chose processor speeds, though its class says `plans_computing = False`.")
        uses = {name: (given[name] / limit).max() for name, limit in limits.items() if name in given}
        if "band" in given:
            uses["band"] = given["band"][sends].sum() / candidates.bandwidth
        for name, use in uses.items():
            if use > 1 + _BUDGET_TOLERANCE:
                setting = {"power": "power.budget", "frequency": "cost.cpu_frequency", "band": "cost.bandwidth"}[name]
                raise InputError(f"{who} gave out {use:.10g} times {setting}.")
        for name in ("band", "frequency"):
            if name in given and any_of(stuck := sends & (given[name] == 0)):
                raise InputError(f"{who} gave device {candidates.devices[stuck][0]} power, but no {name}.")
        idles_some = "frequency" in given and any_of(given["frequency"] == 0)
        if idles_some and devices_remember(candidates.record.stages or ()):
            raise InputError(
                f"{who} told a device not to train. All train before the allocation, so model.personal and "
                "model.local.keep_optimizer_state would keep training that nobody paid for. Leave them out, or choose "
                "the devices with a scheduler."
            )
        return given


def devices_remember(stages: Iterable[object]) -> bool:
    return any(isinstance(callback, TrainingMemory) for callback in stages)


def _narrowing(bandwidth: float, bands: Floats) -> Floats:
    """W/b_k, and exactly n for a band of W/n."""
    ratios = bandwidth / np.where(bands > 0, bands, bandwidth)
    return np.where(np.abs(ratios - ratios.round()) < 1e-15 * ratios, ratios.round(), ratios)


class ShannonRates(RateControl):
    """Each device sends its packet at full power, in its turn or on an equal part of the band.

    The rate is log₂(1 + (P_k/d) g_k/N₀) bits in a channel use. N₀ is 2σ_u², or σ_u² with channel.noise real.

    Args:
        access: Devices take turns on the whole band, or each puts its power into an equal part of it.
        deadline: The most channel uses per parameter that a packet may take. A device that would miss it stays silent.
        rate: Bits per channel use, the same for all. Default: the capacity of each device's estimated channel.
        margin_db: How far below its estimated SNR a device sets its rate, against errors of estimation.

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> channel = cb.WirelessChannel(0, 1, noise="real", fading=lambda t, devices, rng: [1, 1])
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [channel, ShannonRates(budget=15, deadline=None), cb.DigitalAggregation()]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> round(record.reception.airtime.channel_uses)  # two packets of 40 bits, at 4 bits in a use
        20
    """

    label = "Shannon rates"
    plans_computing = False

    access = Setting[str]("power.access")
    rate = Setting[float | None]("power.rate")

    def __init__(
        self,
        *,
        access: Literal["tdma", "fdma"] = "tdma",
        deadline: float | None = 1.0,
        rate: float | str | None = None,
        margin_db: float | str = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(deadline=deadline, margin_db=margin_db, **kwargs)
        self.access, self.rate = access, rate

    def _settle(self) -> None:
        super()._settle()
        if self.rate is not None and self.margin_db:
            raise InputError("power.margin_db lowers a rate that follows the channel. Leave it or power.rate out.")

    def _can_send(self, record: Round) -> Mask:
        return record.active & (self.budgets_in(record) > 0)  # its bands and a fixed rate take no heed of the channel

    def allocate(self, candidates: RateCandidates) -> Allocation:  # type: ignore[override]
        band = candidates.bandwidth / len(candidates.devices) if self.access == "fdma" else None
        return Allocation(candidates.max_power, band, rate=self.rate)
