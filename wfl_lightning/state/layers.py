"""What layers hold that a state dict does not bring back: their modes, pruning's masks, and derived weights."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import prune
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from wfl_lightning.support.torch_private import SpectralNormParametrization, forward_pre_hooks, has_singular_vectors

_PRUNED = "_orig"
_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
# As many as torch takes when it sets spectral norm up.
_POWER_ITERATIONS = 15


def batch_norms(network: nn.Module) -> dict[str, nn.Module]:
    """The network's BatchNorm layers, by name."""
    return {name: layer for name, layer in network.named_modules() if isinstance(layer, _BATCH_NORMS)}


def parameters_by_name(model: nn.Module) -> dict[str, Tensor]:
    """Return the parameters, under names that pruning does not change."""
    own = dict(model.named_parameters())
    return {name if name.removesuffix(_PRUNED) in own else name.removesuffix(_PRUNED): own[name] for name in own}


class LayerModes:
    """Which layers callbacks have frozen or put in another mode. A resumed fit does not replay their hooks."""

    def __init__(self, model: nn.Module, turned: dict[str, bool]) -> None:
        self._model, self._restored = model, set(turned)
        self._at_start = self._read()
        for key, (owner, switch) in self._find().items():
            if key in turned:
                setattr(owner, switch, turned[key])

    def turned(self) -> dict[str, bool]:
        return {key: on for key, on in self._read().items() if on != self._at_start.get(key) or key in self._restored}

    def _read(self) -> dict[str, bool]:
        return {key: bool(getattr(owner, switch)) for key, (owner, switch) in self._find().items()}

    def _find(self) -> dict[str, tuple[Any, str]]:
        owners = [*parameters_by_name(self._model).items(), *self._model.named_modules()]
        return {
            f"{name}:{switch}": (owner, switch)
            for name, owner in owners
            for switch in ("requires_grad", "training", "track_running_stats")
            if hasattr(owner, switch)
        }


def add_masks(model: nn.Module, stored_names: Iterable[str]) -> None:
    """Give the model the masks that a state dict holds, so that it can load it."""
    names, own = list(stored_names), model.state_dict()
    for name in (name.removesuffix(_PRUNED) for name in names if name.endswith(_PRUNED) and name not in own):
        if name in own and f"{name}_mask" in names:
            layer, _, weight = name.rpartition(".")
            with torch.no_grad():
                prune.identity(model.get_submodule(layer), weight)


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
