"""Measuring a device's gradient at the global model, which leaves the training run as it is."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from wfl_lightning.engines.base import Engine
from wfl_lightning.state.extras import Extras
from wfl_lightning.state.vectors import ModelState, squared_norm
from wfl_lightning.support.errors import blamed_on
from wfl_lightning.support.streams import stream

_MIN_DEGREES_OF_FREEDOM = 4


class ProbeJob(NamedTuple):
    round_number: int
    device: int
    state: ModelState
    extras: Extras
    """The device's personal ones, and the earlier values of those that the server's step has changed since."""


class DeviceGradient(NamedTuple):
    gradient: Tensor
    """∇F_k, over all of the device's samples."""
    variance: float
    """An unbiased estimate of E‖∇F_k(batch) − ∇F_k‖² for the batches that the device draws."""
    loss: float


def probe_gradient(engine: Engine, job: ProbeJob) -> DeviceGradient:
    """Pass over the device's data in random chunks. Their mean is the gradient; their spread gives its variance."""
    shard, local = engine.task.devices[job.device], engine.task.local
    samples, batch_size = len(shard), local.largest_batch(len(shard))
    # With whole batches, only what the network or a transform draws sets two gradients apart.
    is_whole = batch_size == samples and not local.draws_with_replacement
    chunks = 1 if is_whole else min(samples, max(2, math.ceil(samples / batch_size)))
    passes = _MIN_DEGREES_OF_FREEDOM + 1 if is_whole else math.ceil(_MIN_DEGREES_OF_FREEDOM / max(chunks - 1, 1))
    if engine.layout == "flat" and engine.model.runs_users_code:
        engine.model.load(job.state, True, job.extras)
    engine.load(job.state, True, job.extras)
    shared_part = engine.model.sharing.shared_part
    rng = stream(engine.task.seed, "probe", job.round_number, job.device)
    mean = torch.zeros_like(shared_part(job.state.weights), device=engine.model.hardware)
    seen, scored, squares, mean_loss = 0, 0, 0.0, 0.0
    with blamed_on([job.device], job.round_number), engine.model.seeded(rng):
        for _ in range(passes):
            for chunk in np.array_split(np.arange(samples) if is_whole else rng.permutation(samples), chunks):
                # BatchNorm refuses a single sample; two copies have the same mean gradient.
                batch = engine.batch(shard, chunk.repeat(2 if len(chunk) == 1 else 1), rng)
                loss, gradient = engine.gradient(batch)
                step = shared_part(gradient) - mean
                seen += len(chunk)
                share = len(chunk) / seen
                squares += len(chunk) * (1 - share) * squared_norm(step)  # Welford's update, with weights
                mean += share * step
                if not (math.isnan(loss) and not gradient.any()):  # or all its targets are ignored
                    scored += len(chunk)
                    mean_loss += len(chunk) / scored * (loss - mean_loss)
            if is_whole and seen > samples and not squares:  # nothing is drawn
                break
    if is_whole:
        return DeviceGradient(mean, squares / samples / _MIN_DEGREES_OF_FREEDOM, mean_loss)
    sample_variance = squares / (passes * max(chunks - 1, 1)) * (samples - 1) / samples
    if not local.draws_with_replacement:
        sample_variance *= (samples - batch_size) / (samples - 1)
    return DeviceGradient(mean, sample_variance / batch_size, mean_loss)
