"""A server that steps on the simulated clock, while slower devices go on with older models."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from lightning import LightningModule, Trainer
from lightning_utilities import apply_to_collection
from torch import Tensor

from wfl_lightning.callbacks.cost import meter_in
from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.device_state import DeviceState
from wfl_lightning.rounds.record import Plan, Round, StagesInPlay
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.wireless.arrays import Floats, Mask

_ROUNDING = 1e-9  # as a share of the period, so that three periods of 0.1 s cover a job of 0.3 s


@dataclass
class _Clock:
    """Where a run stands. Times are seconds from the start of the coming round, and arrays have an entry per device."""

    due: Floats
    """When its update is ready: in the past if it is waiting, and infinite if the device is idle."""
    staleness: Floats
    """The server's steps since the device took its model."""
    is_lost: Mask
    """Whether the device drops out before it sends."""
    downlink_variance: Floats
    """That of the model which it took."""
    last_tick: float = 0.0
    rounds: int = 0

    @classmethod
    def at_the_start(cls, devices: int) -> "_Clock":
        return cls(np.full(devices, np.inf), np.zeros(devices), np.zeros(devices, dtype=bool), np.zeros(devices))

    @property
    def is_busy(self) -> Mask:
        return np.isfinite(self.due)

    def first_arrivals(self, count: int) -> tuple[float, Mask]:
        """When `count` updates are ready, or all devices have finished if fewer will come; and whose they are."""
        coming = np.flatnonzero(self.is_busy & ~self.is_lost)
        first = coming[np.lexsort((-self.staleness[coming], self.due[coming]))][:count]
        moment = float(self.due[first if len(first) == count else self.is_busy].max(initial=0.0))
        ready = self.is_lost & (self.due <= moment)
        ready[first] = True
        return moment, ready


