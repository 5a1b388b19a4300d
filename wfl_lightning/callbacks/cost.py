"""What a run costs: each device's time and energy in a round, and the running totals."""

from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.outputs import Airtime, Costs, PacketSchedule
from wfl_lightning.rounds.record import Plan, Round
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.stage_settings import for_each_device
from wfl_lightning.support.streams import stream
from wfl_lightning.wireless.arrays import Floats, all_of

COSTS = Need("each device's time and energy", "cost", "Add a CostMeter.")

_TOTALS = ("cost/seconds", "cost/joules", "cost/channel_uses")
_OF_EACH_DEVICE = ("computing_seconds", "computing_joules", "sending_seconds", "sending_joules")
of_each_device = attrgetter(*_OF_EACH_DEVICE)
_PROCESSOR_SETTINGS = ("cycles_per_step", "cpu_frequency", "capacitance")
_CPU_FREQUENCY, _CAPACITANCE = 1e9, 1e-28
_NO_AIRTIME = Airtime(0, 0.0)


class Processors(NamedTuple):
    """What local training takes on some devices. Each array has one entry for each.

    Attributes:
        cycles: C_k, for the steps of this round.
        frequency: The top speed f_k, in hertz.
        capacitance: κ_k.
    """

    cycles: Floats
    frequency: Floats
    capacitance: Floats

    @property
    def seconds(self) -> Floats:
        return self.cycles / np.where(self.cycles > 0, self.frequency, 1.0)

    @property
    def joules(self) -> Floats:
        return self.capacitance * self.frequency**2 * self.cycles

    @property
    def total_joules(self) -> float:
        """The sum of `joules`. For like processors it is worked out so as to round as in stored runs."""
        per_cycle = self.capacitance * self.frequency**2
        return float(per_cycle[0] * self.cycles.sum() if all_of(per_cycle == per_cycle[0]) else per_cycle @ self.cycles)


