"""Trying the network, the loss and the metrics on a few samples, to find out how a set is to be scored."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric, MetricCollection

from wfl_lightning.data.batches import Indices, Shard
from wfl_lightning.data.rows import Batch
from wfl_lightning.engines.trials import trial_samples
from wfl_lightning.evaluation.accuracy import Accuracy, guess_accuracy
from wfl_lightning.evaluation.loss import guess_reduction
from wfl_lightning.evaluation.metrics import Metrics, loss_takes_logits
from wfl_lightning.evaluation.predictions import Call, PredictAt, Prediction, SampleAxes, Watch, joined, predict
from wfl_lightning.learning.losses import ignored_classes, is_stock
from wfl_lightning.learning.task import Task
from wfl_lightning.state.trees import tensors_in
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.streams import stream

TARGETS_SAMPLED = 512
"""Of data that are slow to read, and of targets that are large."""

_TRIED_SAMPLES = 6
# For the largest tensor of a forward pass: what stays in a processor's cache, and what any machine can spare.
_CACHE_BYTES, _MOST_BYTES = 2**24, 2**26
_FEWEST, _MOST = 32, 256
# A custom loss, or a collate_fn that pads, may depend on the batch. So its size is one that can be stated.
_STATED_SIZE = 100


@dataclass(frozen=True)
class Scoring:
    """How a task is scored.

    Attributes:
        accuracy: The one among the `metrics` that the contract describes, if any.
        are_logits: Whether the loss has shown the outputs to be logits.
    """

    metrics: Metrics
    accuracy: Accuracy | None = None
    are_logits: bool = False
    reduction: str = "auto"
    sample_axes: SampleAxes = (None,)
    batch_size: int = 1

    def as_contract(self) -> dict[str, Any]:
        """The settings of a `Contract` that state what was found."""
        if self.accuracy is None:
            return {"task": "none", "ignored_classes": None, "reduction": self.reduction}
        return {"task": self.accuracy.task, "ignored_classes": self.accuracy.ignored, "reduction": self.reduction}


class Samples(NamedTuple):
    """What the trials draw from.

    Attributes:
        example: A batch that is known to work.
        batch: Gives the samples at any positions below `length`. It may fail.
        has_own_collate: Whether the user's code joins them.
    """

    example: Batch
    batch: Callable[[Indices], Batch]
    length: int
    has_own_collate: bool

    @classmethod
    def of(cls, shard: Shard, task: Task) -> "Samples":
        def batch(positions: Indices) -> Batch:
            return shard.batch(positions, stream(task.seed, "rehearsal"))

        return cls(batch(np.arange(trial_samples(task)) % len(shard)), batch, len(shard), shard.collate_fn is not None)


def distinct_targets(shard: Shard, every: int, at_once: int) -> Tensor | None:
    """The values that the targets of every so many samples take, if they are real tensors."""
    batches = list(shard.take(np.arange(0, len(shard), every)).targets(at_once))
    if not all(isinstance(targets, Tensor) and not targets.is_complex() for targets in batches):
        return None
    return torch.cat([targets.detach().cpu().unique() for targets in batches]).unique()


def find_scoring(task: Task, given: Mapping[str, Metric] | None, samples: Samples, values: Tensor | None) -> Scoring:
    """Needs the network in eval mode. `values` are those that targets are known to take."""

    def predict_at(positions: Indices) -> Prediction:
        return predict(task, samples.batch(positions), len(positions))

    hardware = next(task.network.parameters()).device
    example = predict(task, samples.example, 1).pair
    accuracy = _accuracy(task, given, example, values)
    named = dict(MetricCollection(given).items() if isinstance(given, Metric | list | tuple) else given or {})
    if accuracy is not None:
        if "accuracy" in named:
            raise InputError("model.contract.task describes test/accuracy, but model.metrics has its own 'accuracy'.")
        named["accuracy"] = accuracy
    were_whole = not any(tensor.is_floating_point() for tensor in tensors_in(samples.example[1]))
    metrics = Metrics(named, example, were_whole, hardware)
    are_logits = metrics.tell_logits_by_range and loss_takes_logits(task.loss, *example)

    # From all over the set, which may be sorted by class or by length.
    spread = np.linspace(0, samples.length - 1, _TRIED_SAMPLES).astype(np.int64)
    one_at_a_time = task.local.batch_size == 1  # such samples need not fit into one batch
    axes, sample_bytes = _measure(predict_at, spread[:1] if one_at_a_time else spread[:3])
    reduction: str = task.contract.reduction
    if reduction == "auto":
        reduction = guess_reduction(task.loss, predict_at, spread[:1] if one_at_a_time else spread)
    if sample_bytes is None:
        batch_size = task.local.batch_size
    elif one_at_a_time and (samples.has_own_collate or not _batches_like_singles(predict_at, spread[:3], axes)):
        batch_size = 1
    else:
        batch_size = _batch_size_for(sample_bytes, hardware, samples.has_own_collate or not is_stock(task.loss))
    return Scoring(metrics, accuracy, are_logits, reduction, axes, batch_size)


def _accuracy(
    task: Task, given: Mapping[str, Metric] | None, example: tuple[Any, Any], values: Tensor | None
) -> Accuracy | None:
    name, ignored = task.contract.task, task.contract.ignored_classes
    if name == "auto":
        accuracy = guess_accuracy(task, *example, values) if given is None else None
    else:
        accuracy = None if name == "none" else Accuracy(name, ignored_classes(task.loss))
    if ignored is None:
        return accuracy
    if accuracy is None:
        raise InputError("model.contract.ignored_classes is for the default accuracy. Set model.contract.task too.")
    return Accuracy(accuracy.task, ignored)


def _measure(predict_at: PredictAt, positions: Indices) -> tuple[SampleAxes, int | None]:
    """Return the axes that count samples, and the bytes that one more sample adds to the largest tensor."""
    try:
        with Watch(_result_bytes) as small:
            once = predict_at(positions)
        with Watch(_result_bytes) as large:
            twice = predict_at(np.tile(positions, 2))
    except Exception:  # a network or a loss that takes no batch of such a size
        return (None,), None
    largest = max(set(large.notes) - set(small.notes), default=max(large.notes))  # a transposed weight does not grow
    return _find_sample_axes(once, twice), largest // twice.samples


def _result_bytes(call: Call) -> int | None:
    first = call.result[0] if isinstance(call.result, tuple) and call.result else call.result  # as from an LSTM
    return first.nbytes if isinstance(first, Tensor) and first.layout == torch.strided else None


def _batches_like_singles(predict_at: PredictAt, positions: Indices, axes: SampleAxes) -> bool:
    """Whether a network that trains on one sample at a time gives the same outputs for several at once."""
    try:
        singles = joined([predict_at(single) for single in positions[:, None]], axes)
        torch.testing.assert_close(predict_at(positions).pair, singles, rtol=1e-3, atol=1e-5)
    except Exception:
        return False
    return True


def _batch_size_for(sample_bytes: int, hardware: torch.device, affects_scores: bool) -> int:
    """The samples in a batch, if each adds `sample_bytes` to the largest tensor of a forward pass."""
    sample_bytes = max(sample_bytes, 1)
    if affects_scores:
        wanted = _STATED_SIZE
    elif hardware.type == "cpu":
        wanted = min(max(_CACHE_BYTES // sample_bytes // _FEWEST * _FEWEST, _FEWEST), _MOST)
    else:
        wanted = _MOST
    return max(min(wanted, _MOST_BYTES // sample_bytes), 1)


def _find_sample_axes(once: Prediction, twice: Prediction) -> SampleAxes:
    """Compare a batch with one that holds each of its samples twice."""

    def axis_of(single: Tensor, double: Tensor) -> int | None:
        sizes = list(zip(single.shape, double.shape, strict=False))
        wanted = (once.samples, twice.samples)
        return sizes.index(wanted) if sizes.count(wanted) == 1 else None

    return list(map(axis_of, tensors_in(once.pair), tensors_in(twice.pair)))
