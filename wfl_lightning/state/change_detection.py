"""Following what a network, a loss or a data set refers to: attributes, closures, globals and hooks."""

import dis
import sys
import weakref
import zlib
from collections import OrderedDict, deque
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import cache, lru_cache, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from wfl_lightning.state.extras import derived_names
from wfl_lightning.state.trees import SCALARS
from wfl_lightning.state.vectors import flatten
from wfl_lightning.support.own_code import is_library
from wfl_lightning.support.torch_private import buffer_table, change_count, parameter_table, tensor_hooks

_CONTAINERS = (list, tuple, set, frozenset, deque, dict)
_COMPARED_BY_VALUE = (*_CONTAINERS, *SCALARS)
_TABLES = {dict, OrderedDict, set}
# A container with more items than this is taken for data, and is not entered.
_LONGEST, _LONGEST_IN_DATA = 256, 16
# An array outside a layer with more values than this is not read whole.
_LARGEST = 2**16

# The packages that run a fit or report on it. Their objects change all the time, and no step's result depends on them.
_SERVICES = (
    *("asyncio", "concurrent", "logging", "multiprocessing", "queue", "socket", "subprocess", "threading"),
    *("lightning", "lightning_fabric", "pytorch_lightning", "ray", "optuna"),
    *("aim", "clearml", "comet_ml", "mlflow", "neptune", "wandb"),
    *("tensorboard", "tensorboardX", "torch.utils.tensorboard"),
    *("IPython", "ipykernel", "loguru", "matplotlib", "rich", "tqdm"),
    *(f"wfl_lightning.{part}" for part in ("devices", "runs", "simulation", "trainer")),
)


@cache
def _is_a_service(module_name: str) -> bool:
    return any(f"{module_name}.".startswith(f"{package}.") for package in _SERVICES) and is_library(module_name)


class _Names(NamedTuple):
    """The names that a function's code uses."""

    globals: tuple[str, ...]
    attributes: tuple[str, ...]
    imports: tuple[str, ...]
    assigned_outside: tuple[str, ...]
    """The `global` and `nonlocal` ones that it assigns to."""


@lru_cache(maxsize=4096)
def _names_in(code: CodeType) -> _Names:
    codes = [code]
    for each in codes:
        codes.extend(constant for constant in each.co_consts if isinstance(constant, CodeType))
    instructions = [instruction for each in codes for instruction in dis.get_instructions(each)]

    def named_by(*operations: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(each.argval for each in instructions if each.opname in operations))

    return _Names(
        named_by("LOAD_GLOBAL", "LOAD_NAME", "STORE_GLOBAL"),
        named_by("LOAD_ATTR", "LOAD_METHOD", "STORE_ATTR", "IMPORT_FROM"),
        named_by("IMPORT_NAME"),
        (*named_by("STORE_GLOBAL"), *(name for name in named_by("STORE_DEREF") if name in code.co_freevars)),
    )


def _is_users(function: FunctionType) -> bool:
    return not is_library(str(function.__globals__.get("__name__")))


def _used_by(function: FunctionType) -> list[Any]:
    used: list[Any] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not assigned yet
            used.append(cell.cell_contents)
    if not _is_users(function):
        is_a_service = _is_a_service(str(function.__globals__.get("__name__")))
        # A service's function may be a decorator around one of the user's, so inner functions are still followed.
        return [value for value in used if isinstance(value, FunctionType) or not is_a_service]
    names = _names_in(function.__code__)
    used += [function.__globals__[name] for name in names.globals if name in function.__globals__]
    used += [sys.modules.get(name) for name in names.imports if not is_library(name)]
    opened: set[ModuleType] = set()
    for value in used:
        if isinstance(value, ModuleType) and value not in opened and not is_library(value.__name__):
            opened.add(value)
            used.extend(vars(value)[name] for name in names.attributes if name in vars(value))
    return used


def _referents(item: Any, longest: int) -> Iterable[Any]:
    if isinstance(item, Tensor):
        return tensor_hooks(item)
    if isinstance(item, _CONTAINERS):
        if len(item) > (_LONGEST if isinstance(item, dict) else longest):
            return ()
        return [*item, *item.values()] if isinstance(item, dict) else list(item)
    if isinstance(item, FunctionType):
        return _used_by(item)
    if isinstance(item, type):
        members = [member for kind in _users_classes(item.__mro__) for member in vars(kind).items()]
        return [value for key, value in members if key != "__slotnames__"]  # pickling adds that one
    if isinstance(item, ModuleType):
        return ()
    if isinstance(item, nn.Module):
        return _held_by(item)
    if isinstance(item, partial):
        return item.func, item.args, item.keywords
    if isinstance(item, property):
        return (item.fget,)
    if isinstance(item, weakref.ref):
        return (item(),)
    if _is_a_service(str(type(item).__module__)):
        # A loss may well depend on how far the Trainer has got.
        return (item.current_epoch, item.global_step) if type(item).__name__ == "Trainer" else ()
    return type(item), *_attributes(item)


def _attributes(item: Any) -> Iterator[Any]:
    """Read past any `__getattr__` or `__getattribute__`, which may do anything."""
    for name in ("__self__", "__func__", *getattr(type(item), "__slots__", ()), "__dict__"):
        with suppress(Exception):
            yield object.__getattribute__(item, name)


@lru_cache(maxsize=1024)
def _users_classes(classes: tuple[type, ...]) -> list[type]:
    return [kind for kind in classes if not is_library(str(kind.__module__))]


