"""What can be known about a user's loss."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from wfl_lightning.support.torch_private import buffer_table

Loss = Callable[[Any, Any], Tensor]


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


def binary_outputs(loss: Loss) -> str | None:
    """logits or probabilities, if it is one of torch's two binary cross-entropies."""
    if type(loss) is nn.BCEWithLogitsLoss or loss is functional.binary_cross_entropy_with_logits:
        return "logits"
    return "probabilities" if type(loss) is nn.BCELoss or loss is functional.binary_cross_entropy else None


def may_take_signs(loss: Loss) -> bool:
    """Whether labels of -1 and 1 may be what it wants, as for a hinge. Torch's cross-entropies need 0 and 1."""
    return not takes_classes(loss) and binary_outputs(loss) is None


def ignored_classes(loss: Loss) -> list[int]:
    """The classes that torch's cross-entropy is set to ignore, or to give no weight."""
    if not takes_classes(loss):
        return []
    weight = getattr(loss, "weight", None)
    weightless = [] if weight is None else (weight == 0).nonzero().flatten().tolist()
    return [getattr(loss, "ignore_index", -100), *weightless]


def scalar_loss(loss: Loss, outputs: Any, targets: Any) -> Tensor:
    value = loss(outputs, targets)
    return value.mean() if value.ndim else value


def backward_steps(result: Tensor) -> list[Any]:
    """The steps of autograd's graph behind a result. One that ends at a leaf has that as its `variable`."""
    steps: list[Any] = [] if result.grad_fn is None else [result.grad_fn]
    seen = {None, *steps}
    for step in steps:
        for earlier, _ in step.next_functions:
            if earlier not in seen:
                seen.add(earlier)
                steps.append(earlier)
    return steps


def gradient_leaves(result: Tensor) -> dict[int, Tensor]:
    """By id, the tensors that its backward pass would give a gradient."""
    return {id(step.variable): step.variable for step in backward_steps(result) if hasattr(step, "variable")}


@contextmanager
def buffers_placed(loss: Loss, network: nn.Module, hardware: torch.device, dtype: torch.dtype) -> Iterator[None]:
    """Give the loss's buffers, such as class weights, the network's hardware and precision for a while."""
    layers = set(loss.modules()) - set(network.modules()) if isinstance(loss, nn.Module) else ()
    originals = [(layer, *item) for layer in layers for item in buffer_table(layer).items()]
    for layer, key, value in originals:
        if value is not None:
            buffer_table(layer)[key] = value.to(hardware, dtype if value.is_floating_point() else None)
    try:
        yield
    finally:
        for layer, key, value in originals:
            buffer_table(layer)[key] = value
