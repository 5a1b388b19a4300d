"""Baseline schemes. docs/schemes.md states each rule and its source."""

from typing import Any

import numpy as np

from wfl_lightning.callbacks.power.base import Candidates, PowerControl
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.state.vectors import squared_norm
from wfl_lightning.support.errors import check_number
from wfl_lightning.wireless.arrays import Floats
from wfl_lightning.wireless.power_control import PowerProblem, minimise_mse, select_by_mse


def _own_budgets(problem: PowerProblem) -> Floats:
    """Each device's budget, for rules that know no pooling: a sum budget is split evenly."""
    return problem.budget / len(problem.cost) if problem.pooled else problem.budget


class ChannelInversion(PowerControl):
    """Every device inverts its channel, with weights ρ = q. The worst channel sets the level.

    p_k = q_k min_j √(P_j/c_j)/q_j, under individual budgets.

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> channel = cb.WirelessChannel(fading=lambda t, devices, rng: [[1, 1], [1, 2]])  # uplink gains 1 and 4
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [channel, ChannelInversion(), cb.AirCompAggregation()]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> record.weights.round(2).tolist()
        [0.25, 0.75]
    """

    label = "Channel inversion"
    offers = (Need.WEIGHTS_BY_SHARE,)
    data_blind = True

    def allocate(self, candidates: Candidates) -> Floats:
        return candidates.problem.scale_to_budget(candidates.shares)


class IdealFedAvg(ChannelInversion):
    """Plays FedAvg with no fading and no noise, whatever the channel's settings: w ← Σ q_k w_k.

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [cb.WirelessChannel(), IdealFedAvg(), cb.AirCompAggregation()]
        >>> cb.communicate(record, stages, lambda r: r.received + 1)
        tensor([2., 2., 2., 2.])
    """

    label = "Ideal FedAvg"
    role = "ideal"
    asks = (Need.PERFECT_LINKS,)


class TruncatedInversion(PowerControl):
    """Devices with a good enough uplink get equal weights, at the largest common amplitude.

    p_k = min_j √(P_j/c_j) over the devices with g_j^up ≥ `min_gain`, under individual budgets. The rest are silent.

    Args:
        min_gain: The least uplink gain |h|² that a device transmits with, path loss included.

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> channel = cb.WirelessChannel(fading=lambda t, devices, rng: [[1, 1], [1, 2]])  # uplink gains 1 and 4
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [channel, TruncatedInversion(min_gain=2), cb.AirCompAggregation()]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> record.weights.round(2).tolist()
        [0.0, 1.0]
    """

    label = "Truncated inversion"
    data_blind = True

    min_gain = Setting[float]("power.min_gain")

    def __init__(self, *, min_gain: float | str = 0.1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.min_gain = min_gain

    def allocate(self, candidates: Candidates) -> Floats:
        return candidates.problem.scale_to_budget(candidates.uplink_gains >= self.min_gain)

    def _why_it_chose_nobody(self) -> str:
        return (
            f"No uplink gain reached power.min_gain ({self.min_gain:g}). That gain includes path loss, so a loss of "
            "100 dB needs a min_gain of about 1e-11."
        )


class MSEThreshold(PowerControl):
    """Drops devices greedily until the aggregate's predicted error is small; the rest get weights ∝ q.

    The error per parameter is Σ ρ_k² σ_d²/(p_s² g_k^dl) + σ_u²/(Σp)².

    Args:
        max_error: The error per parameter to reach, as a fraction of ‖w‖²/d.
        uplink_only: Leave the downlink's noise out of the predicted error.

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> channel = cb.WirelessChannel(fading=lambda t, devices, rng: [[1, 1], [1, 2]])  # uplink gains 1 and 4
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [channel, MSEThreshold(max_error=0.01), cb.AirCompAggregation()]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> record.weights.round(2).tolist()
        [0.25, 0.75]
    """

    label = "MSE threshold"
    data_blind = True

    max_error = Setting[float]("power.max_error")
    uplink_only = Setting[bool]("power.uplink_only")

    def __init__(self, *, max_error: float | str = 1e-3, uplink_only: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.max_error = max_error
        self.uplink_only = uplink_only

    def allocate(self, candidates: Candidates) -> Floats:
        record = candidates.record
        kept = select_by_mse(
            candidates.problem,
            candidates.shares,
            np.zeros(len(candidates.devices)) if self.uplink_only else candidates.downlink_variance,
            record.uplink.noise_variance,
            self.max_error * squared_norm(record.global_model) / len(record.global_model),
        )
        return candidates.problem.scale_to_budget(candidates.shares * kept)


class FullPower(PowerControl):
    """Every device spends its whole budget, so weights follow the channel's amplitude.

    p_k = √(P_k/c_k).

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> channel = cb.WirelessChannel(0, 0, fading=lambda t, devices, rng: [[1, 1], [1, 2]])  # uplink gains 1 and 4
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [channel, FullPower(), cb.AirCompAggregation()]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> record.weights.round(2).tolist()
        [0.33, 0.67]
    """

    label = "Full power"
    data_blind = True

    def allocate(self, candidates: Candidates) -> Floats:
        return np.sqrt(_own_budgets(candidates.problem) / candidates.problem.cost)


class MSEOptimal(PowerControl):
    """Chooses the amplitudes and receive scale with the least uplink error, after Cao et al. (2020).

    It minimises Σ s_k (p_k/ζ − q_k)² + σ_u²/ζ², where s_k is the power of a signal. The weights add up to less than 1.

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> channel = cb.WirelessChannel(fading=lambda t, devices, rng: [[1, 1], [1, 2]])  # uplink gains 1 and 4
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [channel, MSEOptimal(), cb.AirCompAggregation()]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> record.weights.round(2).tolist()
        [0.25, 0.75]
    """

    label = "MSE-optimal"
    data_blind = True

    def _optimum(self, candidates: Candidates) -> tuple[Floats, float]:
        noise = candidates.record.uplink.noise_variance
        return minimise_mse(candidates.problem, candidates.shares, candidates.signal_power, noise)

    def allocate(self, candidates: Candidates) -> Floats:
        return self._optimum(candidates)[0]

    def receive_scale(self, candidates: Candidates, amplitudes: Floats) -> float:
        return self._optimum(candidates)[1]


class COTAF(TruncatedInversion):
    """Precodes updates by √α_t, which grows as they shrink, after Sery et al. (2021). Always sends updates.

    α_t = min_k P_k/‖Δ_k‖². Devices with g_k^up ≥ `min_gain` arrive with p = √(α_t × `min_gain`).

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> channel = cb.WirelessChannel(fading=lambda t, devices, rng: [[1, 1], [1, 2]])  # uplink gains 1 and 4
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [channel, COTAF(), cb.AirCompAggregation()]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> record.weights.round(2).tolist()
        [0.5, 0.5]
    """

    label = "COTAF"
    asks = (Need.UPDATES,)
    data_blind = True

    def _settle(self) -> None:
        super()._settle()
        check_number("power.min_gain", self.min_gain, above=True)

    def allocate(self, candidates: Candidates) -> Floats:
        update_energy = candidates.signal_power * len(candidates.record.global_model)
        alpha = np.min(_own_budgets(candidates.problem) / update_energy)
        return np.asarray(np.sqrt(alpha * self.min_gain) * (candidates.uplink_gains >= self.min_gain))
