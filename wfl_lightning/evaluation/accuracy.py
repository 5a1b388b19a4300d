"""The default accuracy: for the task that a `Contract` names, or else for the one that the loss confirms."""

import math
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torchmetrics import Metric

from wfl_lightning.evaluation.predictions import Call, Watch
from wfl_lightning.learning.contract import logits_of, with_logits
from wfl_lightning.learning.losses import Loss, binary_outputs, ignored_classes, scalar_loss, takes_classes
from wfl_lightning.learning.task import Task
from wfl_lightning.state.trees import tensors_in
from wfl_lightning.state.vectors import loss_with_weights
from wfl_lightning.support.errors import warn

# A custom loss is tried on as many classes as fit this many scores, within these limits.
_SCORES_TRIED, _FEWEST_CLASSES, _MOST_CLASSES = 2**24, 8, 256


class ClassLayout(NamedTuple):
    """How outputs and targets name classes."""

    kind: Literal["numbered", "one-hot", "binary"]
    axis: int = 1
    shifted: bool = False
    """Whether each position predicts the next one's target, as in a language model."""
    threshold: float = 0.0
    negative: int = 0
    """The binary target that is not 1."""


CLASS_LAYOUTS = {
    "classes": ClassLayout("numbered"),
    "classes last": ClassLayout("numbered", axis=-1),
    "next token": ClassLayout("numbered", axis=-1, shifted=True),
    "next token transposed": ClassLayout("numbered", shifted=True),
    "one-hot": ClassLayout("one-hot"),
    "binary logits": ClassLayout("binary"),
    "binary probabilities": ClassLayout("binary", threshold=0.5),
    "signs": ClassLayout("binary", negative=-1),
}


class Accuracy(Metric):
    """The share of the targets that the outputs get right, other than those of the `ignored` classes."""

    higher_is_better, full_state_update = True, False
    counts: Tensor

    def __init__(self, task: str, ignored: list[int]) -> None:
        super().__init__()
        self.task, self.ignored = task, ignored
        self.add_state("counts", torch.zeros(3, dtype=torch.int64), dist_reduce_fx="sum")

    def update(self, outputs: Any, targets: Tensor) -> None:
        layout, scores = CLASS_LAYOUTS[self.task], logits_of(outputs)
        misfits = torch.zeros_like(targets, dtype=torch.bool)
        if layout.kind == "binary":
            guesses, classes = scores > layout.threshold, 2
            targets, misfits = targets == 1, (targets != layout.negative) & (targets != 1)
        else:
            guesses, classes = scores.argmax(layout.axis), scores.shape[layout.axis]
        if layout.kind == "one-hot":
            totals = targets.sum(layout.axis)
            targets, misfits = torch.where(totals > 0, targets.float().argmax(layout.axis), -1), totals > 1.01
        guesses, targets = guesses.reshape(targets.shape).long(), targets.long()
        if layout.shifted:
            guesses, targets = guesses[:, :-1], targets[:, 1:]
        counted = (targets >= 0) & (targets < classes)
        for label in self.ignored:
            counted &= targets != label
        self.counts += torch.stack([((guesses == targets) & counted).sum(), counted.sum(), misfits.sum()])

    def compute(self) -> Tensor:
        right, counted, misfits = self.counts
        return torch.where(misfits > 0, math.nan, right / counted)


def guess_accuracy(task: Task, outputs: Any, targets: Any, values: Tensor | None) -> Accuracy | None:
    """Return the accuracy that the loss confirms. `values` are those that targets take, beyond this batch."""
    if isinstance(targets, Tensor) and not targets.is_complex():
        values = targets.cpu().unique() if values is None else values
        if not _makes_the_scores(task) and (accuracy := _confirmed(task.loss, outputs, targets, values)) is not None:
            return accuracy
        is_expected = _could_be_classes(task.loss, targets, values)
    else:
        tensors = tensors_in(targets)
        is_expected = not tensors or not all(tensor.is_floating_point() or tensor.is_complex() for tensor in tensors)
    if is_expected:
        warn(
            "No accuracy is logged, since the outputs do not score one class for each target in a way that the loss "
            "confirms. Set model.contract.task, or set model.metrics to your own, or to {} for none."
        )
    return None


def _makes_the_scores(task: Task) -> bool:
    """Whether the loss has a matrix of its own, such as class centres."""
    weighted = loss_with_weights(task.network, task.loss)
    own = set(weighted.parameters()) - set(task.network.parameters()) if weighted else set()
    return any(value.ndim > 1 for value in own)


def _confirmed(loss: Loss, outputs: Any, targets: Tensor, values: Tensor) -> Accuracy | None:
    scores = logits_of(outputs)
    if not (isinstance(scores, Tensor) and scores.is_floating_point() and scores.ndim):
        return None
    if takes_classes(loss):
        if scores.ndim < 2 or scores.shape[1] < 2:
            return None
        return Accuracy("one-hot" if targets.is_floating_point() else "classes", ignored_classes(loss))
    for name in _candidates(scores, targets, values):
        if name.startswith("binary") and (kind := binary_outputs(loss)):
            return Accuracy(f"binary {kind}", [])
        layout = CLASS_LAYOUTS[name]
        if (ignored := _ignored_by(_Trial(loss, outputs, targets, layout), layout, values)) is not None:
            return Accuracy(name, ignored)
    return None


def _are_flags(values: Tensor, negative: int = 0) -> bool:
    return bool(((values == negative) | (values == 1)).all())


