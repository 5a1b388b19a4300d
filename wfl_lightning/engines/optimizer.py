"""A device's steps: from a batch's gradient to new weights."""

import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, Literal

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor
from torch.optim import Optimizer

from wfl_lightning.learning.borrowed_model import BorrowedModel
from wfl_lightning.learning.local import LocalSGD, LocalStep, any_overrides, build_local_optimizer
from wfl_lightning.learning.schedule import Options
from wfl_lightning.learning.task import TrainingJob
from wfl_lightning.state.trees import copied, same
from wfl_lightning.state.vectors import dense_gradient, fill, flatten, views_like
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.rules import Correction

Layout = Literal["parameters", "stacked", "flat"]
"""An engine steps the network's own parameters; or for each a stack, with a row for each device; or one flat vector.

A flat vector meets neither hooks nor torch's optimisers.
"""
Loss = Tensor | float
"""A step's loss for each job. A float stands for one job: a small network's step would notice making a tensor."""
_EPSILON = 1e-6  # what clip_grad_norm_ adds to the norm
_signature = lru_cache(maxsize=4)(inspect.signature)  # each device builds an optimiser in each round


class LocalOptimizer:
    """One round of steps for some jobs, from the values that the tensors hold now.

    In each step the gradient meets the hooks, FedProx and clipping, in that order, and then the optimiser.
    """

    def __init__(
        self, tensors: list[Tensor], layout: Layout, model: BorrowedModel, jobs: Sequence[TrainingJob]
    ) -> None:
        self._tensors, self._layout, self._model, self._jobs = tensors, layout, model, jobs
        self._local = model.task.local
        self._parameters = list(model.flat.parameters.values())
        self._is_shared = [name in model.sharing.parameters for name in model.flat.parameters]
        self._has_gradient_hooks = any(any_overrides(job.hooks, "on_gradient") for job in jobs)
        self._received = [tensor.detach().clone() for tensor in tensors] if self._local.proximal else []
        self._steps_taken = 0
        self._velocities: dict[int, Tensor] = {}
        rows = range(len(jobs)) if self._local.needs_torch_optimizer else ()
        self._optimizers = [self._torch_optimizer(row) for row in rows]
        self._takes_closure = any(map(_takes_closure, self._optimizers))
        optimized = {id(value) for own in self._optimizers for group in own.param_groups for value in group["params"]}
        self._outside_the_optimizers = [tensor for tensor in tensors if id(tensor) not in optimized]

    def _torch_optimizer(self, row: int) -> Optimizer:
        """Build the device's optimiser on the network's own parameters, since a user's groups may name those."""
        job = self._jobs[row]
        with self._parameters_of(row):
            for parameter in self._parameters:
                parameter.grad = None  # the last device's
            optimizer = build_local_optimizer(self._local, self._model.flat.parameters, job.learning_rate)
            if job.optimizer_state is not None:
                optimizer.load_state_dict(apply_to_collection(job.optimizer_state, Tensor, Tensor.clone))
                for parameter, state in optimizer.state.items():
                    if isinstance(parameter, Tensor) and isinstance(state, dict):
                        state.update({key: _laid_out_like(parameter, value) for key, value in state.items()})
        if job.options is not None:
            for group, options in zip(optimizer.param_groups, job.options, strict=True):
                group.update(options)
        return optimizer

    def state_of(self, row: int) -> dict[str, Any] | None:
        """What a job's device keeps of its optimiser."""
        return self._optimizers[row].state_dict() if self._local.keep_optimizer_state else None

    def step(self, backward: Callable[[], Loss]) -> Loss:
        """Take one step, and return the loss. `backward` sets the tensors' `grad`, and returns the loss."""
        self._steps_taken += 1
        loss = self._find_gradient(backward)
        for row, optimizer in enumerate(self._optimizers):
            with self._parameters_of(row):
                self._hand_over_gradients(row)
                if self._takes_closure:
                    optimizer.step(closure=self._closure(backward, loss, row))
                else:
                    optimizer.step()
        if not self._optimizers:
            self._descend()
        return loss

    def _closure(self, backward: Callable[[], Loss], loss: Loss, row: int) -> Callable[[], Any]:
        """Return what evaluates the batch again, for an optimiser that has been handed its gradient.

        Some optimisers begin by calling it, and others expect the gradient to be there. To serve both with one pass,
        a first call only returns the loss, unless the optimiser has moved the weights or cleared the gradient.
        """
        start, is_first_call = [parameter.detach().clone() for parameter in self._parameters], True

        @torch.enable_grad()
        def closure() -> Any:
            nonlocal is_first_call
            is_known = is_first_call and same(start, [parameter.detach() for parameter in self._parameters])
            is_first_call = False
            is_cleared = not any(value.grad is not None and value.grad.to_dense().any() for value in self._parameters)
            if is_known and not is_cleared:
                return loss if self._layout == "parameters" else torch.as_tensor(loss)[row]
            if self._layout == "parameters":
                new_loss = self._find_gradient(backward)
            elif is_known:
                new_loss = torch.as_tensor(loss)[row]
            else:
                raise InputError(
                    "model.local.optimizer evaluates each device's loss itself, and so cannot go with model.batched. "
                    "Leave one of them out."
                )
            self._hand_over_gradients(row)
            return new_loss

        return closure

    def _find_gradient(self, backward: Callable[[], Loss]) -> Loss:
        for optimizer in self._optimizers:
            optimizer.zero_grad()
        for tensor in self._outside_the_optimizers:
            tensor.grad = None
        loss = backward()
        if self._has_gradient_hooks:
            self._run_hooks()
        if self._local.proximal:
            self._add_proximal_term()
        if self._local.max_grad_norm is not None:
            self._clip(self._local.max_grad_norm)
        return loss

    def _by_parameter(self, tensors: Sequence[Any], row: int) -> list[Any]:
        """One device's views, one for each parameter, of tensors that are laid out like those that are stepped."""
        if self._layout == "flat":
            return views_like(self._parameters, tensors[0])
        if self._layout == "stacked":
            return [None if tensor is None else tensor[row] for tensor in tensors]
        return list(tensors)

    def _shared(self, tensors: Sequence[Tensor], row: int) -> list[Tensor]:
        views = self._by_parameter(tensors, row)
        return [view for view, is_shared in zip(views, self._is_shared, strict=True) if is_shared]

    def _gradients(self, row: int) -> list[Tensor | None]:
        return self._by_parameter([tensor.grad for tensor in self._tensors], row)

    @torch.no_grad()
    def _run_hooks(self) -> None:
        gradients = list(map(dense_gradient, self._tensors))
        for row, job in enumerate(self._jobs):
            weights, own = self._shared(self._tensors, row), self._shared(gradients, row)
            step = LocalStep(self._steps_taken, job.learning_rate, flatten(weights), flatten(own))
            for hook in job.hooks:
                hook.on_gradient(step)
            fill(own, step.gradient)
        for tensor, gradient in zip(self._tensors, gradients, strict=True):
            if tensor.grad is not None or gradient.any():  # weight decay and momentum leave an unused one alone
                tensor.grad = gradient

    @torch.no_grad()
    def _add_proximal_term(self) -> None:
        """Add the gradient of μ/2 ‖w − received‖², also to the parameters that the batch did not use."""
        distances = [tensor - received for tensor, received in zip(self._tensors, self._received, strict=True)]
        if not all(self._is_shared):  # nothing of a personal layer was received
            for row in range(len(self._jobs)):
                for distance, is_shared in zip(self._by_parameter(distances, row), self._is_shared, strict=True):
                    if not is_shared:
                        distance.zero_()
        for tensor, distance in zip(self._tensors, distances, strict=True):
            if tensor.grad is not None or Correction.PROXIMAL_ON_UNUSED_LAYERS.holds_under(self._model.task.rules):
                tensor.grad = dense_gradient(tensor).add_(distance, alpha=self._local.proximal)

    @torch.no_grad()
    def _clip(self, max_norm: float) -> None:
        """As torch's clip_grad_norm_ does, for each device by itself."""
        if self._layout == "flat":
            whole = dense_gradient(self._tensors[0])
            if math.sqrt(whole.dot(whole)) + _EPSILON < 0.9 * max_norm:
                return  # the factor is 1, however the sums below would round
        for row in range(len(self._jobs)):
            gradients = [gradient for gradient in self._gradients(row) if gradient is not None]
            norm = torch.nn.utils.get_total_norm([gradient.to_dense() for gradient in gradients])
            factor = (max_norm / (norm + _EPSILON)).clamp(max=1.0)
            for gradient in [whole] if self._layout == "flat" else gradients:
                gradient.mul_(factor)

    @contextmanager
    def _parameters_of(self, row: int) -> Iterator[None]:
        """Let the network's parameters hold one device's values, so that an optimiser of theirs steps those."""
        if self._layout == "parameters":
            yield
            return
        own_data = [parameter.data for parameter in self._parameters]
        views = self._by_parameter([tensor.detach() for tensor in self._tensors], row)
        try:
            for parameter, view in zip(self._parameters, views, strict=True):
                parameter.data = view.clone()  # an optimiser may assign to `data`, or keep what it held
            yield
            for parameter, view in zip(self._parameters, views, strict=True):
                view.copy_(parameter.detach())
        finally:
            for parameter, data in zip(self._parameters, own_data, strict=True):
                parameter.data, parameter.grad = data, None

    def _hand_over_gradients(self, row: int) -> None:
        for parameter, gradient in zip(self._parameters, self._gradients(row), strict=True):
            is_of_a_stack = self._layout == "stacked" and gradient is not None
            parameter.grad = _laid_out_like(parameter, copied(gradient) if is_of_a_stack else gradient)

    def _descend(self) -> None:
        """The arithmetic of torch.optim.SGD, without the bookkeeping that a small network's step would notice."""
        rate, momentum, weight_decay = sgd_settings(self._local, self._jobs[0].learning_rate, self._jobs[0].options)
        for index, tensor in enumerate(self._tensors):
            weights, direction = tensor.detach(), tensor.grad
            if direction is None:
                continue
            if weight_decay:
                direction = direction.to_dense().add_(weights, alpha=weight_decay)
            if momentum:
                velocity = self._velocities.get(index)
                direction = direction.clone() if velocity is None else velocity.mul_(momentum).add_(direction)
                self._velocities[index] = direction
            weights.add_(direction, alpha=-rate)


