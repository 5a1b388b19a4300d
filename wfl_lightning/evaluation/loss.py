"""The loss of a whole set: one call on all its outputs where that can be had, and otherwise from its batches."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor

from wfl_lightning.data.batches import Indices
from wfl_lightning.evaluation.predictions import Call, PredictAt, Prediction, SampleAxes, Watch, joined
from wfl_lightning.learning.losses import Loss, is_stock

LossValue = Callable[[Any, Any], float]

# A prime, as is (167 − 1)/2, so that no layer's width is likely to pass for a count of pairs.
_TELLING_ROWS = 167
_STOCK_REDUCTIONS = {"sum": "sum", "batchmean": "sample mean"}


def combined(batches: Sequence[Prediction], reduction: str, penalty: float = 0.0) -> float:
    """Combine the batches' losses as `Contract.reduction` says. A sum counts the `penalty` in each of them once."""
    batches = [batch for batch in batches if batch.terms]  # a mean over no targets is 0/0
    if not batches:
        return math.nan
    if reduction == "sum":
        return sum(batch.loss - penalty for batch in batches) + penalty
    weights = [batch.samples if reduction == "sample mean" else batch.terms for batch in batches]
    return sum(batch.loss * weight for batch, weight in zip(batches, weights, strict=True)) / sum(weights)


def penalty_in(loss: LossValue, batch: Prediction, axes: SampleAxes) -> float:
    """The part of a summed loss that does not grow with the batch B: 2 L(B) − L(B and B again)."""
    twice = joined([batch, batch], axes)
    try:
        return 2 * batch.loss - loss(*twice) if twice and _repeats(loss, batch) else 0.0
    except Exception:  # a stash that is missing or of another size
        return 0.0


def in_one_call(loss: LossValue, batches: Sequence[Prediction], axes: SampleAxes) -> float | None:
    """The loss of all the batches joined. None if they do not join, or if it pairs samples or reads a stash."""
    whole = joined(batches, axes)
    if whole is None:
        return None
    try:
        if not (_repeats(loss, batches[0]) and _repeats(loss, batches[-1])):
            return None
        rows, each_axis = torch.arange(_TELLING_ROWS) % sum(batch.samples for batch in batches), iter(axes)
        sample = apply_to_collection(
            whole, Tensor, lambda part: part.index_select(next(each_axis), rows.to(part.device))
        )
        with Watch(_pairs_samples) as pairs:
            loss(*sample)
        return None if any(pairs.notes) else loss(*whole)
    except Exception:  # a stash that is missing or of another size
        return None


def _repeats(loss: LossValue, batch: Prediction) -> bool:
    """Whether the loss gives the batch's value again. Features that a hook has stashed belong to one batch at most."""
    again = loss(*batch.pair)
    return math.isclose(again, batch.loss, rel_tol=1e-5) or math.isnan(again + batch.loss)


def _pairs_samples(call: Call) -> bool:
    """Whether the result has two axes of samples, which would not fit the memory for a whole test set."""
    size = call.result.numel() if isinstance(call.result, Tensor) else 0
    return size > 0 and any(size % pairs == 0 for pairs in (_TELLING_ROWS**2, math.comb(_TELLING_ROWS, 2)))


def guess_reduction(loss: Loss, predict_at: PredictAt, positions: Indices) -> str:
    """Find out from a few samples whether a loss is a sum or a mean. `Contract.reduction` bypasses this."""
    if is_stock(loss):
        return _STOCK_REDUCTIONS.get(getattr(loss, "reduction", "mean"), "mean")
    try:
        once, twice, six_times = (predict_at(np.tile(positions, copies)).loss for copies in (1, 2, 6))
        # Each copy of the samples adds as much to a sum, whatever penalty it includes.
        grows = not math.isclose(once, twice, rel_tol=1e-5)
        if grows and math.isclose(six_times - once, 5 * (twice - once), rel_tol=0.05):
            return "sum"
        # The two means differ only if the samples have different numbers of targets.
        singles = [predict_at(single) for single in positions[:, None]]
    except Exception:  # a network or a loss that takes no batch of such a size
        return "mean"
    by_target, by_sample = (abs(combined(singles, mean) - once) for mean in ("mean", "sample mean"))
    return "sample mean" if by_sample < 1e-5 * abs(once) < by_target else "mean"
