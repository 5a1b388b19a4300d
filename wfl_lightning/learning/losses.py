"""What can be known about a user's loss."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

Loss = Callable[[Any, Any], Tensor]


def cross_entropy(outputs: Tensor, targets: Tensor) -> Tensor:
    """The default loss. Torch's own would read a regression target as a probability, and give zero."""
    if not isinstance(targets, Tensor):
        raise TypeError("the default loss needs classes as whole numbers; number them, or set model.loss")
    if targets.is_floating_point():
        raise TypeError("the default loss needs whole-number classes; for regression, set model.loss")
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
    """Notes what the first mean of a cross-entropy divides by, however deep in a loss it is called."""

    value: float | None = None

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        options = options or {}
        result = function(*arguments, **options)
        is_mean = function in (functional.cross_entropy, functional.nll_loss) and options["reduction"] == "mean"
        if is_mean and self.value is None and not arguments[1].is_floating_point():
            kept = arguments[1][arguments[1] != options["ignore_index"]].long()
            self.value = len(kept) if options["weight"] is None else float(options["weight"][kept].sum())
        return result
