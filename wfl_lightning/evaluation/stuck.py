"""Telling a fit that has blown up, but stayed finite, from one that has learnt."""

import math
from collections import Counter
from collections.abc import Callable, Sequence

from torch import Tensor

from wfl_lightning.data.batches import Shard
from wfl_lightning.evaluation.scoring import Scoring

# A cross-entropy is huge at so many times that of a uniform guess, and any loss at so many times its first value.
_TIMES_A_GUESS, _TIMES_THE_FIRST = 5, 100
# An accuracy is at chance until it has come this share of the way from there to 1.
_NEAR_CHANCE = 0.1


def describe_stuck(logged: Callable[[str], Sequence[float]], test: Shard | None, scoring: Scoring) -> str | None:
    """A clause that says how the model is stuck, or None. `logged` gives a metric's values over the rounds."""
    accuracies, losses = logged("test/accuracy"), logged("test/loss")
    is_by_target = scoring.reduction != "sample mean"  # a whole sentence's loss would pass for a huge one
    if test and accuracies and is_by_target and _is_confidently_at_chance(accuracies[-1], losses[-1], test, scoring):
        return f"it is at chance ({accuracies[-1]:.1%}) with a test loss of {losses[-1]:.3g}"
    losses = logged("train/loss")
    if losses and losses[-1] > _TIMES_THE_FIRST * losses[0] > 0:
        return f"its training loss has risen from {losses[0]:.3g} to {losses[-1]:.3g}"
    return None


def _is_confidently_at_chance(accuracy: float, loss: float, test: Shard, scoring: Scoring) -> bool:
    if loss <= _TIMES_A_GUESS * math.log(2):  # not huge for any number of classes, which saves reading the targets
        return False
    counts = _count_classes(test, scoring)
    if len(counts) < 2:
        return False
    if scoring.reduction == "sum":
        loss /= counts.total()
    chance = max(counts.values()) / counts.total()  # what always naming the commonest class scores
    return loss > _TIMES_A_GUESS * math.log(len(counts)) and accuracy <= chance + _NEAR_CHANCE * (1 - chance)


def _count_classes(test: Shard, scoring: Scoring) -> Counter[int]:
    counts: Counter[int] = Counter()
    are_one_hot = scoring.accuracy is not None and scoring.accuracy.task == "one-hot"
    for targets in test.targets():
        if isinstance(targets, Tensor):
            classes, sizes = (targets.argmax(1) if are_one_hot else targets.long()).unique(return_counts=True)
            counts.update(dict(zip(classes.tolist(), sizes.tolist(), strict=True)))
    for ignored in scoring.accuracy.ignored if scoring.accuracy else ():
        del counts[ignored]
    return counts
