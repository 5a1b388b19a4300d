"""How a device trains: the settings of its steps, and the hooks that reach into them."""

import inspect
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from wfl_lightning.data.batches import Indices
from wfl_lightning.support.errors import InputError, check_count, check_number, first_line


@dataclass
class LocalSGD:
    """What each device does with the model it receives: by default E steps of w ← w − η_t ∇F_k(w; batch).

    Args:
        steps: E, the SGD steps in a round.
        batch_size: B, drawn uniformly with replacement from the device's samples.
        learning_rate: η in the first round. Default: the optimizer's own, or else the paper's 1/(20 E L).
        decay: The factor that η is multiplied by every decay_every rounds.
        decay_every: The rounds between two decays.
        momentum: SGD momentum.
        weight_decay: SGD weight decay.
        proximal: FedProx's μ: adds μ/2 × ‖w − the received model‖² to the loss.
        epochs: Shuffled passes over the device's samples in a round, in place of steps.
        optimizer: Builds any torch optimiser from the parameters, in place of SGD.
        scheduler: Builds any torch scheduler from the optimiser, in place of the decay. It steps once a round.
        groups: Parameter groups as torch takes them, but with glob patterns of names as their params.
        max_grad_norm: Clips each step's gradient to this norm, as `clip_grad_norm_` does.
        keep_optimizer_state: Whether momentum and the like stay on the device, or start afresh in each round.
        full_batch: Whether each step takes all of the device's samples, for exact gradients, in place of batch_size.

    Example:
        >>> from functools import partial
        >>> import torch
        >>> LocalSGD(steps=5).rate_in(round_number=1, smoothness=10)
        0.001
        >>> local = LocalSGD(optimizer=partial(torch.optim.Adam, lr=1e-3), groups=[{"params": "head.*", "lr": 1e-2}])
    """

    steps: int = 5
    batch_size: int = 100
    learning_rate: float | None = None
    decay: float = 0.995
    decay_every: int = 30
    momentum: float = 0.0
    weight_decay: float = 0.0
    proximal: float = 0.0
    epochs: int | None = None
    optimizer: Callable[[Iterable], Optimizer] | None = None
    scheduler: Callable[[Optimizer], LRScheduler] | None = None
    groups: list[dict[str, Any]] | None = None
    max_grad_norm: float | None = None
    keep_optimizer_state: bool = False
    full_batch: bool = False

    def __post_init__(self) -> None:
        for name in ("steps", "batch_size", "decay_every"):
            check_count(f"model.local.{name}", getattr(self, name))
        if self.learning_rate is not None:
            check_number("model.local.learning_rate", self.learning_rate, high=1e30, above=True)
        check_number("model.local.decay", self.decay, high=1, above=True)
        check_number("model.local.momentum", self.momentum, high=1)
        check_number("model.local.weight_decay", self.weight_decay)
        check_number("model.local.proximal", self.proximal)
        if self.epochs is not None:
            check_count("model.local.epochs", self.epochs)
            if self.steps != LocalSGD.steps:
                raise InputError("Set either model.local.steps or model.local.epochs, not both.")
        if self.max_grad_norm is not None:
            check_number("model.local.max_grad_norm", self.max_grad_norm, above=True)
        for name in ("keep_optimizer_state", "full_batch"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"model.local.{name} is {getattr(self, name)!r}, not true or false.")
        self._check_optimizer()
        if self.groups is not None:
            self.groups = _checked_groups(self.groups)

    def _check_optimizer(self) -> None:
        for name, argument in (("optimizer", "parameters"), ("scheduler", "optimiser")):
            if (make := getattr(self, name)) is not None and not callable(make):
                raise InputError(
                    f"model.local.{name} is a {type(make).__name__}, but must be a class or a function that builds "
                    f"one from the {argument}."
                )
        for name in ("momentum", "weight_decay"):
            if self.optimizer is not None and getattr(self, name):
                raise InputError(
                    f"model.local.{name} is for the default SGD. Give it to model.local.optimizer instead."
                )
        decays = self.decay not in (1, LocalSGD.decay) or self.decay_every != LocalSGD.decay_every
        if self.scheduler is not None and decays:
            raise InputError("model.local.scheduler replaces model.local.decay and decay_every. Leave those unset.")
        may_have_state = self.optimizer is not None or self.momentum or self.groups or self.scheduler is not None
        if self.keep_optimizer_state and not may_have_state:
            raise InputError(
                "model.local.keep_optimizer_state has nothing to keep without model.local.momentum or "
                "model.local.optimizer."
            )

    @property
    def needs_torch_optimizer(self) -> bool:
        """Whether each device needs an optimiser object, which the default SGD does without."""
        return self.optimizer is not None or self.groups is not None or self.keep_optimizer_state

    @property
    def is_plain_sgd(self) -> bool:
        """Whether a step is w ← w − η_t × gradient, and nothing more."""
        changes_the_gradient = self.momentum or self.weight_decay or self.proximal or self.max_grad_norm is not None
        return not (changes_the_gradient or self.needs_torch_optimizer or self.scheduler is not None)

    @property
    def draws_with_replacement(self) -> bool:
        """If so, every device has batches of one size."""
        return self.epochs is None and not self.full_batch

    def steps_for(self, samples: int) -> int:
        """The steps in a round of a device with so many samples."""
        return self.steps if self.epochs is None else self.epochs * math.ceil(samples / self.largest_batch(samples))

    def batches(self, samples: int, rng: np.random.Generator, steps: int | None = None) -> list[Indices]:
        """The positions of each step's samples, for `steps` or else the usual number of steps."""
        steps = self.steps_for(samples) if steps is None else steps
        if self.full_batch:
            return [np.arange(samples)] * steps
        if self.epochs is None:
            return list(rng.integers(samples, size=(steps, self.batch_size)))
        cuts = self._cuts(samples)
        passes = math.ceil(steps / (len(cuts) + 1))
        return [batch for _ in range(passes) for batch in np.split(rng.permutation(samples), cuts)][:steps]

    def _cuts(self, samples: int) -> Indices:
        """Where the batches of one pass begin, after the first."""
        cuts = np.arange(self.batch_size, samples, self.batch_size)
        if self.batch_size > 2 and samples % self.batch_size == 1:
            cuts[-1:] -= 1  # BatchNorm refuses a last batch of one
        return cuts

    def largest_batch(self, samples: int) -> int:
        if self.full_batch:
            return samples
        return self.batch_size if self.epochs is None else min(self.batch_size, samples)

    def smallest_batch(self, samples: int) -> int:
        if self.full_batch or self.epochs is None:
            return self.largest_batch(samples)
        return int(np.diff([0, *self._cuts(samples), samples]).min())

    def without_rate(self) -> dict[str, Any]:
        """The settings whose change restarts the workers. The rate is not among them, since each job brings its own."""
        return vars(self) | dict.fromkeys(("learning_rate", "decay", "decay_every"))

    def rate_in(self, round_number: int, smoothness: float, steps: int | None = None) -> float:
        """η_t of the default SGD with no scheduler. With epochs, give E, the most steps of any device, as `steps`."""
        first = self.learning_rate or 1 / (20 * (steps or self.steps) * smoothness)
        return first * self.decay_in(round_number)

    def decay_in(self, round_number: int) -> float:
        """η_t/η_1."""
        return self.decay ** ((round_number - 1) // self.decay_every)


def _checked_groups(groups: object) -> list[dict[str, Any]]:
    """A copy, in which each group lists its patterns."""
    example = "such as [{'params': ['head.*'], 'lr': 0.01}]"
    if not isinstance(groups, list | tuple) or not all(
        isinstance(group, dict) and "params" in group for group in groups
    ):
        raise InputError(f"model.local.groups must list mappings that have params, {example}.")
    checked = []
    for group in groups:
        patterns = [group["params"]] if isinstance(group["params"], str) else list(group["params"])
        if not all(isinstance(pattern, str) for pattern in patterns):
            raise InputError(f"model.local.groups names its parameters by glob patterns, {example}.")
        if "lr" in group:
            check_number("A group's lr in model.local.groups", group["lr"])
        checked.append(group | {"params": patterns})
    return checked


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


class LocalStep(NamedTuple):
    """One step of one device. Vectors have shape (d,), in the order of `record.global_model`.

    Attributes:
        number: Counts from 1 in each round.
        learning_rate: η_t.
        weights: Where the step starts.
        gradient: The batch's gradient. Change it in place; FedProx, weight decay and momentum come after.

    Example:
        >>> import torch
        >>> step = LocalStep(number=1, learning_rate=0.5, weights=torch.ones(2), gradient=torch.ones(2))
        >>> step.weights - step.learning_rate * step.gradient  # where plain SGD goes
        tensor([0.5000, 0.5000])
    """

    number: int
    learning_rate: float
    weights: Tensor
    gradient: Tensor


class LocalHook:
    """Acts in one device's steps of one round. It runs as a copy, in a worker, so nothing that it stores comes back.

    Example:
        >>> class Halve(LocalHook):
        ...     def on_gradient(self, step):
        ...         step.gradient.mul_(0.5)
        >>> import torch
        >>> step = LocalStep(number=1, learning_rate=0.1, weights=torch.zeros(2), gradient=torch.ones(2))
        >>> Halve().on_gradient(step)
        >>> step.gradient
        tensor([0.5000, 0.5000])
    """

    def on_batch(self, inputs: Any, targets: Any) -> tuple[Any, Any]:
        """Return the batch to train on."""
        return inputs, targets

    def on_gradient(self, step: LocalStep) -> None:
        """Change `step.gradient` in place."""


def any_overrides(hooks: Iterable[LocalHook], method: str) -> bool:
    """Whether a hook has its own version of the method, from its class or as an attribute."""
    return any(getattr(getattr(hook, method), "__func__", None) is not getattr(LocalHook, method) for hook in hooks)
