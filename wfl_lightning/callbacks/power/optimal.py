"""The paper's scheme, whose amplitudes minimise G(t), and a variant that also keeps the weights even."""

import logging
import math
from abc import abstractmethod
from typing import Any

import numpy as np

from wfl_lightning.callbacks.power.base import Candidates, PowerControl
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.record import Plan, Round
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.support.errors import InputError
from wfl_lightning.wireless.arrays import Floats
from wfl_lightning.wireless.power_control import PowerProblem, balanced_problem, solve_closed_form
from wfl_lightning.wireless.semidefinite import SDRError, relax_and_recover

logger = logging.getLogger(__name__)

_OBJECTIVE_TOLERANCE = 1e-6
# A rough rule for SCS on one core; its time grows about with K³.
_SECONDS_FOR_100_DEVICES = 2.5


class _GapMinimiser(PowerControl):
    """Minimises terms (c) and (d) of G(t).

    Args:
        min_weight: Silence the devices whose weight ρ falls below this, and solve again for the rest.
    """

    min_weight = Setting[float]("power.min_weight")

    def __init__(self, *, min_weight: float = 0.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.min_weight = min_weight

    @abstractmethod
    def _solve(self, problem: PowerProblem, record: Round) -> Floats: ...

    def allocate(self, candidates: Candidates) -> Floats:
        if not self.min_weight:
            return self._solve(candidates.problem, candidates.record)
        kept = np.ones(len(candidates.devices), dtype=bool)
        while True:
            amplitudes = np.zeros(len(kept))
            amplitudes[kept] = self._solve(candidates.problem.restricted_to(kept), candidates.record)
            weak = kept & (amplitudes < self.min_weight * amplitudes.sum())
            weak[amplitudes.argmax()] = False
            if not weak.any():
                return amplitudes
            kept &= ~weak


class ClosedFormPowerControl(_GapMinimiser):
    """Finds the optimum of the paper's problem from its KKT conditions, for any number of devices.

    It minimises (Σ θ_k p_k² + n)/(Σp)² within the budget. With no downlink noise, all use full power.

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> channel = cb.WirelessChannel(0, 0.1, fading=lambda t, devices, rng: [[1, 1], [1, 2]])  # gains 1 and 4
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [channel, ClosedFormPowerControl(), cb.AirCompAggregation()]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> record.weights.round(2).tolist()
        [0.33, 0.67]
    """

    label = "Guo et al. (closed form)"
    data_blind = True

    def _solve(self, problem: PowerProblem, record: Round) -> Floats:
        return solve_closed_form(problem)


class SDRPowerControl(_GapMinimiser):
    """Solves the paper's problem by its own method: semidefinite relaxation, with SCS.

    It minimises (Σ θ_k p_k² + n)/(Σp)² within the budget, and reaches the optimum of ClosedFormPowerControl.

    Args:
        max_seconds: Refuse at the start a problem whose solution is expected to take longer, per round.

    Example:
        >>> SDRPowerControl(constraint="sum", budget="30 dBm").budget.item()  # watts
        1.0
    """

    label = "Guo et al. (SDR)"
    data_blind = True

    max_seconds = Setting[float]("power.max_seconds")

    def __init__(self, *, max_seconds: float | str = 10.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.max_seconds = max_seconds

    def check_plan(self, plan: Plan) -> None:
        super().check_plan(plan)
        seconds = _SECONDS_FOR_100_DEVICES * (plan.cohort / 100) ** 3
        if seconds > self.max_seconds:
            raise InputError(
                f"SDR for {plan.cohort} devices would take about {seconds:,.0f} s a round, over power.max_seconds "
                f"({self.max_seconds:g}). ClosedFormPowerControl (--config scheme/closed_form) finds the same "
                "optimum at once; or set model.cohort."
            )

    def on_power_control(self, record: Round) -> None:
        record.metrics |= {"sdr/rank_one_residual": math.nan, "sdr/fallback": 0}
        super().on_power_control(record)

    def _solve(self, problem: PowerProblem, record: Round) -> Floats:
        exact = solve_closed_form(problem)
        try:
            amplitudes, record.metrics["sdr/rank_one_residual"] = relax_and_recover(problem)
            reached, optimum = problem.objective(amplitudes), problem.objective(exact)
            if not reached <= optimum * (1 + _OBJECTIVE_TOLERANCE):
                raise SDRError(f"SCS was inaccurate (objective {reached:.8g}, optimum {optimum:.8g})")
        except SDRError as error:
            if record.ranks.rank == 0:
                logger.warning("Round %d: %s. Using the closed form for this round.", record.number, error)
            record.metrics["sdr/fallback"] = 1
            return exact
        return amplitudes


class BalancedPowerControl(PowerControl):
    """Weighs the noise of both links against the error that uneven weights cause. Always sends updates.

    It minimises s√(d/K) Σ(ρ_k − q_k)²/(K q_k) + Σ ρ_k² v_k + σ_u²/(Σp)² within the budget, in closed form. Here s is
    the median power per parameter of the updates, and v_k the error per parameter of the model that device k received.

    Example:
        The second device has the better uplink. It gains weight only when the noise calls for it:

        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> for noise in (0.01, 10):
        ...     channel = cb.WirelessChannel(0, noise, fading=lambda t, devices, rng: [[1, 1], [1, 2]])
        ...     record = Round(1, torch.ones(4), sizes=[10, 10], learning_rate=0.001, local_steps=5)
        ...     stages = [channel, BalancedPowerControl(), cb.AirCompAggregation()]
        ...     aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        ...     print(record.weights.round(2).tolist())
        [0.5, 0.5]
        [0.33, 0.67]
    """

    label = "Balanced"
    asks = (Need.UPDATES,)
    data_blind = True

    def allocate(self, candidates: Candidates) -> Floats:
        record = candidates.record
        problem = balanced_problem(
            candidates.problem,
            candidates.shares,
            candidates.downlink_variance,
            record.uplink.noise_variance,
            float(np.median(candidates.signal_power)),  # so that a few wild updates cannot set the price
            len(record.global_model),
        )
        return solve_closed_form(problem)
