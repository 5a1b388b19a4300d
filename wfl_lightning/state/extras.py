"""A model's extras: reading and setting them by name, finding what a device changed, and putting them back."""

from collections.abc import Iterator
from typing import Any

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from wfl_lightning.state.trees import DICTS, copied, is_array, is_plain, same, same_kind
from wfl_lightning.state.vectors import FlatView, named_layers
from wfl_lightning.support.torch_private import NormLayer, buffer_table, forward_pre_hooks, name_set_by, parameter_table

Extras = dict[str, Any]
"""Values by name: tensors, arrays, numbers, text, and lists or dicts of these."""

_TORCHS_OWN = frozenset(vars(nn.Module()))
_ABSENT = object()


def derived_names(layer: nn.Module) -> set[str]:
    """The attributes that pruning, or the older weight or spectral norm, computes anew before each call."""
    hooks = [hook for hook in forward_pre_hooks(layer) if type(hook).__module__.startswith("torch.nn.utils")]
    return {name_set_by(hook) for hook in hooks}


class _ExtraState:
    """A layer's `get_extra_state` and `set_extra_state`, as a mapping with one key."""

    KEY = "_extra_state"

    def __init__(self, layer: nn.Module) -> None:
        self._layer = layer

    @staticmethod
    def is_in(layer: nn.Module) -> bool:
        is_defined = type(layer).set_extra_state is not nn.Module.set_extra_state
        return is_defined and not isinstance(layer, torch.jit.ScriptModule)

    def __contains__(self, key: str) -> bool:
        return key == self.KEY and self.is_in(self._layer)

    def __getitem__(self, key: str) -> Any:
        return self._layer.get_extra_state()

    def __setitem__(self, key: str, value: Any) -> None:
        if not same(self[key], value):
            self._layer.set_extra_state(copied(value))


def _entries(layer: nn.Module) -> Iterator[tuple[Any, str, Any]]:
    """Yield (the mapping that holds it, its key, the value)."""
    for holder in (parameter_table(layer), buffer_table(layer)):
        for key, value in holder.items():
            yield holder, key, value
    attributes = vars(layer)
    for key, attribute in attributes.items():
        if key not in _TORCHS_OWN:
            yield attributes, key, attribute
    if _ExtraState.is_in(layer) and is_plain(value := layer.get_extra_state()):
        yield _ExtraState(layer), _ExtraState.KEY, copied(value)


@torch.no_grad()
def _overwritten(old: Any, new: Any) -> Any:
    """Give `old` the value of `new`, in place where possible, since something else may refer to it."""
    if isinstance(old, Tensor) and isinstance(new, Tensor) and is_array(old):
        if old.shape == new.shape and old.is_floating_point() == new.is_floating_point() and 0 not in old.stride():
            return old.copy_(new)
        old.data = new.to(old.device, copy=True)
    elif same_kind(old, new):
        old[...] = new
    elif type(old) is list and type(new) is list:
        old[:] = copied(new)
    elif type(old) in DICTS and type(new) is dict:
        old.clear()
        old.update(copied(new))
    else:
        return copied(new)
    return old


