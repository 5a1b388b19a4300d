"""Networks that wait for the data, or for stored weights, to tell them their sizes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor, nn

from wfl_lightning.learning.models import Chain
from wfl_lightning.support.errors import InputError, check_count
from wfl_lightning.support.streams import seeded_globals, stream

_NO_LAYERS = "The network has no layers yet. Fit it, load its weights, or give it input_shape and classes."


class LayerSizes(NamedTuple):
    """All that a network's layers take from the data. Each is the size of one layer's weight."""

    channels: int
    """The inputs of the layer `conv1`, if there is one."""
    features: int
    """The inputs of the layer `fc1`, if there is one."""
    classes: int
    """The outputs of the layer `head`."""


class _Unsized(nn.Module):
    """Stands where the layers will be."""

    def forward(self, inputs: Tensor) -> NoReturn:
        raise InputError(_NO_LAYERS)


class SelfSizingNetwork(Chain):
    """A chain of layers, which is built as soon as the input's shape and the number of classes are known.

    Args:
        input_shape: The shape of one input, such as (3, 32, 32). Default: that of the data.
        classes: The number of outputs. Default: the data's classes.
    """

    def __init__(self, input_shape: Sequence[int] | None = None, classes: int | None = None) -> None:
        super().__init__()
        self.unsized = _Unsized()
        self._input_shape = None
        if input_shape is not None:
            self._input_shape = tuple(check_count("A size in model.network.input_shape", size) for size in input_shape)
        self._classes = None if classes is None else check_count("model.network.classes", classes)
        if input_shape is not None and classes is not None:
            self.size_for(input_shape, classes)

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice) and hasattr(self, "unsized"):
            raise InputError(_NO_LAYERS)
        return super().__getitem__(index)

    def input_sizes(self, input_shape: tuple[int, ...]) -> tuple[int, int]:
        """Return the `channels` and `features` that such inputs need."""
        raise NotImplementedError

    def layers(self, sizes: LayerSizes) -> dict[str, nn.Module]:
        """Return new layers by name, in their order."""
        raise NotImplementedError

    def size_for(self, input_shape: Sequence[int] | None, classes: int | None) -> None:
        """Build the layers for such data. What the constructor was told comes first."""
        input_shape, classes = self._input_shape or input_shape, self._classes or classes
        name = type(self).__name__
        if input_shape is None:
            raise InputError(f"{name} takes one tensor of a fixed shape, which the data lack. Give its input_shape.")
        if classes is None:
            raise InputError(f"The targets are not classes, so give {name} its number of outputs as classes.")
        self._build(LayerSizes(*self.input_sizes(tuple(input_shape)), classes))

    def size_like(self, weights: Mapping[str, Any], prefix: str) -> None:
        """Build the layers that these weights belong to. Those of another network build nothing."""

        def weight_of(layer: str) -> Tensor | None:
            # Pruning renames a weight.
            weight = weights.get(f"{prefix}{layer}.weight", weights.get(f"{prefix}{layer}.weight_orig"))
            return weight if isinstance(weight, Tensor) and weight.ndim > 1 else None

        convolution, hidden, head = weight_of("conv1"), weight_of("fc1"), weight_of("head")
        if head is None:
            return
        channels = 1 if convolution is None else convolution.shape[1]
        features = 1 if hidden is None else hidden.shape[1]
        if self._input_shape is not None:
            channels, features = self.input_sizes(self._input_shape)
        with torch.random.fork_rng(devices=[]):  # the first weights are about to be replaced
            self._build(LayerSizes(channels, features, self._classes or head.shape[0]))
        if head.dtype == torch.float64:
            self.double()

    def _build(self, sizes: LayerSizes) -> None:
        if len(self) > 1:
            raise InputError(f"To change the layers of {type(self).__name__}, give it input_shape and classes first.")
        layers = self.layers(sizes)
        del self.unsized
        for name, layer in layers.items():
            self.add_module(name, layer.train(self.training))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *more: Any, **options: Any) -> None:
        if hasattr(self, "unsized"):
            self.size_like(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *more, **options)


def image_shape(network: nn.Module, input_shape: tuple[int, ...], smallest: int = 1) -> tuple[int, ...]:
    """Return `input_shape` if it is that of an image with sides of at least `smallest`."""
    if len(input_shape) != 3 or min(input_shape[1:]) < smallest:
        raise InputError(
            f"{type(network).__name__} takes images of shape (channels, height, width), at least "
            f"{smallest}×{smallest}, but an input has shape {input_shape}."
        )
    return input_shape


def unsized_networks(model: nn.Module) -> dict[str, SelfSizingNetwork]:
    """Find the networks in `model` that have no layers yet, by the prefix of their keys in its state dict."""
    return {
        f"{name}." if name else "": part
        for name, part in model.named_modules()
        if isinstance(part, SelfSizingNetwork) and hasattr(part, "unsized")
    }


def size_from_data(model: nn.Module, input_shape: Sequence[int] | None, classes: int | None, seed: int) -> None:
    """Build them with first weights that depend on `seed` alone, and so are the same on every rank."""
    with seeded_globals(stream(seed, "network")):
        for network in unsized_networks(model).values():
            network.size_for(input_shape, classes)


def size_from_weights(model: nn.Module, weights: Mapping[str, Any]) -> None:
    """Build them to fit a state dict of `model`, which may have one more prefix before all its keys."""
    for prefix, network in unsized_networks(model).items():
        endings = (f"{prefix}head.weight", f"{prefix}head.weight_orig")
        heads = [name for name in weights if name.endswith(endings)]
        if heads:
            network.size_like(weights, min(heads, key=len).rpartition("head.")[0])
