"""The analog broadcast of the model, in each of its modes. docs/channel.md derives them."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.device_state import DeviceState
from wfl_lightning.rounds.matrices import mean_square
from wfl_lightning.rounds.outputs import Broadcast
from wfl_lightning.rounds.record import Round
from wfl_lightning.state.vectors import squared_norm
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.streams import Streams
from wfl_lightning.wireless.arrays import Floats, all_of, any_of
from wfl_lightning.wireless.channels.estimation import tracked_noise, tracking_gain


class ModelBroadcast(RoundCallback):
    """The paper's downlink: the server spends its whole power on w."""

    def payload(self, record: Round) -> Tensor:
        """What goes over the air."""
        return record.global_model

    def send(self, record: Round, power: float) -> None:
        if record.has_models:
            self._finish(record, *self._over_the_air(record, self.payload(record), power))
            return
        variance = record.downlink.broadcast_variance(1.0, power)  # a draw's model has unit power
        record.write(Broadcast(None, variance))
        record.metrics["noise/downlink_predicted"] = _mean(variance[np.isfinite(variance)])

    def _over_the_air(self, record: Round, payload: Tensor, power: float) -> tuple[Floats, Floats]:
        """Put each device's copy of `payload` in `record.received`. Return the predicted and the measured noise."""
        variance = record.downlink.broadcast_variance(mean_square(payload), power)
        record.received = received = record.new_matrix()
        scales, stds = record.downlink.alignment.real[record.held], np.sqrt(variance[record.held])
        if not any_of(stds) and all_of(scales == 1):
            received.copy_(payload)
            return variance, np.zeros(len(received))
        streams = Streams(record.seed, "downlink noise", record.number, record.held_devices, record.storage.noise_on)
        return variance, streams.add_noise(payload, scales, stds, out=received)

    def _finish(self, record: Round, variance: Floats, measured: Floats) -> None:
        record.write(Broadcast(record.received, variance))
        measured = record.gather(measured)
        heard = np.isfinite(measured)
        record.metrics["noise/downlink_predicted"] = _mean(variance[heard])
        record.metrics["noise/downlink_measured"] = _mean(measured[heard])


def _mean(values: Floats) -> float:
    return float(values.sum()) / len(values) if len(values) else math.nan


class OffsetBroadcast(ModelBroadcast):
    """Broadcasts x = w − w(1). Everyone knows w(1), so no power is spent on it."""

    def __init__(self) -> None:
        self._initial: Tensor | None = None

    def payload(self, record: Round) -> Tensor:
        return record.global_model - self._anchor(record)

    def _anchor(self, record: Round) -> Tensor:
        if not record.has_models:
            raise InputError("channel.broadcast offset and tracked need real models, which a draw does not have.")
        model = record.global_model
        if record.number == 1:
            self._initial = model.clone()
        if self._initial is None or self._initial.shape != model.shape:
            raise InputError(
                "channel.broadcast offset and tracked need the trainable parameters of round 1. "
                "Start from round 1, and do not freeze or unfreeze layers; or broadcast the model."
            )
        self._initial = self._initial.to(model)
        return self._initial

    def send(self, record: Round, power: float) -> None:
        noise = self._over_the_air(record, self.payload(record), power)
        record.received.add_(self._anchor(record))
        self._finish(record, *noise)

    def state_dict(self) -> dict[str, Any]:
        return {"initial": None if self._initial is None else self._initial.cpu()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._initial = state_dict["initial"]


class TrackedBroadcast(OffsetBroadcast):
    """Each device blends the new copy of x into a running estimate, with a gain that the server announces."""

    def __init__(self) -> None:
        super().__init__()
        self.estimates = DeviceState()
        # The server's view of each estimate: the same blend of noise-free copies, and the variance of the rest.
        self.means = DeviceState()
        self._variances = np.empty(0)

    def _over_the_air(self, record: Round, payload: Tensor, power: float) -> tuple[Floats, Floats]:
        if record.number == 1:
            self._variances = np.zeros(len(record.sizes))
        copy_variance, _ = super()._over_the_air(record, payload, power)
        noise, means = self._variances[record.devices], [self.means[device] for device in record.held_devices]

        def distances(vectors: Iterable[Tensor]) -> Floats:
            return np.array([squared_norm(vector - payload) / len(payload) for vector in vectors])

        lag = record.gather(distances(means))
        gains = tracking_gain(noise, lag, copy_variance)
        for received, mean, device, gain in zip(
            record.received, means, record.held_devices, gains[record.held].tolist(), strict=True
        ):
            if gain:  # with no channel at all, the copy is not finite
                self.estimates[device].lerp_(received, gain)
                mean.lerp_(payload, gain)
            received.copy_(self.estimates[device])
        self._variances[record.devices] = noise = tracked_noise(noise, gains, copy_variance)
        lag *= (1 - gains) ** 2
        record.metrics["noise/downlink_lag"] = lag.mean()
        return noise + lag, distances(record.received)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"variances": torch.tensor(self._variances)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._variances = state_dict["variances"].numpy(force=True).copy()


BROADCASTS = {
    "model": ModelBroadcast,
    "offset": OffsetBroadcast,
    "tracked": TrackedBroadcast,
    "perfect": ModelBroadcast,
}