class Asynchronous(RoundCallback):
    """The server steps after `wait_for` arrivals or every `period` seconds, and does not wait for the other devices.

    A round is one step of the server. Idle devices take the model at its start, and compute for as long as the
    CostMeter says. Those that are ready send together, under that round's fading and power control, and are then idle.
    An update is s stale if the server has stepped s times since its device took the model. Its weight is then
    (1 + s)^−a times what power control gave it, and the server's own model keeps the rest.

    Args:
        wait_for: M, the updates that the server waits for. Any others that are ready wait for the next round.
        period: T, in seconds or as in '50 ms'. The devices that are ready at a multiple of T send then.
        staleness_exponent: The exponent a. With 0, the weights are those of power control.

    Example:
        The first device is three times as fast as the second:

        >>> from wfl_lightning import callbacks as cb, radio_trials
        >>> meter = cb.CostMeter(cycles_per_step=1e9, cpu_frequency=["3 GHz", "0.9 GHz"])
        >>> radio_trials([Asynchronous(wait_for=1), meter], devices=2, draws=5)["staleness/mean"].tolist()
        [0.0, 0.0, 0.0, 3.0, 1.0]
    """

    stage = "timing"
    asks = (Need.STALE_UPDATES,)

    wait_for = Setting[int | None]("timing.wait_for")
    period = Setting[float | None]("timing.period")
    staleness_exponent = Setting[float]("timing.staleness_exponent")

    def __init__(
        self, wait_for: int | None = None, period: float | str | None = None, staleness_exponent: float = 0.5
    ) -> None:
        self._clock = _Clock.at_the_start(0)
        self._waited = 0.0  # from the start of the round in play until its devices send
        # Of each update in flight: the model that the device started from, and all that it will come back with.
        self.starts, self.results = DeviceState(), DeviceState()
        self.wait_for, self.period, self.staleness_exponent = wait_for, period, staleness_exponent

    def _settle(self) -> None:
        if (self.wait_for is None) == (self.period is None):
            raise InputError("Asynchronous needs either timing.wait_for or timing.period. Set exactly one of them.")

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit" and getattr(pl_module, "freeze_batch_norm_after", None):
            raise _refusal("model.freeze_batch_norm_after, since updates in flight would hold the frozen statistics")

    def check_plan(self, plan: Plan) -> None:
        if plan.cohort < plan.devices:
            raise _refusal("model.cohort, since the clock decides which devices are in a round")
        if self.wait_for is not None and self.wait_for > plan.devices:
            raise InputError(f"timing.wait_for is {self.wait_for}, but there are only {plan.devices} devices.")

    def check_stages(self, stages: StagesInPlay) -> None:
        power, scheduler = stages.owners["power"], stages.owners.get("scheduling")
        if privacy := stages.owners.get("privacy"):
            raise _refusal(f"{type(privacy).__name__}, whose account assumes that devices send in the round they train")
        if getattr(power, "plans_computing", False):
            raise _refusal(f"{type(power).__name__}, which plans the computing of devices that start together")
        count = getattr(scheduler, "count", 0)
        if self.wait_for is not None and (count is None or count >= self.wait_for):
            raise InputError(
                f"Under Asynchronous, {type(scheduler).__name__} chooses among the {self.wait_for} updates that the "
                "server waits for. Set scheduling.count below timing.wait_for."
            )

    def on_round_start(self, record: Round) -> None:
        if record.number == 1:
            self.check_plan(Plan(None, len(record.sizes), len(record.devices)))
            self._clock = _Clock.at_the_start(len(record.sizes))
            if not meter_in(record).processors(record).cycles.any():
                warn("Training takes no time, so under Asynchronous all are ready at once. Set cost.cycles_per_step.")
        elif record.number != self._clock.rounds + 1:
            raise InputError(
                f"This is round {record.number}, but the clock covers {self._clock.rounds} rounds. Start from round 1, "
                "or resume from a checkpoint of an asynchronous run."
            )
        record.active &= ~self._clock.is_busy

    def on_ready(self, record: Round) -> None:
        """Put this round's updates in flight, and fill the record with those that are ready when the server steps."""
        clock, meter, started = self._clock, meter_in(record), record.trained
        broadcast = meter.broadcast_seconds(record)
        clock.due[started] = broadcast + meter.processors(record).seconds[started]
        clock.staleness[started] = 0
        clock.is_lost[started] = ~record.active_on_all_ranks()[started]
        clock.downlink_variance[started] = record.downlink_variance[started]

        self._waited, ready = self._wait(earliest=broadcast)
        late = ready & ~started
        if record.has_models:
            for row in np.flatnonzero((started & ~ready)[record.held]).tolist():
                self._put_in_flight(record, row)
            for row in np.flatnonzero(late[record.held]).tolist():
                self._take_back(record, row)
        record.downlink_variance = np.where(late, clock.downlink_variance, record.downlink_variance)
        record.ready, record.active = ready, ready & ~clock.is_lost
        arrived = clock.staleness[record.active]
        record.metrics["staleness/mean"] = arrived.mean() if len(arrived) else math.nan
        record.metrics["staleness/max"] = arrived.max() if len(arrived) else math.nan

    def _wait(self, earliest: float) -> tuple[float, Mask]:
        """Return when the devices send, and which of them have finished."""
        clock = self._clock
        if self.period is None:
            moment, ready = clock.first_arrivals(self.wait_for or 1)
            return max(moment, earliest), ready
        tick, margin = clock.last_tick + self.period, _ROUNDING * self.period
        if tick + margin < earliest:
            warn("The links take longer than timing.period, so the server steps late. See cost/seconds.")
        clock.last_tick = moment = max(tick, earliest)
        return moment, clock.due <= moment + margin

    def _put_in_flight(self, record: Round, row: int) -> None:
        device, training = record.held_devices[row], record.training
        self.starts[device] = record.received[row]
        self.results[device] = {
            "model": training.models[row],
            "buffers": None if training.buffers is None else training.buffers[row],
            "changes": training.changes.pop(int(record.held[row]), {}),
        }
        training.models[row] = record.received[row]  # as for any device that has nothing to send

    def _take_back(self, record: Round, row: int) -> None:
        device, training = record.held_devices[row], record.training
        result = self.results[device]
        record.received[row], training.models[row] = self.starts[device], result["model"]
        if training.buffers is not None:
            training.buffers[row] = result["buffers"]
        if changes := apply_to_collection(result["changes"], Tensor, Tensor.cpu):
            training.changes[int(record.held[row])] = changes
        self.starts[device] = self.results[device] = None

    def on_power_control(self, record: Round) -> None:
        """Lower the stale weights. Their sum stays as it is for the uplink, and the server's step makes up for that."""
        power, discounts = record.power, (1 + self._clock.staleness) ** -self.staleness_exponent
        record.shares = record.shares * discounts  # so that aggregation/mse does not count this as an error
        heard = power.weights > 0
        if (discounts[heard] == 1).all():
            return
        step = float(power.weights @ discounts / power.weights.sum())
        record.step = step * (record.step or 1.0)
        power = replace(power, weights=power.weights * discounts / step)
        if power.amplitudes is not None:
            freshest = discounts[heard].max()  # it keeps its amplitude, and the others turn theirs down
            amplitudes = power.amplitudes * discounts / freshest
            power = replace(power, amplitudes=amplitudes, receive_scale=power.receive_scale * step / freshest)
            if power.problem is not None:
                record.metrics["power/spent"] = power.problem.spent(amplitudes).sum()
                record.metrics["power/budget_use"] = power.problem.budget_use(amplitudes)
        record.power = power

    def on_round_end(self, record: Round) -> None:
        clock, meter = self._clock, meter_in(record)
        uplink = meter.uplink_seconds(record)
        if uplink is None and not record.uplink.is_perfect:
            raise InputError("Asynchronous needs to know how long the uplink takes. Give the uplink an `airtime`.")
        seconds = self._waited + (uplink or 0.0)
        meter.set_seconds(record, seconds)
        clock.due = np.where(record.ready, np.inf, clock.due - seconds)
        clock.last_tick -= seconds
        clock.staleness += record.weights.any()
        clock.rounds = record.number

    def state_dict(self) -> dict[str, Any]:
        return apply_to_collection(asdict(self._clock), np.ndarray, torch.tensor)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._clock = _Clock(**apply_to_collection(state_dict, Tensor, lambda saved: saved.numpy(force=True).copy()))


def _refusal(other: str) -> InputError:
    return InputError(f"Asynchronous cannot be combined with {other}. Leave one of them out.")
