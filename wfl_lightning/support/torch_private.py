"""Every private part of torch that the package uses. Importing this file fails clearly if one is missing."""

import sys
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import batchnorm
from torch.nn.utils import parametrizations
from torch.utils import _python_dispatch, _pytree

_MODULE_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


def _require(owner: object, *names: str) -> None:
    for name in names:
        if not hasattr(owner, name):
            raise ImportError(
                f"wfl-lightning uses the private '{name}' of torch, which torch {torch.__version__} lacks. "
                "Upgrade wfl-lightning, or install an earlier torch."
            )


_require(nn.Module(), "_parameters", "_buffers", "_non_persistent_buffers_set", *_MODULE_HOOKS)
_require(nn.modules.module, *(f"_global{hooks}" for hooks in _MODULE_HOOKS))
_require(Tensor, "_version", "_backward_hooks", "_post_accumulate_grad_hooks")
_require(batchnorm, "_NormBase")
_require(parametrizations, "_SpectralNorm")
_require(torch._C._functorch, "is_batchedtensor")
_require(_python_dispatch, "TorchDispatchMode")
_require(torch.autograd.function, "BackwardCFunction")

NormLayer = batchnorm._NormBase
"""The base of BatchNorm and InstanceNorm."""
SpectralNormParametrization = parametrizations._SpectralNorm
tree_leaves = _pytree.tree_leaves
CustomBackward = torch.autograd.function.BackwardCFunction
"""The base of the steps that a `torch.autograd.Function` adds to the backward pass."""


class DispatchMode(_python_dispatch.TorchDispatchMode):
    """While it is entered, every basic operator goes through its `__torch_dispatch__`."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first call would import torch's compiler, which takes seconds


def parameter_table(layer: nn.Module) -> dict[str, Any]:
    """The very mapping in which a layer keeps its own parameters. Writing to it skips torch's checks and hooks."""
    return layer._parameters


def buffer_table(layer: nn.Module) -> dict[str, Any]:
    """The same for its buffers."""
    return layer._buffers


def is_persistent(layer: nn.Module, buffer_name: str) -> bool:
    return buffer_name not in layer._non_persistent_buffers_set


def forward_pre_hooks(layer: nn.Module) -> list[Any]:
    return list(layer._forward_pre_hooks.values())


def module_hooks(layer: nn.Module) -> list[dict[int, Any]]:
    """The tables of a layer's hooks, one for each kind."""
    return [layer._forward_hooks, layer._forward_pre_hooks, layer._backward_hooks, layer._backward_pre_hooks]


def global_hooks() -> list[dict[int, Any]]:
    """The tables of the hooks that act on every module."""
    return [getattr(nn.modules.module, f"_global{hooks}") for hooks in _MODULE_HOOKS]


def tensor_hooks(tensor: Tensor) -> tuple[Any, Any]:
    """The tables of the hooks on a tensor's gradient. One that was never used is None."""
    return tensor._backward_hooks, tensor._post_accumulate_grad_hooks


def name_set_by(hook: Any) -> str:
    """The attribute that a hook of pruning, weight norm or spectral norm computes."""
    return str(getattr(hook, "_tensor_name", getattr(hook, "name", "")))


def has_singular_vectors(norm: nn.Module) -> bool:
    """False for the spectral norm of a vector, which needs no power iteration."""
    return hasattr(norm, "_u")


def change_count(tensor: Tensor) -> int:
    """How often a tensor was changed in place, other than through `.data`."""
    return 0 if tensor.is_inference() else tensor._version


def is_inside_vmap(tensor: Tensor) -> bool:
    return bool(torch._C._functorch.is_batchedtensor(tensor))


def scheduler_steps(scheduler: Any) -> int:
    """How often a scheduler has been stepped. A chain of schedulers keeps no count of its own."""
    if isinstance(scheduler, torch.optim.lr_scheduler.ChainedScheduler):
        return scheduler_steps(scheduler._schedulers[0])
    return int(scheduler.last_epoch)


def may_have_compiled() -> bool:
    """Whether torch's compiler has been imported. If not, nothing has been compiled."""
    return "torch._dynamo" in sys.modules