class CostMeter(RoundCallback):
    """Counts the time, energy and channel uses of the uplink, and of local training if its cycles are given.

    Device k computes for C_k/f_k seconds, at κ f_k² joules a cycle. The uplink starts once all have finished; but on
    bands of their own, devices send as soon as they can. The round's costs are in `record.costs`.

    The cycles, the frequency and κ are each one value, a list with one for each device, or a distribution: one of
    SciPy's, 'uniform(low, high)', 'lognormal(median, sigma)' or 'exponential(mean)'. A device keeps its draw for the
    whole run, unless the text ends in 'each round'.

    Args:
        bandwidth: W, the channel uses in a second: in hertz, or text such as '1 MHz'. A noise density is taken over it.
        cycles_per_step: The processor cycles of one local step. With 0, only the radio is counted.
        cpu_frequency: The top speed, in hertz or as in '1 GHz'. Devices run at it, unless an allocation slows them.
        capacitance: κ, the effective capacitance: a cycle takes κf² joules.
        count_broadcast: Add the server's broadcast: d channel uses at channel.downlink_power, before training.

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> meter = CostMeter(bandwidth=2, cycles_per_step=1e9, cpu_frequency=["1 GHz", "5 GHz"])
        >>> stages = [cb.WirelessChannel(), cb.FullPower(budget=5), cb.AirCompAggregation(), meter]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> cb.finish_round(record, stages)
        >>> record.costs.computing_seconds.tolist(), record.metrics["cost/seconds"]
        ([5.0, 1.0], 7.0)
    """

    stage = "cost"
    data_blind = True
    offers = (COSTS,)

    bandwidth = Setting[float]("cost.bandwidth")
    cycles_per_step = Setting[Any]("cost.cycles_per_step")
    cpu_frequency = Setting[Any]("cost.cpu_frequency")
    capacitance = Setting[Any]("cost.capacitance")
    count_broadcast = Setting[bool]("cost.count_broadcast")

    def __init__(
        self,
        bandwidth: float | str = 1e6,
        cycles_per_step: float | str | list[float | str] = 0.0,
        cpu_frequency: float | str | list[float | str] = _CPU_FREQUENCY,
        capacitance: float | str | list[float | str] = _CAPACITANCE,
        count_broadcast: bool = False,
    ) -> None:
        self._rounds = 0
        self._totals = np.zeros(len(_TOTALS))
        self._device_totals: Floats | None = None  # a row for each of _OF_EACH_DEVICE
        self._given_seconds: dict[int, float] = {}  # by round
        self.bandwidth, self.cycles_per_step = bandwidth, cycles_per_step
        self.cpu_frequency, self.capacitance, self.count_broadcast = cpu_frequency, capacitance, count_broadcast

    def _settle(self) -> None:
        self._counts_cycles = bool(np.any(self.cycles_per_step != 0))
        has_a_processor = np.any(self.cpu_frequency != _CPU_FREQUENCY) or np.any(self.capacitance != _CAPACITANCE)
        if has_a_processor and not self._counts_cycles:
            raise InputError(
                "cost.cpu_frequency and cost.capacitance count only with cost.cycles_per_step. Set that too."
            )

    def check_plan(self, plan: Plan) -> None:
        for name in _PROCESSOR_SETTINGS:
            self._values_of(name, plan.devices, seed=0, number=1)

    def _values_of(self, name: str, devices: int, seed: int, number: int) -> Floats:
        """A setting's values for the whole federation, so that neither the cohort nor the scheme has a part in them."""
        given = getattr(self, name)
        if not hasattr(given, "rvs"):
            return for_each_device(f"cost.{name}", np.asarray(given), devices)
        rng = stream(seed, f"cost {name}", number if getattr(given, "each_round", False) else 0)
        drawn = np.asarray(given.rvs(size=devices, random_state=rng), dtype=np.float64)
        if not all_of(np.isfinite(drawn) & (drawn > 0 if name == "cpu_frequency" else drawn >= 0)):
            raise InputError(f"cost.{name} drew {drawn.min():g}. Choose a distribution of positive numbers.")
        return drawn

    def processors(self, record: Round) -> Processors:
        """What training would take on each device of the round, at its top speed and with its steps as they are now."""
        cycles_per_step, frequency, capacitance = (
            self._values_of(name, len(record.sizes), record.seed, record.number)[record.devices]
            for name in _PROCESSOR_SETTINGS
        )
        return Processors(cycles_per_step * np.asarray(record.device_steps)[record.devices], frequency, capacitance)

    def broadcast_seconds(self, record: Round) -> float:
        return self._broadcast(record).channel_uses / self.bandwidth

    def uplink_seconds(self, record: Round) -> float | None:
        """How long the round holds the uplink, once it is aggregated. None if that is unknown, or links are ideal."""
        airtime = _airtime(record)
        return None if airtime is None else airtime.channel_uses / self.bandwidth

    def set_seconds(self, record: Round, seconds: float) -> None:
        """Say how long the whole round takes, where the server does not wait for all who trained."""
        self._given_seconds = {record.number: float(seconds)}

    def _broadcast(self, record: Round) -> Airtime:
        if not self.count_broadcast:
            return _NO_AIRTIME
        channel = record.owner("channel")
        if (power := getattr(channel, "downlink_power", None)) is None:
            raise InputError(f"cost.count_broadcast needs a downlink_power, which {type(channel).__name__} lacks.")
        return Airtime(len(record.global_model), len(record.global_model) * power)

    def measure(self, record: Round) -> Costs | None:
        """Return the costs of a round that is aggregated, or None if it has none to state."""
        if (airtime := _airtime(record)) is None:
            return None
        packets = record.power if isinstance(record.power, PacketSchedule) else None
        uses, energies = _airtime_of_each(record, airtime, packets)
        sending, seconds = uses / self.bandwidth, airtime.channel_uses / self.bandwidth
        joules = airtime.energy / self.bandwidth
        computing, computing_joules = np.zeros(len(uses)), np.zeros(len(uses))
        if self._counts_cycles:
            working = self._at_work(record, packets)
            computing, computing_joules = working.seconds, working.joules
            is_parallel = packets is not None and not packets.in_turns and packets.add_up_to(airtime)
            # A scheduler that ranks the updates must know of all before any device may send.
            sends_when_ready = is_parallel and not getattr(record.owner("scheduling"), "reads_updates", False)
            seconds = (computing + sending).max() if sends_when_ready else seconds + computing.max()
            joules += working.total_joules
        broadcast = self._broadcast(record)
        return Costs(
            self._given_seconds.get(record.number, float(seconds) + broadcast.channel_uses / self.bandwidth),
            float(joules) + broadcast.energy / self.bandwidth,
            airtime.channel_uses + broadcast.channel_uses,
            computing,
            computing_joules,
            sending,
            energies / self.bandwidth,
        )

    def _at_work(self, record: Round, packets: PacketSchedule | None) -> Processors:
        """The processors as they ran. A device that is silenced after its training has still trained."""
        cycles, frequency, capacitance = self.processors(record)
        if packets is not None:
            frequency = packets.frequency
        return Processors(cycles * (record.trained & (frequency > 0)), frequency, capacitance)

    def on_round_end(self, record: Round) -> None:
        self.charge(record, self.measure(record))

    def charge(self, record: Round, costs: Costs | None) -> None:
        """Write a round's costs into its record, and add them to the totals."""
        if record.number == 1:
            self._rounds, self._totals = 0, np.zeros(len(_TOTALS))
            self._device_totals = np.zeros((len(_OF_EACH_DEVICE), len(record.sizes)))
        self._given_seconds = {}
        if costs is None:
            return
        record.write(costs)
        if self._rounds != record.number - 1:  # a total that misses a round would be too low
            return
        self._rounds = record.number
        self._totals += (costs.seconds, costs.joules, costs.channel_uses)
        record.metrics |= zip(_TOTALS, self._totals.tolist(), strict=True)
        if self._device_totals is not None and self._device_totals.shape[1] == len(record.sizes):
            columns = slice(None) if record.devices.size == len(record.sizes) else record.devices  # a slice is quicker
            self._device_totals[:, columns] += of_each_device(costs)
        else:
            self._device_totals = None

    def describe_costs(self) -> dict[str, Floats]:
        """Return the columns of device_costs.csv: the totals so far, for every device of the federation."""
        if self._device_totals is None or not self._rounds:
            return {}
        return dict(zip(_OF_EACH_DEVICE, self._device_totals.copy(), strict=True))

    def state_dict(self) -> dict[str, Any]:
        devices = None if self._device_totals is None else self._device_totals.tolist()
        return {"rounds": self._rounds, "totals": self._totals.tolist(), "device_totals": devices}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._rounds, self._totals = state_dict["rounds"], np.array(state_dict["totals"])
        devices = state_dict.get("device_totals")  # formats 1 to 3 lack them
        self._device_totals = None if devices is None else np.array(devices)


def meter_in(record: Round) -> CostMeter:
    """Return the round's meter. Without one, the band is 1 MHz and training takes no time."""
    return meter if isinstance(meter := record.owner("cost"), CostMeter) else CostMeter()


def _airtime(record: Round) -> Airtime | None:
    return None if record.asks_for(Need.PERFECT_LINKS) else record.reception.airtime


def _airtime_of_each(record: Round, airtime: Airtime, packets: PacketSchedule | None) -> tuple[Floats, Floats]:
    """For how many channel uses each device is on the air, and its energy. NaN if the uplink's total is another."""
    if packets is not None and packets.add_up_to(airtime):
        return packets.channel_uses, packets.energies
    energies = np.zeros(len(record.devices))
    if (amplitudes := record.power.amplitudes) is not None:
        on = amplitudes > 0  # a silent device may have no gain, and a signal that is not finite
        np.divide(record.signal_energy, record.uplink.gains, out=energies, where=on)
        energies *= amplitudes**2
        if abs(energies.sum() - airtime.energy) <= 1e-9 * airtime.energy:
            return np.where(on, float(airtime.channel_uses), 0.0), energies
    return energies + np.nan, energies + np.nan
