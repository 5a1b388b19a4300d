"""The default accuracy, for each task that a `Contract` can name."""

import math
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from wfl_lightning.learning.contract import logits_of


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
