"""The server's step: any torch optimiser, with w − aggregate as its gradient."""

from collections.abc import Callable, Collection, Iterable

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from wfl_lightning.preflight.settings import MakeOptimizer
from wfl_lightning.rounds.matrices import weighted_rows
from wfl_lightning.rounds.record import Round
from wfl_lightning.state.extras import ChangedExtras, Extras, present_values, put, value_of
from wfl_lightning.state.layers import parameters_by_name, renew_derived_weights, renew_spectral_norms
from wfl_lightning.state.sharing import Sharing
from wfl_lightning.state.trees import merged
from wfl_lightning.state.vectors import FlatView, ModelState, fill, flatten, pieces
from wfl_lightning.support.errors import InputError, first_line
from wfl_lightning.wireless.arrays import any_of


def build_optimizer(make: MakeOptimizer | None, parameters: Iterable[Tensor]) -> Optimizer:
    if make is None:
        return torch.optim.SGD(list(parameters), lr=1.0)
    try:
        return make(list(parameters))
    except (ValueError, TypeError) as error:
        raise InputError(f"model.server_optimizer: {first_line(error)}") from error


@torch.no_grad()
def _set_gradients(parameters: Collection[Tensor], aggregate: Tensor) -> Tensor:
    """Give the parameters the gradient of ‖w − aggregate‖²/2, and return it as one vector."""
    gradient = flatten(parameters)
    gradient.sub_(aggregate.to(gradient.device))
    for parameter, piece in pieces(parameters, gradient):
        # A fused optimiser walks through the memory of both, so they need the same strides.
        is_alike = (piece.dtype, piece.stride()) == (parameter.dtype, parameter.stride())
        parameter.grad = piece if is_alike else torch.empty_like(parameter).copy_(piece)
    return gradient


class Server:
    """Steps the global model, and keeps its optimiser on whichever parameters are trainable.

    Args:
        model: Holds the network, and the loss if that has parameters.
        optimizer: As Lightning has it.
        make: What built it.
        offered: The parameters that it was offered. Those that it left out stay out.
        carried: Gets the names of the other state that devices change.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        make: MakeOptimizer | None = None,
        offered: Collection[Tensor] = (),
        carried: ChangedExtras | None = None,
    ) -> None:
        self.model, self.optimizer, self._make = model, optimizer, make
        self._left_out = set(offered) - self._optimized()
        self._carried = carried or ChangedExtras()

    def _optimized(self) -> set[Tensor]:
        return {parameter for group in self.optimizer.param_groups for parameter in group["params"]}

    def follow(self, sharing: Sharing) -> None:
        """Take in parameters that became trainable. Frozen ones get no gradient, so their state rests."""
        optimized = self._optimized()
        if optimized == set(sharing.parameters.values()):
            return
        new = [value for value in sharing.parameters.values() if value not in optimized and value not in self._left_out]
        if new and isinstance(self.optimizer, torch.optim.LBFGS):
            raise InputError("LBFGS cannot take in layers that are unfrozen later. Use another model.server_optimizer.")
        for gone in optimized - set(self.model.parameters()):
            self.optimizer.state.pop(gone, None)
            for group in self.optimizer.param_groups:
                group["params"][:] = [value for value in group["params"] if value is not gone]
        if new:
            self.optimizer.param_groups[0]["params"].extend(new)
            fresh = build_optimizer(self._make, new).state  # Adagrad makes its state when it is built
            self.optimizer.state.update({value: fresh[value] for value in new if value in fresh})

    def group_names(self) -> list[list[str]]:
        names = {parameter: name for name, parameter in parameters_by_name(self.model).items()}
        return [[names.get(parameter, "") for parameter in group["params"]] for group in self.optimizer.param_groups]

    def regroup(self, group_names: list[list[str]]) -> None:
        """Lay the optimiser out as a checkpoint had it, since its state is stored by position."""
        if group_names != self.group_names():
            parameters, first = parameters_by_name(self.model), self.optimizer.param_groups[0]
            self.optimizer.param_groups = [
                first | {"params": [parameters[name] for name in names]} for names in group_names
            ]

    def step(self, sharing: Sharing, record: Round, take_step: Callable[..., object]) -> Extras:
        """Step towards the aggregate, or stay if nobody was heard. Lightning counts rounds by calls of `take_step`.

        If the devices changed more than parameters and floating-point buffers, return the values that this replaced,
        and the buffers'. The gradient probe needs them to measure at w(t). Otherwise return nothing.
        """
        heard = any_of(record.weights)

        def pull_towards_aggregate() -> Tensor | None:
            if not heard:  # with no gradient, momentum and weight decay leave the model alone too
                return record.global_model.new_zeros(())
            gradient = _set_gradients(sharing.parameters.values(), record.aggregate)
            return None if self._make is None else gradient.dot(gradient) / 2  # an optimiser may look at the loss

        for parameter in self._optimized():
            parameter.grad = None
        take_step(pull_towards_aggregate)
        return self._adopt_state(sharing, record) if heard else {}

    def show(self, flat: FlatView, mean: ModelState, take_step: Callable[..., object]) -> None:
        """Give the network the mean of several receivers' models. With no gradients, the step only counts the round."""
        self.optimizer.zero_grad()
        take_step(lambda: mean.weights.new_zeros(()))
        flat.write(mean)
        renew_derived_weights(flat.layers.values())

    def _adopt_state(self, sharing: Sharing, record: Round) -> Extras:
        """Give the global model the state that does not go over the air."""
        layers, buffers = sharing.flat.layers, record.local_buffers
        changes = {key: own for rank in record.ranks.exchange(record.training.changes) for key, own in rank.items()}
        heard = np.flatnonzero(record.weights).tolist() if changes else []
        names = sorted({name for position in heard for name in changes.get(position, ())})
        overwritten = present_values(layers, [*names, *sharing.flat.statistic_names]) if names else {}
        if buffers.shape[1]:
            # A convex combination, so variances stay positive whatever the scheme and the server optimiser do.
            shares = record.weights[record.held] / record.weights.sum()
            fill(sharing.statistics.values(), record.ranks.sum(weighted_rows(shares, buffers)))
        if names:
            stepped, weights = sharing.read().weights, (record.weights[heard] / record.weights.sum()).tolist()
            for name in names:
                unchanged = value_of(layers, name)
                values = [changes.get(position, {}).get(name, unchanged) for position in heard]
                put(layers, {name: merged(values, weights)})
            fill(sharing.parameters.values(), stepped)  # an attribute may share a parameter's memory
            self._carried.names.update(names)
        if len(record.sizes) > 1:
            renew_spectral_norms(layers.values())
        renew_derived_weights(layers.values())
        return overwritten
