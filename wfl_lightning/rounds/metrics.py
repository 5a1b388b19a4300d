"""What every round logs about its aggregate, whatever the stages: the weights, and the error."""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wfl_lightning.rounds.matrices import mean_square
from wfl_lightning.rounds.record import NoModelsError, Round
from wfl_lightning.wireless.arrays import Floats, any_of

_MAX_DEVICES_LOGGED = 256


def log_weights(record: Round) -> None:
    weights, devices = record.weights, len(record.sizes)
    squares = weights.dot(weights)
    record.metrics["devices/selected"] = int(np.count_nonzero(weights > 0))
    record.metrics["devices/effective"] = weights.sum() ** 2 / squares if squares else 0.0
    record.metrics["devices/max_weight"] = weights.max()
    if devices <= _MAX_DEVICES_LOGGED and record.receiver is None:
        everyones = np.zeros(devices)
        everyones[record.devices] = weights
        record.metrics.update(zip(_weight_names(devices), everyones.tolist(), strict=True))


@cache
def _weight_names(devices: int) -> list[str]:
    return [f"rho/{device}" for device in range(devices)]


def log_error(record: Round) -> None:
    """Log how far the aggregate is from Σ q_k v_k, as a mean square per parameter.

    The sum is over the devices that trained and stayed finite, heard or not, with their shares q rescaled to add up
    to 1. v_k is the model or the update, before any encoding.
    """
    energies = getattr(record, "signal_energy", 0.0)  # an uplink that is no Aggregation may not have measured them
    shares = record.shares * (record.ready & np.isfinite(energies))
    if not (total := shares.sum()):
        record.metrics |= {"aggregation/mse": math.nan, "aggregation/nmse": math.nan}
        return
    error, power, parts = (_measured_error if record.has_models else _expected_error)(record, shares / total)
    record.metrics["aggregation/mse"] = error
    record.metrics["aggregation/nmse"] = error / power if power else math.nan
    if parts is not None:
        record.metrics["aggregation/misalignment"], record.metrics["aggregation/noise"] = parts


_Error = tuple[float, float, tuple[float, float] | None]
"""The mean squares of the error and of Σ q_k v_k. For a linear uplink, also those of the misalignment and the noise."""


def _measured_error(record: Round, shares: Floats) -> _Error:
    model, linear = record.global_model, record.linear
    wanted, aggregate = _as_array(record.sum_before_encoding(shares)), _as_array(record.aggregate.to(model))
    with np.errstate(all="ignore"):  # a run may be diverging
        power = _mean_square(wanted)
        if record.sends_updates:
            wanted = wanted + _as_array(model)
        error = _mean_square(aggregate - wanted)
        if linear is None or not (_as_array(linear.noisy) == aggregate).all():  # something has changed it since
            return error, power, None
        noiseless = _as_array(linear.noiseless)
        return error, power, (_mean_square(noiseless - wanted), _mean_square(aggregate - noiseless))


def _as_array(vector: Tensor) -> Any:
    """NumPy's calls cost a small round far less than torch's. A vector on an accelerator stays there."""
    vector = vector.float() if vector.dtype == torch.bfloat16 else vector
    return vector.numpy(force=True) if vector.is_cpu else vector


def _mean_square(vector: Tensor | NDArray[np.floating]) -> float:
    if isinstance(vector, Tensor):
        return mean_square(vector)
    return float(np.einsum("i,i", vector, vector, dtype=np.float64)) / len(vector)


def _expected_error(record: Round, shares: Floats) -> _Error:
    """Σ (a_k ρ_k − q_k)² + σ_u²/ζ², for the independent signals of unit power that a draw assumes."""
    if record.reception.gains is None:
        raise NoModelsError("its aggregate is no known sum").naming(type(record.owner("aggregation")).__name__)
    missed = record.reception.gains - shares
    misalignment, noise = float(missed.dot(missed)), record.receiver_noise() if any_of(record.weights) else 0.0
    return misalignment + noise, float(shares.dot(shares)), (misalignment, noise)
