"""What every power-control scheme shares: the problem, the budget check and the logs."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from wfl_lightning.rounds.callback import RoundCallback, self_contained
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.matrices import squared_norms
from wfl_lightning.rounds.outputs import Power
from wfl_lightning.rounds.record import Plan, Round
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.rounds.stages import perfect_links
from wfl_lightning.state.vectors import squared_norm
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.support.rules import Correction
from wfl_lightning.support.stage_settings import for_each_device
from wfl_lightning.wireless.arrays import Floats, Integers, all_of, any_of, divide_or_inf
from wfl_lightning.wireless.power_control import Constraint, PowerProblem

_BUDGET_TOLERANCE = 1e-9
# A signal of exactly zero would cost nothing at any amplitude.
_MIN_SIGNAL_ENERGY = 1e-60
_NO_CANDIDATES = "Every device was silenced, had no budget, or had no gain that it could use."


def _signal_energy(record: Round) -> Floats:
    """What a scheme is told of each ‖v_k‖²: the truth, but for two cases in which the truth must not steer it."""
    told = record.signal_energy
    if record.limits is not None:  # under privacy, only a bound
        told = np.full(len(record.devices), record.limits.signal_energy)
    elif _copies_are_misscaled(record):
        # Weights that followed the cost would favour the copies that came out too small, and so shrink the model.
        received = record.gather(squared_norms(record.received))
        sound = np.isfinite(received) & (received > 0)
        told = told * np.divide(squared_norm(record.global_model), received, out=np.ones_like(received), where=sound)
    return np.maximum(told, _MIN_SIGNAL_ENERGY)


def _copies_are_misscaled(record: Round) -> bool:
    """Whether devices send back models that CSI errors on the downlink have scaled."""
    if record.sends_updates or not record.has_models or not Correction.UNBIASED_CSI.holds_under(record.rules):
        return False
    return record.downlink.has_csi_errors and bool(record.global_model.any())


def _with_true_costs(problem: PowerProblem, record: Round, budgets: Floats) -> PowerProblem:
    cost = divide_or_inf(np.fmax(record.signal_energy, _MIN_SIGNAL_ENERGY), record.uplink.gains * record.active)
    return PowerProblem(problem.theta, problem.noise, cost, budgets, problem.constraint)


@dataclass(frozen=True)
class Candidates:
    """The devices that can transmit in this round, as a scheme sees them. Each array has one entry for each.

    Attributes:
        problem: θ, n, the costs c and the budget.
        devices: Their numbers in the federation.
        shares: Their data shares q_k, rescaled to add up to 1.
        uplink_gains: g_k^up, as estimated.
        downlink_gains: g_k^dl, as estimated.
        downlink_variance: The noise variance per parameter of the model that each received.
        signal_power: ‖what each sends‖²/d, or under privacy its bound.
        record: The whole round.

    Example:
        >>> class BestUplink(PowerControl):
        ...     def allocate(self, candidates: Candidates):
        ...         best = candidates.uplink_gains == candidates.uplink_gains.max()
        ...         return candidates.problem.scale_to_budget(best)
    """

    problem: PowerProblem
    devices: Integers
    shares: Floats
    uplink_gains: Floats
    downlink_gains: Floats
    downlink_variance: Floats
    signal_power: Floats
    record: Round


class PowerControl(RoundCallback, ABC):
    """Chooses each device's transmit amplitude p_k. A scheme implements `allocate`.

    Amplitudes have shape (K,). Arriving with p_k costs p_k² c_k, where c_k = ‖v_k‖²/g_k^up. The weight is p_k/Σp.

    Args:
        constraint: Each device keeps to its own budget, or the round's devices pool theirs.
        budget: Power per parameter, P_k/d: a number, text such as '23 dBm', or a list with one per device.

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> class ByGain(PowerControl):
        ...     def allocate(self, candidates):
        ...         return candidates.problem.scale_to_budget(candidates.uplink_gains)
        >>> channel = cb.WirelessChannel(fading=lambda t, devices, rng: [[1, 1], [1, 2]])  # uplink gains 1 and 4
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [channel, ByGain(), cb.AirCompAggregation()]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> record.weights.round(2).tolist()
        [0.2, 0.8]
    """

    stage = "power"

    constraint = Setting[Constraint]("power.constraint")
    budget = Setting[Floats]("power.budget")

    def __init__(self, constraint: Constraint = "individual", budget: float | str | list[float | str] = 5.0) -> None:
        self.constraint, self.budget = constraint, budget

    def _settle(self) -> None:
        if not self.budget.any():
            raise InputError("power.budget is zero, so no device could ever transmit.")
        self._offer(Need.POWER_CAPS, self.constraint == "individual")

    @abstractmethod
    def allocate(self, candidates: Candidates) -> ArrayLike:
        """Return an amplitude for each candidate; zero keeps it silent."""

    def receive_scale(self, candidates: Candidates, amplitudes: Floats) -> float:
        """Return ζ, which the server divides what it receives by. With the default, the weights add up to 1."""
        return float(amplitudes.sum())

    def check_plan(self, plan: Plan) -> None:
        self.budgets_per_use(plan.devices)

    def budgets_per_use(self, devices: int) -> Floats:
        """P_k/d for every device of the federation: the power that it may spend in a channel use."""
        return for_each_device("power.budget", self.budget, devices)

    def budgets_in(self, record: Round) -> Floats:
        """P_k for the round's devices, or the cap that privacy sets where that is lower."""
        budgets = self._given_budgets(record)
        return budgets if record.limits is None else np.minimum(budgets, record.limits.budgets)

    def _given_budgets(self, record: Round) -> Floats:
        return record.symbols * self.budgets_per_use(len(record.sizes))[record.devices]

    def problem_for(self, record: Round, uplink_gains: Floats) -> PowerProblem:
        """The round's problem if the uplink had these gains, which is what a receive beam is chosen by."""
        bound = record.bound
        return PowerProblem(
            theta=bound.theta(record.downlink_variance),
            noise=bound.uplink_noise(record.uplink.noise_variance),
            cost=divide_or_inf(_signal_energy(record), uplink_gains * record.active),
            budget=self.budgets_in(record),
            constraint=self.constraint,
        )

    @self_contained
    def on_round_start(self, record: Round) -> None:
        """Only for hooks called by hand and stages that ignore `asks`. Ours have met the request by now."""
        record.sends_updates |= Need.UPDATES in self.asks
        if Need.PERFECT_LINKS in self.asks and not (record.downlink.is_perfect and record.uplink.is_perfect):
            record.links = perfect_links(record)

    def on_power_control(self, record: Round) -> None:
        uplink_gains = record.uplink.gains
        record.problem = problem = self.problem_for(record, uplink_gains)  # for `candidates.record`
        amplitudes, scale, use = np.zeros(len(record.devices)), 1.0, 0.0
        if any_of(usable := problem.usable):
            shares = record.shares[usable]
            candidates = Candidates(
                problem.restricted_to(usable),
                record.devices[usable],
                shares / shares.sum(),
                uplink_gains[usable],
                record.downlink.gains[usable],
                record.downlink_variance[usable],
                _signal_energy(record)[usable] / record.global_model.numel(),
                record,
            )
            amplitudes[usable] = self._checked_amplitudes(candidates)
            if (use := problem.budget_use(amplitudes)) > 1 + _BUDGET_TOLERANCE:
                raise InputError(
                    f"In round {record.number}, {type(self).__name__} spent {use:.10g} times the power budget. "
                    "`problem.scale_to_budget` fits it."
                )
            if any_of(amplitudes):
                scale = self.receive_scale(candidates, amplitudes[usable])
        if not any_of(amplitudes):
            why = self._why_it_chose_nobody() if any_of(usable) else _NO_CANDIDATES
            self._warn_of_silence(
                record,
                f"{type(self).__name__} selected no device in a round, so the model stayed as it was. {why} "
                "The metric devices/selected shows how often.",
            )
        elif _copies_are_misscaled(record):  # one factor for all fits the real signals, and leaves the weights alone
            problem = _with_true_costs(problem, record, self.budgets_in(record))
            factor = math.sqrt(use / problem.budget_use(amplitudes))
            amplitudes, scale = factor * amplitudes, factor * scale
            use = problem.budget_use(amplitudes)
        amplitudes.flags.writeable = False  # a later change would escape the budget check
        record.write(Power(amplitudes / scale, amplitudes, scale, problem))
        if record.limits is not None:  # the logs are of the real signals and budgets
            problem = _with_true_costs(problem, record, self._given_budgets(record))
            use = problem.budget_use(amplitudes)
        record.metrics["power/spent"] = problem.spent(amplitudes).sum()
        record.metrics["power/budget_use"] = use

    def _warn_of_silence(self, record: Round, message: str) -> None:
        """On a clock, a round in which no update is ready yet is no fault of the radio."""
        if any_of(record.ready) or not record.asks_for(Need.STALE_UPDATES):
            warn(message)

    def _why_it_chose_nobody(self) -> str:
        return "Its rule kept every device silent."

    def _checked_amplitudes(self, candidates: Candidates) -> Floats:
        amplitudes, count = np.asarray(self.allocate(candidates), dtype=np.float64), len(candidates.devices)
        if amplitudes.shape != (count,) or not all_of(np.isfinite(amplitudes) & (amplitudes >= 0)):
            raise InputError(
                f"In round {candidates.record.number}, {type(self).__name__} must return {count} finite amplitudes "
                "that are not negative."
            )
        return amplitudes
