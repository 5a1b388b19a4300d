"""Parting a model into what is sent and what stays on the device."""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

import torch
from torch import Tensor, nn

from wfl_lightning.state.extras import Extras
from wfl_lightning.state.vectors import FlatView, ModelState, flatten, state_of, views_like
from wfl_lightning.support.errors import InputError, nearest


class Sharing:
    """Which of a model's tensors are shared, and which are personal. With no patterns, all are shared.

    A *whole* state has all of a FlatView's tensors in its vectors, and a *shared* state only those that are sent.

    Args:
        flat: The model.
        patterns: Glob patterns of the names that stay on the device.
        frozen: Layers whose statistics are fixed. Every device has the server's, so they are not sent either.
    """

    def __init__(self, flat: FlatView, patterns: Sequence[str] = (), frozen: Iterable[nn.Module] = ()) -> None:
        self.flat, self._patterns = flat, tuple(patterns)
        fixed = {buffer for layer in frozen for buffer in layer.buffers(recurse=False)}
        self._frozen_names = {name for name, buffer in flat.statistics.items() if buffer in fixed}
        self.sends_all = not self._patterns and not self._frozen_names
        tensors = _all_names(flat) if patterns else {}
        # A tied tensor is personal under all its names if it is so under one.
        personal = {id(tensor) for name, tensor in tensors.items() if self._matches(name)}
        self._tied_names = {name for name, tensor in tensors.items() if id(tensor) in personal}
        self.parameters = self._shared_of(flat.parameters)
        """The trainable parameters that are sent."""
        if not self.parameters:
            raise InputError("model.personal leaves no trainable parameter to be sent.")

    def _matches(self, name: str) -> bool:
        return any(fnmatchcase(name, pattern) for pattern in self._patterns)

    def is_personal(self, name: str) -> bool:
        return name in self._tied_names or self._matches(name)

    def check_patterns(self) -> None:
        names = list(_all_names(self.flat))
        for pattern in self._patterns:
            if not any(fnmatchcase(name, pattern) for name in names):
                hint = f" Did you mean '{pattern}.*'?" if f"{pattern}." in self.flat.layers else nearest(pattern, names)
                raise InputError(f"model.personal: '{pattern}' matches no key of the network's state dict.{hint}")

    def _shared_of(self, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        return {
            name: tensor
            for name, tensor in tensors.items()
            if not self.is_personal(name) and name not in self._frozen_names
        }

    @property
    def statistics(self) -> dict[str, Tensor]:
        """The buffers that are averaged."""
        return self._shared_of(self.flat.statistics)

    def read(self) -> ModelState:
        """The shared state that the model holds now."""
        return state_of(self.parameters, self.statistics)

    def read_personal(self) -> Extras:
        """The personal values that the model holds now, which a device starts with."""
        tensors = self.flat.parameters | self.flat.statistics if self._patterns else {}
        return {name: tensor.detach().clone() for name, tensor in tensors.items() if self.is_personal(name)}

    def shared_part(self, whole: Tensor) -> Tensor:
        """The shared entries of a vector that has one for each trainable parameter."""
        return self._parted(whole, self.flat.parameters)[0]

    def separated(self, whole: ModelState, changes: Extras) -> tuple[ModelState, Extras, Extras]:
        """Return a trained model's shared state, its shared changes, and all its personal values."""
        if self.sends_all:
            return whole, changes, {}
        weights, personal_weights = self._parted(whole.weights, self.flat.parameters)
        statistics, personal_statistics = self._parted(whole.statistics, self.flat.statistics)
        personal_changes = {name: value for name, value in changes.items() if self.is_personal(name)}
        shared_changes = {name: value for name, value in changes.items() if name not in personal_changes}
        personal = personal_weights | personal_statistics | personal_changes
        return ModelState(weights, statistics), shared_changes, personal

    def _parted(self, whole: Tensor, tensors: dict[str, Tensor]) -> tuple[Tensor, Extras]:
        if len(self._shared_of(tensors)) == len(tensors):
            return whole, {}
        parts = dict(zip(tensors, views_like(tensors.values(), whole), strict=True))
        shared = flatten([whole.new_empty(0), *self._shared_of(parts).values()])
        return shared, {name: part.clone() for name, part in parts.items() if self.is_personal(name)}

    def joined(self, shared: ModelState, personal: Extras) -> tuple[ModelState, Extras]:
        """Return the whole state of a device with these personal values, and the extras among them."""
        if self.sends_all:
            return shared, {}
        extras = dict(personal)
        weights = self._filled(shared.weights, self.flat.parameters, extras)
        return ModelState(weights, self._filled(shared.statistics, self.flat.statistics, extras)), extras

    def _filled(self, shared: Tensor, tensors: dict[str, Tensor], personal: Extras) -> Tensor:
        """Return one whole vector. The personal values that go into it are removed from `personal`."""
        sent = self._shared_of(tensors)
        if len(sent) == len(tensors):
            return shared
        parts = dict(zip(sent, views_like(sent.values(), shared), strict=True))
        for name in tensors.keys() - sent.keys():
            if not self.is_personal(name):
                parts[name] = tensors[name].to(shared)
            elif personal[name].shape == tensors[name].shape:
                parts[name] = personal.pop(name).to(shared)
            else:  # a buffer that has grown is set by name
                parts[name] = torch.zeros_like(tensors[name]).to(shared)
        return flatten([shared.new_empty(0), *(parts[name] for name in tensors)])


def _all_names(flat: FlatView) -> dict[str, Tensor]:
    """Every parameter and buffer, under each name that it has."""
    names: dict[str, Tensor] = {}
    for prefix, layer in flat.layers.items():
        recurse = not prefix  # only the network itself knows a layer that it holds twice by both names
        names |= dict(layer.named_parameters(prefix.rstrip("."), recurse, remove_duplicate=False))
        names |= dict(layer.named_buffers(prefix.rstrip("."), recurse, remove_duplicate=False))
    return names
