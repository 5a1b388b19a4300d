"""Power stages of the digital uplink that solve for an allocation. docs/resources.md states each problem."""

import math
from typing import Any

import numpy as np

from wfl_lightning.callbacks.power.rates import RateCandidates, RateControl, devices_remember
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.record import Round, StagesInPlay
from wfl_lightning.support.errors import InputError, check_number, warn
from wfl_lightning.wireless.allocation import Allocation, least_cost, least_latency, match_to_blocks
from wfl_lightning.wireless.arrays import Floats, any_of


class _Optimiser(RateControl):
    """Weighs rates against each other, which takes noise: with none, every rate is infinite."""

    def on_round_start(self, record: Round) -> None:
        if not record.uplink.noise_variance > 0:
            raise InputError(f"{type(self).__name__} needs noise on the uplink. Raise channel.uplink_noise_std.")


class LeastLatencyRates(_Optimiser):
    """Divides the band so that the round ends soonest: all finish together, at full power and top speed.

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [LeastLatencyRates(), cb.DigitalAggregation()]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> first, second = record.power.channel_uses
        >>> round(float(first / second), 9)
        1.0
    """

    label = "Least latency"

    def allocate(self, candidates: RateCandidates) -> Allocation:  # type: ignore[override]
        return least_latency(candidates)


class LeastCostRates(_Optimiser):
    """Chooses the speeds and powers with the least joules + price × seconds, after FEDL (Tran et al., 2019).

    All compute, and then take turns on the whole band.

    Args:
        price: The joules that a second is worth.
        min_power: The least power that a device sends with.
        min_frequency: The least speed of a processor, unless its top speed is lower.

    Example:
        >>> LeastCostRates(price=0.1, min_power="200 mW", budget="1 W").min_power
        0.2
    """

    label = "Least cost"

    price = Setting[float]("power.price")
    min_power = Setting[float]("power.min_power")
    min_frequency = Setting[float]("power.min_frequency")

    def __init__(
        self, *, price: float | str = 1.0, min_power: float | str = 0.0, min_frequency: float | str = 0.0, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.price, self.min_power, self.min_frequency = price, min_power, min_frequency

    def _settle(self) -> None:
        super()._settle()
        if self.min_power > (least := self.budget[self.budget > 0].min()):
            raise InputError(f"power.min_power is {self.min_power:g} W, which is above a power.budget of {least:g} W.")

    def allocate(self, candidates: RateCandidates) -> Allocation:  # type: ignore[override]
        if self.min_frequency and not any_of(candidates.cycles):
            warn("Training takes no time, so power.min_frequency changes nothing. Set cost.cycles_per_step.")
        return least_cost(candidates, self.price, self.min_power, self.min_frequency)


class MatchedBlocks(_Optimiser):
    """Matches devices to resource blocks so that the most data can be expected to arrive, after Chen et al. (2021).

    It maximises Σ q_k (1 − the packet's chance of error). A device with no block neither trains nor sends.

    Args:
        interference: The watts of interference on each block, which all have an equal band. One value stands for a
            block for each device of the round.
        waterfall: m. A packet fails with the chance 1 − exp(−m/SINR).
        max_delay: The most seconds that a device may take to compute and send.
        max_energy: The most joules that it may spend on that. It lowers its power to keep to them.

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> record = Round(1, torch.ones(4), sizes=[10, 30, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [MatchedBlocks(interference=[0, "1 mW"], waterfall=0.01), cb.DigitalAggregation()]
        >>> cb.communicate(record, stages, lambda r: r.received + 1).shape, record.weights.tolist()
        (torch.Size([4]), [0.0, 0.5, 0.5])
    """

    label = "Matched blocks"

    interference = Setting[Floats]("power.interference")
    max_delay = Setting[float | None]("power.max_delay")
    max_energy = Setting[float | None]("power.max_energy")

    def __init__(
        self,
        *,
        interference: float | str | list[float | str] = 0.0,
        waterfall: float | str = 1.0,
        max_delay: float | str | None = None,
        max_energy: float | str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(waterfall=waterfall, **kwargs)
        self.interference, self.max_delay, self.max_energy = interference, max_delay, max_energy

    def _settle(self) -> None:
        super()._settle()
        check_number("power.waterfall", self.waterfall)
        if self.interference.ndim > 1 or not self.interference.size:
            raise InputError("power.interference must list the watts on each block, such as [0, 0, '1 mW'].")

    def check_stages(self, stages: StagesInPlay) -> None:
        if devices_remember(stages):  # whether a device will go without a block depends on the fading
            warn(
                f"If {type(self).__name__} gives a device no block in some round, the run will stop there, since "
                "model.personal and model.local.keep_optimizer_state would keep training that nobody paid for."
            )

    def allocate(self, candidates: RateCandidates) -> Allocation:  # type: ignore[override]
        limits = self.max_delay or math.inf, self.max_energy or math.inf
        blocks = np.full(self.interference.shape or len(candidates.record.devices), self.interference)
        return match_to_blocks(candidates, blocks, self.waterfall or 0.0, *limits)
