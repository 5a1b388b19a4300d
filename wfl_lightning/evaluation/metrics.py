"""Giving torchmetrics their inputs, such that each computes what one call on the whole set would."""

import copy
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from torchmetrics import Metric, MetricCollection
from torchmetrics.metric import CompositionalMetric
from torchmetrics.wrappers.abstract import WrapperMetric

from wfl_lightning.evaluation.predictions import Call, Watch, moved
from wfl_lightning.learning.contract import logits_of
from wfl_lightning.learning.losses import Loss
from wfl_lightning.support.errors import InputError, first_line

_MOST_VALUES_COUNTED = 2**22
_SIGMOIDS = (torch.sigmoid, Tensor.sigmoid, functional.logsigmoid)
_TAKE_LOGITS = (*_SIGMOIDS, functional.binary_cross_entropy_with_logits, functional.multilabel_soft_margin_loss)


class _Feed(NamedTuple):
    """The form in which one metric takes a batch."""

    only_logits: bool
    whole_targets: bool

    def arguments(self, outputs: Any, targets: Any) -> tuple[Any, Any]:
        is_real = isinstance(targets, Tensor) and targets.is_floating_point()
        if self.whole_targets and is_real and not targets.frac().any():
            targets = targets.long()
        return logits_of(outputs) if self.only_logits else outputs, targets


class Metrics:
    """A run's metrics, each with the form of input that it has taken in a trial.

    Args:
        metrics: By name. They are copied, and never updated themselves.
        example: One batch's outputs and targets, as the loss takes them.
        were_whole: Whether the data give whole numbers as targets, which may have been cast for the loss.
        hardware: Where they are computed.
    """

    def __init__(
        self, metrics: Mapping[str, Metric], example: tuple[Any, Any], were_whole: bool, hardware: torch.device
    ) -> None:
        if "loss" in metrics:
            raise InputError("model.metrics cannot hold the name 'loss', which test/loss already has.")
        self._hardware = hardware
        self._metrics = {name: metric.clone().to(hardware) for name, metric in metrics.items()}
        self._feeds = {name: _find_feed(name, metric, example, were_whole) for name, metric in self._metrics.items()}
        self._families = {name: _family(metric) for name, metric in self._metrics.items()}
        for name, metric in self._metrics.items():
            if self._families[name] == "segmentation" and not _needs_masks(name, metric, *example):
                self._families[name] = None
        self._failed: set[str] = set()

    @property
    def tell_logits_by_range(self) -> bool:
        """Whether any of them takes outputs for probabilities just because they lie in [0, 1]."""
        return any(self._families.values())

    @property
    def cuts_masks(self) -> bool:
        """Whether any of them gets each channel of the outputs cut into a mask."""
        return "segmentation" in self._families.values()

    def higher_is_better(self, score: str) -> bool | None:
        """Whether a score is better when higher, or None if its metric does not say."""
        if score == "loss":
            return False
        owners = (metric for name, metric in self._metrics.items() if name in (score, score.rpartition("/")[0]))
        return next((metric.higher_is_better for metric in owners), None)

    def fresh(self) -> "Metrics":
        """A copy that has seen nothing."""
        other = copy.deepcopy(self)
        for metric in other._metrics.values():
            metric.reset()
        return other

    def update(self, outputs: Any, targets: Any, are_logits: bool, forgiving: bool) -> None:
        """Add a batch. `are_logits` is known from the whole set. With `forgiving`, a metric that fails is dropped."""
        outputs, targets = moved((outputs, targets), self._hardware)
        for name, metric in self._metrics.items():
            family, whole = self._families[name], self._feeds[name].arguments(outputs, targets)
            for scores, labels in _in_parts(*whole) if family == "Multiclass" else [whole]:
                if family == "segmentation":
                    scores, labels = (scores > (0 if are_logits else 0.5)).long(), (labels > 0.5).long()
                elif are_logits and family and not leave_unit_range(scores):
                    scores = scores.softmax(1) if family == "Multiclass" else scores.sigmoid()
                with self._guarded(name, forgiving):
                    metric.update(scores, labels)

    def compute(self, across_ranks: bool, forgiving: bool) -> dict[str, float]:
        """Return each score, with a vector's entries as NAME/0, NAME/1 and so on."""
        for name, metric in self._metrics.items():
            if not across_ranks:
                _keep_to_this_rank(metric)
            if name not in self._failed:
                with self._guarded(name, forgiving):
                    metric.compute()  # which it caches
        working = {name: metric for name, metric in self._metrics.items() if name not in self._failed}
        scores = dict.fromkeys(sorted(self._failed), torch.nan)
        for name, value in _named_results(working).items():
            entries = value.flatten().tolist()
            if len(entries) == 1:
                scores[name] = float(entries[0])
            else:
                scores |= {f"{name}/{index}": float(entry) for index, entry in enumerate(entries)}
        return scores

    @contextmanager
    def _guarded(self, name: str, forgiving: bool) -> Iterator[None]:
        try:
            yield
        except Exception:  # such as R² of a single sample
            if not forgiving:
                raise
            self._failed.add(name)


