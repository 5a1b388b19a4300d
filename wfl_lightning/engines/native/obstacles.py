"""Finding what would change a step without showing in its graph, and the layer in which it lies."""

import gc
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from wfl_lightning.data.rows import Batch
from wfl_lightning.engines.native.graph import Declined
from wfl_lightning.engines.native.lowering import tensors_among
from wfl_lightning.learning.borrowed_model import BorrowedModel
from wfl_lightning.learning.losses import backward_steps
from wfl_lightning.state.change_detection import reachable
from wfl_lightning.support.errors import first_line
from wfl_lightning.support.torch_private import CustomBackward, DispatchMode, global_hooks, module_hooks, tensor_hooks

# What code may ask of a tensor without learning anything about its values.
_HARMLESS_QUESTIONS = frozenset(
    {"shape", "size", "dim", "ndim", "ndimension", "numel", "nelement", "__len__", "__hash__", "is_contiguous"}
    | {"dtype", "type", "is_floating_point", "is_complex", "requires_grad", "layout", "is_sparse", "is_nested"}
    | {"device", "get_device", "is_cpu", "is_cuda", "is_mps", "is_meta", "is_quantized"}
)
# The built-in functions through which a new generator gets its seed.
_SOURCES_OF_CHANCE = frozenset({"urandom", "getrandom", "Generator.seed"})
_PROGRESS = frozenset({"current_epoch", "global_step", "callback_metrics"})
_CALENDARS = frozenset({"datetime.now", "datetime.utcnow", "datetime.today", "date.today"})


def in_layer(model: BorrowedModel, layer: nn.Module | None) -> str:
    """The end of a reason that says where it arose, or nothing for no layer."""
    if layer is None:
        return ""
    name = next((prefix[:-1] for prefix, each in model.flat.layers.items() if each is layer), "")
    return f", in layer '{name}' ({type(layer).__name__})" if name else f", in {type(layer).__name__}"


def check_objects(model: BorrowedModel) -> None:
    """Decline hooks, which expect to be called in every step, and tensors that the C++ cannot read."""
    if any(global_hooks()):
        raise Declined("a global module hook is registered")
    for layer in (item for item in reachable([model.network, model.loss]) if isinstance(item, nn.Module)):
        if any(module_hooks(layer)):
            raise Declined(f"there is a hook{in_layer(model, layer)}")
        if isinstance(layer, torch.jit.ScriptModule):
            raise Declined(f"it is compiled with TorchScript{in_layer(model, layer)}")
    if _holds_an_iterator(model.network):
        holders = [layer for layer in model.network.modules() if _holds_an_iterator(layer)]
        raise Declined(f"it holds an iterator, whose next value may differ{in_layer(model, holders[-1])}")
    for name, value in (model.flat.parameters | model.flat.statistics).items():
        if value.dtype != torch.float32 or not value.is_cpu:
            raise Declined(f"it needs float32 on a CPU, and '{name}' is {value.dtype} on {value.device}")
        if type(value) not in (nn.Parameter, Tensor) or value.layout != torch.strided:
            raise Declined(f"'{name}' is not a plain tensor")
        if any(tensor_hooks(value)):
            raise Declined(f"'{name}' has a hook")


def _holds_an_iterator(layer: nn.Module) -> bool:
    """Its position is state that no comparison of objects can see."""
    kinds = {type(item) for item in reachable([layer])}
    return any(kind.__module__ in ("builtins", "itertools") and issubclass(kind, Iterator) for kind in kinds)


def custom_gradient(result: Tensor) -> Any:
    """The step of the backward pass, if any, that is the user's own work, as in a straight-through estimator."""
    return next((step for step in backward_steps(result) if isinstance(step, CustomBackward)), None)


def where_it_changes(model: BorrowedModel, batch: Batch, look_at: Callable[[nn.Module], object]) -> str:
    """Run a forward pass, and name the first layer to return with another answer of `look_at` than it began with."""
    before: dict[nn.Module, object] = {}
    changing: list[nn.Module] = []

    def enter(layer: nn.Module, inputs: Any) -> None:
        before[layer] = look_at(layer)

    def leave(layer: nn.Module, inputs: Any, outputs: Any) -> None:
        if look_at(layer) != before[layer]:
            changing.append(layer)

    hooks = nn.modules.module
    with hooks.register_module_forward_pre_hook(enter), hooks.register_module_forward_hook(leave):
        model.forward((batch[0].clone(), batch[1]))
    return in_layer(model, next(iter(changing), None))