class Snapshot:
    """What the layers hold now, other than the values of the flat vectors."""

    def __init__(self, flat: FlatView) -> None:
        self._layers = flat.layers
        self._statistics = {name: value.detach() for name, value in flat.statistics.items()}
        # Hooks may note things on a parameter itself, as Opacus does with its per-sample gradients.
        self._trainable = [(value, value.requires_grad, dict(vars(value))) for value in flat.parameters.values()]
        self._saved = {
            prefix + key: (holder, key, value, value if prefix + key in self._statistics else copied(value))
            for prefix, layer in self._layers.items()
            for holder, key, value in _entries(layer)
        }
        # What needed no copy, such as a number or a trainable parameter, can differ only by being replaced.
        uncopied = {name for name, (_, _, value, copy) in self._saved.items() if value is copy}
        self._uncopied = uncopied - self._statistics.keys()

    def changes(self) -> Extras:
        """The extras that differ from the snapshot's, with their new values."""
        found = {}
        for prefix, layer in self._layers.items():
            for holder, key, value in _entries(layer):
                name = prefix + key
                if name in self._uncopied and value is self._saved[name][2]:
                    continue
                if holder is buffer_table(layer) and value is not None:
                    value = value.detach()
                # BatchNorm reads its count only when it has no momentum.
                is_idle = key == "num_batches_tracked" and _has_momentum(layer)
                if is_idle or same_kind(value, self._statistics.get(name)):
                    continue
                before = self._saved[name][3] if name in self._saved and name not in self._statistics else _ABSENT
                if not same(value, before) and is_plain(value) and key not in derived_names(layer):
                    found[name] = copied(value)
        return found

    def restore(self) -> None:
        for prefix, layer in self._layers.items():
            for holder, key in [entry[:2] for entry in _entries(layer) if prefix + entry[1] not in self._saved]:
                del holder[key]
        for name, (holder, key, value, copy) in self._saved.items():
            if name in self._statistics and value.shape != self._statistics[name].shape:  # resized in place
                value.data = torch.empty_like(self._statistics[name])
            # Comparing a counter on an accelerator would make the host wait, and overwriting it does not.
            is_remote = value is not copy and isinstance(value, Tensor) and not (value.is_cpu or value.ndim)
            holder[key] = value if not is_remote and same(value, copy) else _overwritten(value, copy)
        for value, requires_grad, attributes in self._trainable:
            value.requires_grad = requires_grad
            vars(value).clear()
            vars(value).update(attributes)


def _has_momentum(layer: nn.Module) -> bool:
    if isinstance(layer, torch.jit.ScriptModule):
        return "Norm" in getattr(layer, "original_name", "") and getattr(layer, "momentum", 0.1) is not None
    return isinstance(layer, NormLayer) and layer.momentum is not None


def _slot(layers: dict[str, nn.Module], name: str) -> tuple[Any, str]:
    """The mapping that holds a value, or would, and its key there."""
    key = name.rpartition(".")[2]
    layer = layers.get(name.removesuffix(key))
    if layer is None:  # a callback has taken the layer out
        return {}, key
    for holder in (parameter_table(layer), buffer_table(layer), _ExtraState(layer)):
        if key in holder:
            return holder, key
    return vars(layer), key


def value_of(layers: dict[str, nn.Module], name: str, if_absent: Any = None) -> Any:
    holder, key = _slot(layers, name)
    return holder[key] if key in holder else if_absent  # noqa: SIM401  (TorchScript's mappings have no `get`)


def present_values(layers: dict[str, nn.Module], names: list[str]) -> Extras:
    """What `put` needs to bring these back later. An ellipsis stands for one that does not exist."""
    values = {name: value_of(layers, name, ...) for name in names}
    return {name: copied(value) for name, value in values.items() if value is ... or is_plain(value)}


def put(layers: dict[str, nn.Module], changes: Extras) -> None:
    hardware = next(layers[""].parameters(), torch.empty(0)).device
    for name, value in changes.items():
        holder, key = _slot(layers, name)
        if value is not ...:
            holder[key] = _overwritten(value_of(layers, name), apply_to_collection(value, Tensor, Tensor.to, hardware))
        elif key in holder:
            del holder[key]


class ChangedExtras:
    """Saves and loads the extras that devices have changed so far, since `state_dict` need not hold them."""

    def __init__(self) -> None:
        self.names: set[str] = set()

    def state_dict(self, network: nn.Module, loss: Any) -> dict[str, Any]:
        layers = named_layers(network, loss)
        values = {name: value_of(layers, name) for name in sorted(self.names)}
        return {name: copied(value) for name, value in values.items() if is_plain(value)}

    def load_state_dict(self, network: nn.Module, loss: Any, saved: dict[str, Any]) -> None:
        self.names = set(saved)
        put(named_layers(network, loss), {name: _with_numpy(value) for name, value in saved.items()})


def _with_numpy(value: Any) -> Any:
    """Checkpoints before format 4 hold each of NumPy's values as {"numpy": a tensor}."""
    if type(value) is dict:
        if value.keys() == {"numpy"}:
            return value["numpy"].numpy(force=True)[()]
        return {key: _with_numpy(item) for key, item in value.items()}
    return type(value)(map(_with_numpy, value)) if type(value) in (list, tuple) else value