def sgd_settings(local: LocalSGD, rate: float, options: Options | None) -> tuple[float, float, float]:
    """The default SGD's rate, momentum and weight decay in a round, as a scheduler may have set them."""
    given = options[0] if options else {}
    return given.get("lr", rate), given.get("momentum", local.momentum), given.get("weight_decay", local.weight_decay)


def _takes_closure(optimizer: Optimizer) -> bool:
    """Whether to give its `step` a closure. Torch's own would only call it first, unless they need it."""
    if is_torchs_own(optimizer):
        return needs_closure(optimizer)
    return any(each.name == "closure" or each.kind is each.VAR_KEYWORD for each in _arguments_of_step(optimizer))


def is_torchs_own(optimizer: Optimizer) -> bool:
    return type(optimizer).__module__.startswith("torch.optim.")


def needs_closure(optimizer: Optimizer) -> bool:
    """Whether it evaluates the loss itself, several times in a step, as L-BFGS does."""
    return any(each.name == "closure" and each.default is each.empty for each in _arguments_of_step(optimizer))


def _arguments_of_step(optimizer: Optimizer) -> Iterable[inspect.Parameter]:
    return _signature(getattr(optimizer.step, "__func__", optimizer.step)).parameters.values()


def _laid_out_like(parameter: Tensor, value: Any) -> Any:
    """A fused optimiser walks through memory, so a gradient and its state must lie in the parameter's order."""
    is_alike = isinstance(value, Tensor) and value.shape == parameter.shape and value.layout == torch.strided
    if not is_alike or value.stride() == parameter.stride():
        return value
    return torch.empty_like(parameter, dtype=value.dtype, device=value.device).copy_(value)
