"""Building the torch optimiser that `LocalSGD` describes."""

import inspect
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from wfl_lightning.learning.local import LocalSGD
from wfl_lightning.support.errors import InputError, first_line, nearest


def build_local_optimizer(local: LocalSGD, parameters: dict[str, Tensor], first_rate: float) -> Optimizer:
    """Return a new optimiser on these parameters, with the rates of round 1.

    Args:
        local: Its settings.
        parameters: The trainable ones, by name.
        first_rate: The rate of the default SGD.
    """
    given = list(parameters.values()) if local.groups is None else _grouped(local.groups, parameters)
    try:
        if local.optimizer is None:
            return torch.optim.SGD(given, first_rate, local.momentum, weight_decay=local.weight_decay)
        optimizer = local.optimizer(given)
    except (ValueError, TypeError) as error:
        raise InputError(f"model.local.optimizer: {first_line(error)}") from error
    if not isinstance(optimizer, Optimizer):
        raise InputError(f"model.local.optimizer must return a torch optimiser, not a {type(optimizer).__name__}.")
    if any(group.get("lr") is None for group in optimizer.param_groups):
        raise InputError("model.local.optimizer must have a rate, lr, which power control and G(t) depend on.")
    if local.learning_rate is not None:
        _give_rate(optimizer, local.learning_rate)
    return optimizer


def _grouped(groups: list[dict[str, Any]], parameters: dict[str, Tensor]) -> list[dict[str, Any]]:
    """Put each parameter in the first group that names it, and the rest in a last group."""
    rest, found = dict(parameters), []
    for group in groups:
        names = [name for name in rest if any(fnmatchcase(name, pattern) for pattern in group["params"])]
        found.append(group | {"params": [rest.pop(name) for name in names]})
    return [*found, {"params": list(rest.values())}] if rest else found


def check_groups(local: LocalSGD, optimizer: Optimizer, names: list[str]) -> None:
    """Refuse a pattern that matches none of `names`, and an option that the optimiser would ignore."""
    for group in local.groups or ():
        for pattern in group["params"]:
            if not any(fnmatchcase(name, pattern) for name in names):
                raise InputError(f"model.local.groups: '{pattern}' matches no parameter.{nearest(pattern, names)}")
        if unknown := sorted(group.keys() - {"params", "name", *optimizer.defaults}):
            raise InputError(
                f"model.local.groups: {type(optimizer).__name__} has no option '{unknown[0]}'."
                f"{nearest(unknown[0], optimizer.defaults)}"
            )


def _give_rate(optimizer: Optimizer, rate: float) -> None:
    """Use `rate` wherever the optimiser was not told one."""
    own = optimizer.defaults.get("lr")
    argument = inspect.signature(type(optimizer)).parameters.get("lr")
    # By identity, which tells the class's default from an equal number that the user wrote.
    was_told = argument is None or own is not argument.default
    if was_told and own != rate:
        raise InputError(
            f"model.local.learning_rate is {rate}, but model.local.optimizer has lr {own}. Give the rate in one place."
        )
    for group in optimizer.param_groups:
        if group["lr"] is own:
            group["lr"] = rate


def takes_closure(optimizer: Optimizer) -> bool:
    """Whether to give its `step` a closure. Torch's own would only call it first, unless they need it."""
    arguments = inspect.signature(optimizer.step).parameters.values()
    has_place = any(argument.name == "closure" or argument.kind is argument.VAR_KEYWORD for argument in arguments)
    return needs_closure(optimizer) or (has_place and not type(optimizer).__module__.startswith("torch.optim."))


def needs_closure(optimizer: Optimizer) -> bool:
    """Whether it evaluates the loss itself, several times in a step, as L-BFGS does."""
    closure = inspect.signature(optimizer.step).parameters.get("closure")
    return closure is not None and closure.default is inspect.Parameter.empty
