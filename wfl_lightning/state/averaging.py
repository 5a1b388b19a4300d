"""The server's part for state that does not go over the air."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from wfl_lightning.state.trees import combine, same, same_kind
from wfl_lightning.support.torch_private import SpectralNormParametrization, forward_pre_hooks, has_singular_vectors

# As many as torch takes when it sets spectral norm up.
_POWER_ITERATIONS = 15


def merged(values: Sequence[Any], weights: Sequence[float]) -> Any:
    """The weighted mean of real or complex values. Of anything else, the value with the greatest weight."""
    heaviest = int(np.argmax(weights))
    return combine(lambda *leaves: _merged_leaves(leaves, weights, leaves[heaviest]), values)


def _merged_leaves(values: Sequence[Any], weights: Sequence[float], chosen: Any) -> Any:
    if all(same(value, chosen) for value in values):
        return chosen
    if all(isinstance(value, float | complex | np.inexact) for value in values):
        return sum(weight * value for weight, value in zip(weights, values, strict=True))
    if not all(same_kind(value, chosen) for value in values):
        return chosen
    tensors = [torch.as_tensor(value).cpu() for value in values]
    if not (tensors[0].is_floating_point() or tensors[0].is_complex()):
        return chosen
    wide = torch.promote_types(tensors[0].dtype, torch.float64)
    mean = torch.zeros_like(tensors[0], dtype=wide)
    for weight, tensor in zip(weights, tensors, strict=True):
        mean.add_(tensor.to(wide), alpha=weight)
    mean = mean.to(tensors[0].dtype)
    return mean if isinstance(chosen, Tensor) else mean.numpy()


@torch.no_grad()
def renew_spectral_norms(layers: Iterable[nn.Module]) -> None:
    """Estimate the singular vectors anew, since the mean of the devices' vectors does not fit the mean weights."""
    for layer in layers:
        for hook in forward_pre_hooks(layer):
            if isinstance(hook, SpectralNorm) and getattr(layer, f"{hook.name}_orig").requires_grad:
                for _ in range(_POWER_ITERATIONS):
                    hook.compute_weight(layer, do_power_iteration=True)
        if isinstance(layer, nn.utils.parametrize.ParametrizationList) and any(
            value.requires_grad for value in layer.parameters()
        ):
            for norm in layer:
                if isinstance(norm, SpectralNormParametrization) and has_singular_vectors(norm):
                    _iterate(layer, norm)


def _iterate(chain: nn.Module, norm: SpectralNormParametrization) -> None:
    before = norm.training, norm.n_power_iterations
    norm.training, norm.n_power_iterations = True, _POWER_ITERATIONS
    chain()
    norm.training, norm.n_power_iterations = before


@torch.no_grad()
def renew_derived_weights(layers: Iterable[nn.Module]) -> None:
    """Compute the `weight` that pruning and the older norms set in a forward pass, since the server runs none."""
    for layer in layers:
        for hook in forward_pre_hooks(layer):
            if isinstance(hook, SpectralNorm):
                setattr(layer, hook.name, hook.compute_weight(layer, do_power_iteration=False))
            elif isinstance(hook, BasePruningMethod | WeightNorm):
                hook(layer, ())
