"""Running totals of what a run costs its devices."""

from typing import Any

import numpy as np

from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.record import Round
from wfl_lightning.rounds.requirements import Need
from wfl_lightning.support.errors import InputError

_NAMES = ("cost/seconds", "cost/joules", "cost/channel_uses")
_CPU_FREQUENCY, _CAPACITANCE = 1e9, 1e-28


class CostMeter(RoundCallback):
    """Logs the time, energy and channel uses of the uplink so far, and of local training if its cycles are given.

    An analog round takes d/W seconds and Σ p_k² c_k/W joules. Training adds max_k C_k/ν seconds and κν² Σ C_k joules,
    where device k computes C_k cycles.

    Args:
        bandwidth: W, the channel uses in a second: in hertz, or text such as '1 MHz'. A noise density is taken over it.
        cycles_per_step: The processor cycles of one local step. With 0, only the radio is counted.
        cpu_frequency: ν, in hertz, or text such as '1 GHz'.
        capacitance: κ. A cycle takes κν² joules.

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [cb.WirelessChannel(), cb.FullPower(budget=5), cb.AirCompAggregation(), CostMeter(bandwidth=2)]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> cb.finish_round(record, stages)
        >>> round(record.metrics["cost/seconds"]), round(record.metrics["cost/joules"])
        (2, 20)
    """

    stage = "cost"
    data_blind = True

    bandwidth = Setting[float]("cost.bandwidth")
    cycles_per_step = Setting[float]("cost.cycles_per_step")
    cpu_frequency = Setting[float]("cost.cpu_frequency")
    capacitance = Setting[float]("cost.capacitance")

    def __init__(
        self,
        bandwidth: float | str = 1e6,
        cycles_per_step: float = 0.0,
        cpu_frequency: float | str = _CPU_FREQUENCY,
        capacitance: float | str = _CAPACITANCE,
    ) -> None:
        self._rounds = 0
        self._totals = np.zeros(len(_NAMES))
        self._cycles = np.zeros(1)
        self.bandwidth, self.cycles_per_step = bandwidth, cycles_per_step
        self.cpu_frequency, self.capacitance = cpu_frequency, capacitance

    def _settle(self) -> None:
        if not self.cycles_per_step and (self.cpu_frequency, self.capacitance) != (_CPU_FREQUENCY, _CAPACITANCE):
            raise InputError(
                "cost.cpu_frequency and cost.capacitance count only with cost.cycles_per_step. Set that too."
            )

    def on_after_local_training(self, record: Round) -> None:
        if self.cycles_per_step:
            # Here, since a device that is silenced later has still trained.
            steps = np.asarray(record.device_steps)[record.held_devices]
            self._cycles = self.cycles_per_step * record.gather(steps * record.active[record.held])

    def on_round_end(self, record: Round) -> None:
        if record.number == 1:
            self._rounds, self._totals = 0, np.zeros(len(_NAMES))
        airtime = record.reception.airtime
        # Ideal links have no cost to state, and a total that misses a round would be too low.
        if airtime is None or record.asks_for(Need.PERFECT_LINKS) or self._rounds != record.number - 1:
            return
        seconds = airtime.channel_uses / self.bandwidth + self._cycles.max() / self.cpu_frequency
        joules = airtime.energy / self.bandwidth + self.capacitance * self.cpu_frequency**2 * self._cycles.sum()
        self._rounds = record.number
        self._totals += (seconds, joules, airtime.channel_uses)
        record.metrics |= zip(_NAMES, self._totals.tolist(), strict=True)

    def state_dict(self) -> dict[str, Any]:
        return {"rounds": self._rounds, "totals": self._totals.tolist()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._rounds, self._totals = state_dict["rounds"], np.array(state_dict["totals"])