def _could_be_classes(loss: Loss, targets: Tensor, values: Tensor) -> bool:
    """Whether a user may expect an accuracy of these real targets: flags, signs, or smoothed labels."""
    if not targets.is_floating_point() or _are_flags(values) or _are_flags(values, -1):
        return True
    if targets.ndim < 2 or targets[0].numel() == 1:
        return binary_outputs(loss) is not None
    are_shares = bool((values >= 0).all() and ((targets.sum(-1) - 1).abs() < 1e-3).all())
    return are_shares and not isinstance(loss, nn.MSELoss | nn.L1Loss)


def _candidates(scores: Tensor, targets: Tensor, values: Tensor) -> Iterator[str]:
    """The tasks that the shapes and the targets' values allow."""
    if scores.numel() != targets.numel():
        if scores.ndim < 2 or values.double().frac().any():
            return
        for name in ("classes", "next token transposed", "classes last", "next token"):
            layout = CLASS_LAYOUTS[name]
            has_positions = targets.ndim == 2 and targets.shape[1] > 1
            if scores.numel() == targets.numel() * scores.shape[layout.axis] and (has_positions or not layout.shifted):
                yield name
    elif scores.ndim == 1 or scores.shape[1] == 1:
        if _are_flags(values):
            yield from ("binary logits", "binary probabilities")
        if _are_flags(values, -1):
            yield "signs"
    elif _are_flags(values) and scores.shape == targets.shape and (targets.sum(1) == 1).all():
        yield "one-hot"


def _classes_and_labels(call: Call) -> tuple[int, set[int]] | None:
    """Those of a cross-entropy, if the call is one."""
    if call.function not in (functional.cross_entropy, functional.nll_loss) or call.arguments[1].is_floating_point():
        return None
    scores, labels = call.arguments[:2]
    return scores.shape[min(1, scores.ndim - 1)], set(labels.unique().tolist()) - {call.options["ignore_index"]}


class _Trial:
    """Calls the loss on made-up outputs and targets, shaped like real ones."""

    def __init__(self, loss: Loss, outputs: Any, targets: Tensor, layout: ClassLayout) -> None:
        self._loss, self._outputs, self._targets, self._layout = loss, outputs, targets, layout
        self.scores = logits_of(outputs)
        self.classes = 2 if layout.kind == "binary" else self.scores.shape[layout.axis]
        shape = targets.select(1, 0).shape if layout.kind == "one-hot" else targets.shape
        self.zeros = torch.zeros(shape, dtype=torch.int64, device=targets.device)

    def _spread(self, labels: Tensor) -> Tensor:
        axis = self._layout.axis
        labels = labels.reshape(self.scores.select(axis, 0).shape).unsqueeze(axis)
        return torch.zeros_like(self.scores).scatter_(axis, labels, 1.0)

    def takes_any_class(self, label_in_use: int) -> bool:
        """False if the loss renumbers the labels for a cross-entropy, or gives that fewer classes."""
        if self._layout.kind != "numbered":
            return True
        with Watch(_classes_and_labels) as seen:
            self(label_in_use, label_in_use)
        return all(classes >= self.classes and labels <= {label_in_use} for classes, labels in seen.notes)

    def __call__(self, guesses: Tensor | int, labels: Tensor | int, confidence: float = 0.8) -> float:
        layout, guesses, labels = self._layout, self.zeros + guesses, self.zeros + labels
        if layout.kind == "binary":
            scores = layout.threshold + confidence * (guesses.reshape(self.scores.shape).to(self.scores) - 0.5)
            labels = torch.where(labels == 1, 1, layout.negative)
        else:  # valid as logits and as probabilities
            spread = self._spread(guesses.roll(-1, 1) if layout.shifted else guesses)
            scores = confidence * spread + (1 - confidence) / self.classes
        targets = (self._spread(labels) if layout.kind == "one-hot" else labels).to(self._targets.dtype)
        try:
            return float(scalar_loss(self._loss, with_logits(self._outputs, scores), targets))
        except Exception:  # such as a mean over no samples
            return math.nan


def _ignored_by(trial: _Trial, layout: ClassLayout, values: Tensor) -> list[int] | None:
    """The classes that the loss ignores. None unless it is least where the outputs favour the target."""
    classes = trial.classes
    if layout.kind == "binary" and not _close(trial(0, 0, confidence=0), trial(0, 1, confidence=0)):
        return None
    tried = min(max(_SCORES_TRIED // trial.scores.numel(), _FEWEST_CLASSES), _MOST_CLASSES)
    # Padding has one of the first or last numbers, in a vocabulary or among the classes in use.
    in_use = [label for label in values.long().tolist() if 0 <= label < classes]
    pools = [in_use, range(classes)] if not in_use or trial.takes_any_class(in_use[0]) else [in_use]
    ends = {label for pool in pools for label in (*pool[: tried // 2], *pool[-tried // 2 :])}
    least, ignored = {}, []
    for label in sorted(ends):
        right = trial(label, label)
        wrong = [trial(rival, label) for rival in {(label + step) % classes for step in (-1, 1, 2)} - {label}]
        if math.isnan(right) or all(_close(right, other) for other in wrong):
            ignored.append(label)
        elif all(right < other for other in wrong):
            least[label] = right
        else:
            return None
    if len(least) < 2:
        return None
    # With one class throughout, a wrong match of positions would not show.
    draws = torch.randint(len(least), trial.zeros.shape, generator=torch.Generator().manual_seed(0))
    mixed = torch.tensor(list(least))[draws].to(trial.zeros.device)
    rivals = [(mixed + 1) % classes, *(mixed.roll(step, -1) for step in (-1, 1))]
    right, worst = trial(mixed, mixed), max(least.values())
    aligned = right <= worst + 1e-4 * abs(worst) and not any(trial(rival, mixed) < right for rival in rivals)
    return ignored if aligned else None


def _close(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-6, abs_tol=1e-9)
