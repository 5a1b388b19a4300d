"""What can be known about a user's loss."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

Loss = Callable[[Any, Any], Tensor]

_DIVISIONS = (Tensor.__truediv__, Tensor.div, torch.div)


def cross_entropy(outputs: Tensor, targets: Tensor) -> Tensor:
    """The default loss. Torch's own would read a regression target as a probability, and give zero."""
    if not isinstance(targets, Tensor):
        raise TypeError("the default loss needs classes as whole numbers; number them, or set model.loss")
    if targets.is_floating_point():
        raise TypeError(
            "the default loss needs whole-number classes; for regression, set model.loss. One-hot rows need "
            "nn.CrossEntropyLoss()"
        )
    return functional.cross_entropy(outputs, targets)


def is_stock(loss: Loss) -> bool:
    """Whether it is torch's own, and so a mean or a sum of terms that depend only on its arguments."""
    source = type(loss) if isinstance(loss, nn.Module) else loss
    return loss is cross_entropy or str(getattr(source, "__module__", "")).startswith("torch.nn.")


def takes_classes(loss: Loss) -> bool:
    functions = (cross_entropy, functional.cross_entropy, functional.nll_loss)
    return type(loss) in (nn.CrossEntropyLoss, nn.NLLLoss) or any(loss is function for function in functions)


def scalar_loss(loss: Loss, outputs: Any, targets: Any) -> Tensor:
    value = loss(outputs, targets)
    return value.mean() if value.ndim else value


@contextmanager
def buffers_placed(loss: Loss, network: nn.Module, hardware: torch.device, dtype: torch.dtype) -> Iterator[None]:
    """Give the loss's buffers, such as class weights, the network's hardware and precision for a while."""
    layers = set(loss.modules()) - set(network.modules()) if isinstance(loss, nn.Module) else ()
    originals = [(layer, *item) for layer in layers for item in layer._buffers.items()]
    for layer, key, value in originals:
        if value is not None:
            layer._buffers[key] = value.to(hardware, dtype if value.is_floating_point() else None)
    try:
        yield
    finally:
        for layer, key, value in originals:
            layer._buffers[key] = value


class Denominator(TorchFunctionMode):
    """Notes what a loss divides by: in its first mean of a cross-entropy, however deep, or else in its last step."""

    _of_cross_entropy: float | None = None
    _quotient: tuple[Tensor, Tensor] | None = None

    def of(self, loss: Tensor) -> float | None:
        if self._of_cross_entropy is None and self._quotient is not None and self._quotient[0] is loss:
            return abs(float(self._quotient[1]))
        return self._of_cross_entropy

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        options = options or {}
        result = function(*arguments, **options)
        is_mean = function in (functional.cross_entropy, functional.nll_loss) and options["reduction"] == "mean"
        if is_mean and self._of_cross_entropy is None and not arguments[1].is_floating_point():
            kept = arguments[1][arguments[1] != options["ignore_index"]].long()
            weight = options["weight"]
            self._of_cross_entropy = len(kept) if weight is None else float(weight[kept].sum())
        if function in _DIVISIONS and len(arguments) == 2 and isinstance(arguments[1], Tensor):  # a mean under a mask
            self._quotient = result, arguments[1]
        return result
