"""Moving between a network and flat vectors."""

import math
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from wfl_lightning.support.errors import InputError
from wfl_lightning.support.torch_private import buffer_table, is_persistent

# A large model is worked on in parts of this size, which stay in the cache and need no fresh pages.
CACHED_VALUES = 2**17
_CACHE_LINE = 64
_NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}


class ModelState(NamedTuple):
    weights: Tensor
    """The d trainable parameters, which go over the air."""
    statistics: Tensor
    """Floating-point buffers such as BatchNorm's, which are averaged free of noise."""


def named_layers(network: nn.Module, loss: Any = None) -> dict[str, nn.Module]:
    """The network's layers and then the loss's, each once, by the prefix that their tensors' names have."""
    layers = dict(network.named_modules())
    if isinstance(loss, nn.Module):
        name = "loss"
        while name in layers:
            name += "_"
        layers |= loss.named_modules(memo=set(layers.values()), prefix=name)
    return {f"{name}." if name else "": layer for name, layer in layers.items()}


def parameters_in(layers: dict[str, nn.Module]) -> dict[str, Tensor]:
    """The parameters of `named_layers`. One that two layers share stands under both names."""
    own = ((prefix, layer.named_parameters(recurse=False)) for prefix, layer in layers.items())
    return {prefix + key: value for prefix, parameters in own for key, value in parameters}


def loss_with_weights(network: nn.Module, loss: Any) -> nn.Module | None:
    """The loss, if it has parameters that the network lacks."""
    return loss if isinstance(loss, nn.Module) and set(loss.parameters()) - set(network.parameters()) else None


def resting_parameters(objects: Iterable[Any]) -> set[Tensor]:
    """The parameters that require a gradient, of the layers among `objects` that are in eval mode."""
    layers = [item for item in objects if isinstance(item, nn.Module) and not item.training]
    return {value for layer in layers for value in layer.parameters(recurse=False) if value.requires_grad}


def fixed_in_loss(network: nn.Module, loss: Any) -> set[Tensor]:
    """The parameters of a network that the loss holds in eval mode, as a perceptual loss does. They do not train."""
    if not isinstance(loss, nn.Module) or not (network.training or loss.training):  # the mode then tells nothing
        return set()
    return resting_parameters(layer for layer in loss.modules() if layer is not loss) - set(network.parameters())


class FlatView:
    """Trainable parameters and statistics, each tied tensor once, in an order free of memory layout.

    A loss's own parameters come after the network's.
    """

    def __init__(self, network: nn.Module, loss: Any = None) -> None:
        self.layers = named_layers(network, loss)
        names: dict[Tensor, str] = {}
        for name, value in parameters_in(self.layers).items():
            names.setdefault(value, name)
        fixed = fixed_in_loss(network, loss)
        self.parameters = {name: value for value, name in names.items() if value.requires_grad and value not in fixed}
        if not self.parameters:
            raise InputError(f"{type(network).__name__} has no trainable parameters.")
        if any(map(nn.parameter.is_lazy, (*names, *network.buffers()))):
            raise InputError("Parameters must have a shape. Run lazy layers on a batch before fitting.")
        if any(value.is_complex() for value in self.parameters.values()):
            raise InputError("Trainable parameters must be real. Store pairs, and use torch.view_as_complex on them.")
        self._holders = {}
        for name, buffer in network.named_buffers():
            key = name.rpartition(".")[2]
            layer = self.layers[name.removesuffix(key)]
            dense = buffer.layout == torch.strided and 0 not in buffer.stride()
            stored = is_persistent(layer, key)
            # A buffer that holds infinities is a mask, not a statistic.
            if stored and dense and buffer.is_floating_point() and buffer.isfinite().all():
                self._holders[name] = buffer_table(layer), key
        self.statistic_names = list(self._holders)

    @property
    def statistics(self) -> dict[str, Tensor]:
        # Looked up each time, since a layer may replace its buffer instead of updating it.
        return {name: holder[key] for name, (holder, key) in self._holders.items()}

    def read(self) -> ModelState:
        return state_of(self.parameters, self.statistics)

    def write(self, state: ModelState) -> None:
        fill(self.parameters.values(), state.weights)
        fill(self.statistics.values(), state.statistics)


@torch.no_grad()
def state_of(parameters: dict[str, Tensor], statistics: dict[str, Tensor]) -> ModelState:
    weights = flatten(parameters.values())
    nothing = weights.new_empty(0)
    return ModelState(weights, flatten([nothing, *statistics.values()]) if statistics else nothing)


def flatten(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([tensor.flatten() for tensor in tensors])


def views_like(tensors: Collection[Tensor], flat: Tensor) -> list[Tensor]:
    """For each tensor, its part of `flat`'s last axis, shaped like it."""
    if not tensors:
        return []
    # Autograd would not let the parts of the usual split be changed in place.
    rows, parts = flat.shape[:-1], flat.unsafe_split_with_sizes([tensor.numel() for tensor in tensors], -1)
    pairs = zip(tensors, parts, strict=True)
    return [part if tensor.ndim == 1 else part.view((*rows, *tensor.shape)) for tensor, part in pairs]


def pieces(tensors: Collection[Tensor], flat: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Pair each tensor with its view of `flat`."""
    return zip(tensors, views_like(tensors, flat), strict=True)


def dense_gradient(tensor: Tensor) -> Tensor:
    gradient = tensor.grad
    return torch.zeros_like(tensor) if gradient is None else gradient.to_dense()


@torch.no_grad()
def fill(tensors: Collection[Tensor], flat: Tensor) -> None:
    for tensor, piece in pieces(tensors, flat):
        tensor.copy_(piece)


def widened(tensor: Tensor) -> Tensor:
    """Use float64 for sums over devices or parameters, where the hardware has it."""
    return tensor if tensor.is_mps else tensor.double()


def squared_norm(vector: Tensor) -> float:
    """‖v‖², in double precision."""
    sums = []
    for part in vector.split(CACHED_VALUES) if len(vector) > CACHED_VALUES else [vector]:
        wide = widened(part)
        sums.append((wide.square() if wide is part else wide.square_()).sum())
    return float(sums[0] if len(sums) == 1 else torch.stack(sums).sum())


def is_finite(*vectors: Tensor) -> bool:
    # A sum is the quickest pass that meets every value. Only if that overflows is a closer look needed.
    return all(math.isfinite(vector.sum()) or bool(vector.isfinite().all()) for vector in vectors if vector.numel())


def empty_like(vector: Tensor, *rows: int) -> Tensor:
    """Room for a vector, or for so many rows like it.

    NumPy asks Linux for huge pages, and torch does not. The first write to a large matrix is then five times as fast.
    """
    shape = (*rows, vector.shape[0])
    if math.prod(shape) >= 2**20 and type(vector) is Tensor and vector.is_cpu and vector.dtype in _NUMPY_TYPES:
        room = np.empty(math.prod(shape) + _CACHE_LINE, _NUMPY_TYPES[vector.dtype])
        start = -room.ctypes.data % _CACHE_LINE // room.itemsize  # on a cache line, as torch's own tensors start
        return torch.from_numpy(room[start : start + math.prod(shape)].reshape(shape))
    return vector.new_empty(shape)