def _in_parts(scores: Tensor, labels: Tensor) -> Iterable[tuple[Tensor, Tensor]]:
    """Cut a batch up where torchmetrics cannot use `bincount`, and so builds targets × classes² values to count."""
    if scores.ndim == labels.ndim or not (torch.are_deterministic_algorithms_enabled() or scores.is_mps):
        return [(scores, labels)]
    samples = max(_MOST_VALUES_COUNTED // (labels[0].numel() * scores.shape[1] ** 2), 1)
    return zip(scores.split(samples), labels.split(samples), strict=True)


def _named_results(metrics: dict[str, Metric]) -> dict[str, Tensor]:
    # Compute groups would merge metrics whose states happen to agree.
    results: dict[str, Tensor] = MetricCollection(dict(metrics), compute_groups=False).compute() if metrics else {}
    for name, value in results.items():
        if not isinstance(value, Tensor):
            raise InputError(f"The metric '{name}' must give a tensor, not a {type(value).__name__}.")
    return results


def _keep_to_this_rank(metric: Metric) -> None:
    for part in metric.modules():
        if isinstance(part, Metric):
            part.distributed_available_fn = lambda: False


def _find_feed(name: str, metric: Metric, example: tuple[Any, Any], were_whole: bool) -> _Feed:
    """Prefer the outputs whole, and the targets as the data give them."""
    errors = []
    feeds = [_Feed(logits, whole) for logits in (False, True) for whole in (were_whole, not were_whole)]
    for feed in feeds:
        trial = metric.clone()
        try:
            trial.update(*feed.arguments(*example))
        except Exception as error:
            errors.append(error)
            continue
        _refuse_curves(name, trial)
        return feed
    raise InputError(f"The metric '{name}' does not fit the network's outputs: {first_line(errors[2])}")


def _refuse_curves(name: str, metric: Metric) -> None:
    _keep_to_this_rank(metric)
    result = None
    with warnings.catch_warnings(), suppress(Exception):  # a few samples are too few for many metrics
        warnings.simplefilter("ignore")
        result = metric.compute()
    if isinstance(result, tuple | list):
        raise InputError(f"The metric '{name}' must give a tensor, not a {type(result).__name__}.")


def _family(metric: Metric) -> str | None:
    """Binary, Multiclass, Multilabel or segmentation, if torchmetrics' own classes of that kind do all the work."""
    families = set()
    for part in metric.modules():
        update = getattr(type(part), "update", None)
        home = getattr(update, "__module__", "")
        is_stock = home.startswith("torchmetrics.")
        if isinstance(part, Metric) and not (is_stock and isinstance(part, WrapperMetric | CompositionalMetric)):
            owner = getattr(update, "__qualname__", "") if is_stock else ""
            kind = next((kind for kind in ("Binary", "Multiclass", "Multilabel") if owner.startswith(kind)), None)
            families.add("segmentation" if home.startswith("torchmetrics.segmentation") else kind)
    return families.pop() if len(families) == 1 else None


def _needs_masks(name: str, metric: Metric, outputs: Any, targets: Any) -> bool:
    """Whether each channel is a mask of its own, as a single one is. Torchmetrics would take the largest channel."""
    scores = logits_of(outputs)
    if not scores.is_floating_point():
        return False
    channels = scores.shape[1]
    for part in metric.modules():
        if (classes := getattr(part, "num_classes", None)) not in (None, channels):
            raise InputError(
                f"The metric '{name}' has {classes} classes, but the network's outputs have {channels} channels. "
                "For one mask, use num_classes=1, and give the outputs and the targets the shape (N, 1, ...)."
            )
    return channels == 1 or (scores.shape == targets.shape and bool(((targets.sum(1) - 1).abs() > 1e-3).any()))


def leave_unit_range(outputs: Any) -> bool:
    """Whether the outputs cannot be probabilities. This is how torchmetrics tells logits, in each batch anew."""
    scores = logits_of(outputs)
    is_real = isinstance(scores, Tensor) and scores.is_floating_point()
    return not (is_real and bool(((scores >= 0) & (scores <= 1)).all()))


def loss_takes_logits(loss: Loss, outputs: Any, targets: Any) -> bool:
    """Whether the loss shows the outputs to be binary logits, even while they all lie in [0, 1]."""
    scores = logits_of(outputs)
    if not isinstance(scores, Tensor):
        return False

    def takes_the_scores(call: Call) -> bool:  # or a view of them
        given = call.arguments[:1] if call.function in _TAKE_LOGITS else ()
        return any(tensor.data_ptr() == scores.data_ptr() for tensor in given)

    with suppress(Exception), Watch(takes_the_scores) as watch:  # a stash may be gone
        loss(outputs, targets)
    return any(watch.notes)