class Listener:
    """Hands each basic operator to `follow`, and keeps the first obstacle. The code runs to its end, as a step would.

    Listening `closely`, it also hears values being read into Python, and Python asking for chance or the time.
    """

    def __init__(self, model: BorrowedModel, follow: Callable[..., None], closely: bool) -> None:
        self._model, self._follow, self._closely = model, follow, closely
        self._layers = set(map(id, model.flat.layers.values()))
        self._results: list[tuple[Any, nn.Module | None]] = []
        self.obstacle: str | None = None
        self.names: set[str] = set()
        """Those that the code mentions, if it listens closely."""

    @contextmanager
    def listening(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(_Operators(self._hear_operator))
            if self._closely:
                stack.enter_context(_Functions(self._hear_function))
                stack.enter_context(_profiled(self._hear_call))
            yield

    def where_made(self, step: Any) -> str:
        """Name the layer that added a step to the backward pass."""
        makers = (layer for result, layer in self._results if getattr(result, "grad_fn", None) is step)
        return in_layer(self._model, next(makers, None))

    def _running_layer(self) -> nn.Module | None:
        frame: FrameType | None = sys._getframe()
        while frame is not None:
            if frame.f_code.co_varnames[:1] == ("self",) and id(frame.f_locals.get("self")) in self._layers:
                layer: nn.Module = frame.f_locals["self"]
                return layer
            frame = frame.f_back
        return None

    def _object(self, reason: str) -> None:
        self.obstacle = self.obstacle or reason + in_layer(self._model, self._running_layer())

    def _hear_operator(self, operator: Any, arguments: Any, options: Any, result: Any) -> None:
        self._results.append((result, self._running_layer()))
        try:
            self._follow(operator, arguments, options, result)
        except Declined as reason:
            self._object(str(reason))
        except Exception as error:  # a form of the operator that its rule does not expect
            self._object(f"it calls {operator} in a form that the native engine lacks ({first_line(error)})")

    def _hear_function(self, function: Any, arguments: Any, result: Any) -> None:
        """Some values reach Python without an operator, as in `tolist` and `numpy`."""
        name = getattr(function, "__name__", "")
        name = function.__self__.__name__ if name in ("__get__", "__set__") else name
        if name not in _HARMLESS_QUESTIONS and tensors_among(arguments) and not tensors_among(result):
            self._object(f"it uses a tensor's {name}, so its course may depend on the values")

    def _hear_call(self, frame: FrameType, event: str, function: Any) -> None:
        if event == "call":
            self.names.update(frame.f_code.co_names)
            if frame.f_code.co_name in _PROGRESS and "lightning" in frame.f_code.co_filename:
                self._object(f"a step reads Lightning's {frame.f_code.co_name}")
        if event != "c_call":
            return
        if function.__qualname__ in _SOURCES_OF_CHANCE or isinstance(function.__self__, random.Random):
            self._object("a step draws random numbers from Python or NumPy")
        elif function.__module__ == "time" or function.__qualname__ in _CALENDARS:
            self._object("a step reads the clock")


class _Operators(DispatchMode):
    def __init__(self, hear: Callable[..., None]) -> None:
        super().__init__()
        self._hear = hear

    def __torch_dispatch__(self, operator: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        result = operator(*arguments, **(options or {}))
        self._hear(operator, arguments, options or {}, result)
        return result


class _Functions(TorchFunctionMode):
    def __init__(self, hear: Callable[..., None]) -> None:
        super().__init__()
        self._hear = hear

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        result = function(*arguments, **(options or {}))
        self._hear(function, arguments, result)
        return result


@contextmanager
def _profiled(hear: Callable[[FrameType, str, Any], None]) -> Iterator[None]:
    """Python tells a profiler of every call to a built-in function, however the caller came by it."""
    earlier: Any = sys.getprofile()
    collects = gc.isenabled()
    gc.disable()  # or the calls of finalizers and of the collector's callbacks would count as the network's
    sys.setprofile(hear)
    try:
        yield
    finally:
        if hasattr(earlier, "enable"):  # cProfile, which cannot be set as a function
            earlier.enable()
        else:
            sys.setprofile(earlier)
        if collects:
            gc.enable()
