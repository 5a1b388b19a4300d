"""Energy budgets over time: a virtual queue for each device, and the paper's scheme under those queues."""

from typing import Any

import numpy as np

from wfl_lightning.callbacks.cost import COSTS, meter_in
from wfl_lightning.callbacks.power.base import Candidates, PowerControl
from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.outputs import EnergyQueues
from wfl_lightning.rounds.record import Plan, Round
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.stage_settings import for_each_device
from wfl_lightning.wireless.arrays import Floats, all_of
from wfl_lightning.wireless.power_control import solve_priced

QUEUES = Need("a queue of each device's energy", "energy", "Set energy.budget, or add an EnergyBudget.")


class EnergyBudget(RoundCallback):
    """Keeps each device's virtual queue, Q_k ← max(Q_k + e_k − ē_k, 0), for schemes to read in `record.energy`.

    e_k is what the meter counts for computing and sending. The mean of e_k over T rounds is at most ē_k + Q_k/T. The
    queues hold nobody back by themselves: that takes a scheme which reads them, such as EnergyAwarePowerControl.

    Args:
        budget: ē, the joules of a mean round, taken part in or not: a number, text such as '5 mJ', or one per device.

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> stages = [cb.WirelessChannel(), cb.FullPower(budget=5), cb.AirCompAggregation()]
        >>> stages += [cb.CostMeter(bandwidth=2), EnergyBudget([4, 20])]  # a round takes 10 J of each device
        >>> for number in (1, 2):
        ...     record = Round(number, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        ...     aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        ...     cb.finish_round(record, stages)
        >>> record.energy.queues.round(6).tolist()
        [6.0, 0.0]
    """

    stage = "energy"
    label = "Energy budget"
    needs = (Need.RADIO, COSTS)
    offers = (QUEUES,)

    budget = Setting[Floats]("energy.budget")

    def __init__(self, budget: float | str | list[float | str] = 0.01) -> None:
        self._rounds = 0
        # For each device of the federation, in joules.
        self._queues, self._spent, self._allowed = np.zeros((3, 0))
        self.budget = budget

    def check_plan(self, plan: Plan) -> None:
        self._budgets(plan.devices)

    def _budgets(self, devices: int) -> Floats:
        return for_each_device("energy.budget", self.budget, devices)

    def on_round_start(self, record: Round) -> None:
        devices = len(record.sizes)
        if record.number == 1:
            self._queues, self._spent, self._allowed = np.zeros((3, devices))
        elif (self._rounds, len(self._queues)) != (record.number - 1, devices):
            raise InputError(
                f"This is round {record.number} of {devices} devices, but the energy queues cover {self._rounds} "
                f"rounds of {len(self._queues)}. Start from round 1, or resume a run that had an EnergyBudget."
            )
        record.write(EnergyQueues(self._queues[record.devices], self._budgets(devices)[record.devices]))

    def on_round_end(self, record: Round) -> None:
        self._rounds = record.number
        if record.asks_for(Need.PERFECT_LINKS):  # ideal FedAvg has no costs
            return
        costs, spent = meter_in(record).measure(record), np.zeros(len(record.sizes))
        if costs is None or not all_of(np.isfinite(costs.sending_joules)):
            uplink = type(record.owner("aggregation")).__name__
            raise InputError(f"EnergyBudget needs each device's joules, which the airtime of {uplink} does not give.")
        spent[record.devices] = costs.computing_joules + costs.sending_joules
        budgets = self._budgets(len(spent))
        self._queues = np.maximum(self._queues + spent - budgets, 0)
        self._spent, self._allowed = self._spent + spent, self._allowed + budgets
        record.metrics["energy/max_queue"] = self._queues.max()
        record.metrics["energy/budget_use"] = (self._spent / self._allowed).max()

    def describe_costs(self) -> dict[str, Floats]:
        """Return its columns of device_costs.csv."""
        return {"budget_joules": self._allowed, "queue_joules": self._queues} if self._allowed.any() else {}

    def state_dict(self) -> dict[str, Any]:
        return {"rounds": self._rounds, "joules": np.array([self._queues, self._spent, self._allowed]).tolist()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._rounds = state_dict["rounds"]
        self._queues, self._spent, self._allowed = np.array(state_dict["joules"])


class EnergyAwarePowerControl(PowerControl):
    """The paper's scheme with an EnergyBudget: it minimises V ((c) + (d)) + Σ Q_k e_k. `budget` is the peak power.

    Args:
        tradeoff: V, in J² for a unit of G(t). A larger one lowers G(t), and lets the queues grow longer.

    Example:
        >>> from wfl_lightning import callbacks as cb, radio_trials
        >>> stages = [cb.WirelessChannel(), EnergyAwarePowerControl(tradeoff=1e-9), cb.AirCompAggregation()]
        >>> trials = radio_trials([*stages, cb.CostMeter(), EnergyBudget("1 uJ")], devices=5, draws=100)
        >>> bool(trials["energy/budget_use"].iloc[-1] < 1.2)  # full power would be 5
        True
    """

    label = "Guo et al. (energy queues)"
    needs = (QUEUES, Need.ADDITIVE_UPLINK)

    tradeoff = Setting[float]("power.tradeoff")

    def __init__(self, *, tradeoff: float | str = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.tradeoff = tradeoff

    def _settle(self) -> None:
        super()._settle()
        if self.constraint == "sum":
            raise InputError(f"{type(self).__name__} needs each device's own peak. Set power.constraint to individual.")

    def allocate(self, candidates: Candidates) -> Floats:
        record = candidates.record
        queues = record.energy.queues[np.isin(record.devices, candidates.devices)]
        return solve_priced(candidates.problem, queues / (self.tradeoff * meter_in(record).bandwidth))
