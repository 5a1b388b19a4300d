"""The true gap of a convex task, beside Theorem 1's bound with the task's own constants."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import torch
from lightning import Trainer
from torch import Tensor, nn

from wfl_lightning.callbacks.gap import GapTracker
from wfl_lightning.data.batches import Shard
from wfl_lightning.learning.convex import Array, ConvexProblem, Logistic, Ridge
from wfl_lightning.learning.local import LocalSGD, build_local_optimizer
from wfl_lightning.rounds.record import GradientMoments, Round
from wfl_lightning.support.errors import InputError
from wfl_lightning.wireless.bound import Theory

_PROBLEMS = {nn.MSELoss: Ridge, nn.BCEWithLogitsLoss: Logistic}
_LEAST_CURVATURE = 1e-10  # as a share of L: below it, rounding decides where the minimum lies


class ConvexGap(GapTracker):
    """Logs convex/gap = F(w) − F* after each round, and gives the bound the task's true L, μ, F*, μ² and δ.

    F is the devices' training loss plus λ‖w‖²/2, where λ is their weight decay. The network must be one `nn.Linear`
    with one output, and the loss `nn.MSELoss` or `nn.BCEWithLogitsLoss`. For the fit, L and μ take the place of
    model.theory's `smoothness` and `pl_constant`, so they also set the default learning rate.

    Attributes:
        problem: That of the present or last fit, with its `least_loss`, `smoothness` and `strong_convexity`.
    """

    def __init__(self) -> None:
        super().__init__(estimate_every=1)
        self._problem: ConvexProblem | None = None
        self._module: Any = None  # during a fit

    @property
    def problem(self) -> ConvexProblem:
        if self._problem is None:
            raise InputError("ConvexGap reads its task from a FederatedModule, so it needs a fit.")
        return self._problem

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        if (pl_module.theory.smoothness, pl_module.theory.pl_constant) != (Theory.smoothness, None):
            _refuse("model.theory.smoothness and pl_constant left unset, since it computes both")
        self._problem = problem = _problem_of(pl_module)
        if problem.strong_convexity < _LEAST_CURVATURE * problem.smoothness:
            _refuse("a loss with one minimum. Set model.local.weight_decay")
        self._module, self._network = pl_module, pl_module.network
        self._take_up(pl_module.local)
        curvature = min(problem.strong_convexity, problem.smoothness)  # with one feature, they differ by rounding
        pl_module.theory = replace(pl_module.theory, smoothness=problem.smoothness, pl_constant=curvature)

    def on_round_end(self, record: Round) -> None:
        problem = self.problem
        if self._module.local != self._local or self._module.network is not self._network:
            self._take_up(self._module.local)
            if self._module.network is not self._network or _penalty(self._local, self._network) != problem.penalty:
                _refuse("the same network and the same weight decay for the whole fit")
        super().on_round_end(record)
        layer = self._network
        weights = np.concatenate([_as_array(part).ravel() for part in (layer.weight, layer.bias) if part is not None])
        record.metrics["convex/gap"] = max(problem.loss(weights) - problem.least_loss, 0.0)
        if record.number == 1:
            record.metrics["convex/optimal_loss"] = problem.least_loss
            record.metrics["convex/smoothness"] = problem.smoothness
            record.metrics["convex/pl_constant"] = problem.strong_convexity

    def _take_up(self, local: LocalSGD) -> None:
        self._local = replace(local)  # a copy, so that a change in place shows
        self._batches = np.array([local.largest_batch(size) for size in self.problem.sizes.tolist()])

    def _measure(self, record: Round) -> GradientMoments:
        problem, batches, weights = self.problem, self._batches, _as_array(record.global_model)
        variances, divergences = problem.gradient_spreads(weights)
        if not self._local.draws_with_replacement:
            variances = variances * (problem.sizes - batches) / np.maximum(problem.sizes - 1, 1)
        gap = problem.loss(weights) - problem.least_loss
        return GradientMoments(float((variances / batches).max()), float(divergences.max()), gap + self.optimal_loss)

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self._module is not None:
            pl_module.theory = replace(pl_module.theory, smoothness=Theory.smoothness, pl_constant=None)
            self._module = None

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self.on_fit_end(trainer, pl_module)


def _refuse(wanted: str) -> NoReturn:
    raise InputError(f"ConvexGap needs {wanted}. For any other task, use --gap GapTracker.")


def _problem_of(module: Any) -> ConvexProblem:
    network, loss = module.network, module.given_loss
    if type(network) is not nn.Linear or network.out_features != 1:
        _refuse("a network that is one nn.Linear with one output")
    if module.personal or not all(value.requires_grad for value in network.parameters()):
        _refuse("all of the network's weights to be trained and sent")
    if type(loss) not in _PROBLEMS or loss.reduction != "mean" or list(loss.buffers()):
        _refuse("nn.MSELoss() or nn.BCEWithLogitsLoss() as the loss, with no arguments")
    inputs, targets = zip(*(_samples(shard, network) for shard in module.federation.devices), strict=True)
    return _PROBLEMS[type(loss)](inputs, targets, _penalty(module.local, network))


def _samples(shard: Shard, network: nn.Linear) -> tuple[Array, Array]:
    """A device's inputs, with a column of ones for any bias, and its targets."""
    if shard.plain() is not shard:
        _refuse("samples that stay the same, so no data.train_transform")
    inputs, targets = shard.batch(np.arange(len(shard)), np.random.default_rng(0))
    if not isinstance(inputs, Tensor) or inputs.ndim != 2:
        _refuse("inputs that are rows of numbers")
    inputs = inputs.to(network.weight.dtype)
    if network.bias is not None:
        inputs = torch.cat([inputs, torch.ones_like(inputs[:, :1])], 1)
    return _as_array(inputs), _as_array(targets.to(network.weight.dtype)).reshape(-1)


def _penalty(local: LocalSGD, network: nn.Module) -> float:
    """λ: the weight decay that the devices add to their gradients."""
    if not local.needs_torch_optimizer:
        return local.weight_decay
    groups = build_local_optimizer(local, dict(network.named_parameters()), 1.0).param_groups
    decays = {float(group.get("weight_decay", 0)) for group in groups if group["params"]}
    if len(decays) > 1 or any(group.get("decoupled_weight_decay") and group["weight_decay"] for group in groups):
        _refuse("one weight decay for all weights, which is added to the gradient and not decoupled as in AdamW")
    return decays.pop()


def _as_array(tensor: Tensor) -> Array:
    return tensor.numpy(force=True).astype(np.float64)