def _held_by(layer: nn.Module) -> list[Any]:
    attributes, derived = vars(layer), derived_names(layer)
    # Most of a layer's attributes are tables of hooks, and empty.
    held = [value for key, value in attributes.items() if (type(value) not in _TABLES or value) and key not in derived]
    tensors = [value for table in (parameter_table(layer), buffer_table(layer)) for _, value in table.items()]
    return [type(layer), layer.training, *held, *tensors, *layer.children()]


def reachable(roots: Iterable[Any], are_data: bool = False) -> list[Any]:
    """All that the roots refer to, in an order that depends only on how the objects refer to each other."""
    found, seen = list(roots), set()
    for item in found:
        if not isinstance(item, SCALARS) and id(item) not in seen:
            seen.add(id(item))
            found.extend(_referents(item, _LONGEST_IN_DATA if are_data else _LONGEST))
    return found


def has_users_code(objects: Iterable[Any]) -> bool:
    """Whether any of the objects that `reachable` found is a function of the user's."""
    return any(isinstance(item, FunctionType) and _is_users(item) for item in objects)


def changeable(objects: Iterable[Any]) -> set[int]:
    """The ids of those that other code could change, among the objects that `reachable` found."""
    holders = (list, set, deque, dict, Tensor, np.ndarray, nn.Module)  # any other object has a dict, or a class
    return {
        id(item)
        for item in objects
        if isinstance(item, holders) or (isinstance(item, type) and not is_library(str(item.__module__)))
    }


def may_change(code: Iterable[Any], ids: set[int]) -> bool:
    """Whether what `reachable` found behind some code has one of these objects, or may set a variable elsewhere."""
    return any(
        id(item) in ids
        or (isinstance(item, ModuleType) and not is_library(item.__name__))
        or (isinstance(item, FunctionType) and _is_users(item) and _names_in(item.__code__).assigned_outside)
        for item in code
    )


def trainable_and_modes(layers: Iterable[nn.Module]) -> list[Any]:
    """What changes when layers are frozen, replaced or put in another mode. It is far quicker than a full search."""
    return [
        (id(layer), layer.training, [(id(value), value.requires_grad) for value in layer.parameters(recurse=False)])
        for layer in layers
    ]


class ObjectGraphHash:
    """Compares equal while nothing within reach of the roots has changed.

    Args:
        unread: The tensors whose values do not count. None: no tensor's values count.
        data: More roots, whose tensors are too many to read. Torch's count of their changes stands in.
    """

    def __init__(self, roots: Iterable[Any], unread: Collection[Tensor] | None, data: Iterable[Any] = ()) -> None:
        model, samples = reachable(roots), reachable(data, are_data=True)
        self._items = model + samples  # held, so that no other object can take one's id
        self._identities = [id(item) for item in self._items if not isinstance(item, _COMPARED_BY_VALUE)]
        self.contents = [_mark(item) for item in self._items]
        """Values, sizes and types, without the identities. Replacing an object with an equal one leaves them."""
        if unread is not None:
            layers = [item for item in model if isinstance(item, nn.Module)]
            tables = [table for layer in layers for table in (parameter_table(layer), buffer_table(layer))]
            in_layers = {id(value) for table in tables for _, value in table.items()}
            arrays = {id(item): item for item in model if isinstance(item, Tensor | np.ndarray)}
            for tensor in unread:
                arrays.pop(id(tensor), None)
            self.contents += [_checksum(array, whole=key in in_layers) for key, array in arrays.items()]
            self.contents += [change_count(item) for item in samples if isinstance(item, Tensor)]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ObjectGraphHash):
            return False
        return self._identities == other._identities and self.contents == other.contents


def _mark(item: Any) -> Any:
    if isinstance(item, SCALARS):
        return item if item == item else "nan"
    if isinstance(item, Tensor) and not nn.parameter.is_lazy(item):
        return item.shape, item.dtype, item.device, item.requires_grad
    return len(item) if isinstance(item, _CONTAINERS) else None


def _checksum(array: Tensor | np.ndarray, whole: bool) -> int:
    if isinstance(array, np.ndarray):
        return zlib.crc32(array.flat[:: array.size // _LARGEST + 1].tobytes())
    if nn.parameter.is_lazy(array) or array.is_meta:
        return 0
    if array.layout == torch.strided and not array.is_quantized and (whole or array.numel() <= _LARGEST):
        # The version counter misses changes made through `.data`.
        values = torch.empty(array.numel(), dtype=array.dtype)  # a copy: a tensor that NumPy has viewed cannot resize
        values.view(array.shape).copy_(array.detach())
        return zlib.crc32(values.view(torch.uint8).numpy().data)
    return change_count(array)


class WeightsSeen:
    """Compares equal while a model's tensors hold the same values."""

    @torch.no_grad()
    def __init__(self, model: nn.Module) -> None:
        marks = []
        for tensor in (*model.parameters(), *model.buffers()):
            if tensor.requires_grad:
                marks.append(tensor)
            else:  # these can be far larger than what is trained, so their sum and norm stand for them
                values = tensor if tensor.layout == torch.strided else tensor.to_sparse().coalesce().values()
                values = values if values.is_floating_point() or values.is_complex() else values.float()
                marks += [values.sum().nan_to_num(), values.norm().nan_to_num()]
        self._shapes, self._marks = [mark.shape for mark in marks], flatten(marks)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, WeightsSeen) and self._shapes == other._shapes and self._marks.equal(other._marks)
