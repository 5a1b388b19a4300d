"""A GPU's rules on the CPU's arithmetic, so that the accelerator's code path runs without one.

Its tensors do not mix with the CPU's, do not turn into NumPy arrays, and draw from a generator of their own.
An index out of range is fatal. With `float64=False` they refuse double precision, like Apple's MPS.
It notes each transfer in `TRAFFIC`. It shows nothing about speed, memory or a real GPU's rounding.
Importing it registers a device type with torch for good, so give it a process of its own.
"""

import gc
import sys
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import NamedTuple

import torch
from lightning.pytorch.accelerators import Accelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils import backend_registration

aten = torch.ops.aten
_COPIES = (aten.copy_, aten._to_copy)
_TAKE_CPU_INDICES = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
_FACTORIES = (
    aten.empty.memory_format,
    aten.empty_strided.default,
    aten.arange.default,
    aten.arange.start,
    aten.arange.start_step,
)
_ASSERTING = (aten.nll_loss_forward, aten.embedding, aten.gather, aten.scatter_, aten.index, aten.binary_cross_entropy)
# The host must wait for these, since their result is a number or has a size that depends on the values.
_BLOCKING = (aten._local_scalar_dense, aten.is_nonzero, aten.item, aten.equal, aten.allclose, aten.nonzero)
_BLOCKING += (aten.masked_select, aten._unique2, aten.bincount)
_generator = torch.Generator()


class Transfer(NamedTuple):
    kind: str
    """A "read" makes the host wait for the GPU, and an "upload" goes the other way."""
    size: int
    """In bytes."""
    caller: str


TRAFFIC: list[Transfer] = []


def _note(kind, tensor):
    frame = sys._getframe()
    while frame.f_back and not frame.f_globals.get("__name__", "").startswith("wfl_lightning."):
        frame = frame.f_back
    TRAFFIC.append(Transfer(kind, tensor.numel() * tensor.element_size(), frame.f_code.co_qualname))


def _note_traffic(operation, arguments, tensors, to_cpu):
    packet = operation.overloadpacket
    if packet is aten.copy_:
        _note_copy(arguments[1], arguments[0])
    elif packet in _BLOCKING or (to_cpu and packet is aten._to_copy):
        _note("read", tensors[0])
    elif packet in _TAKE_CPU_INDICES:
        for index in (index for index in arguments[1] if index is not None):
            if not isinstance(index, GPUTensor):
                _note("upload", index)
            elif index.dtype == torch.bool:
                _note("read", index)


def _note_copy(source, target):
    if isinstance(source, torch.Tensor) and isinstance(source, GPUTensor) != isinstance(target, GPUTensor):
        _note("read" if isinstance(source, GPUTensor) else "upload", source)


class DeviceSideAssert(BaseException):
    """What ends the process on a real GPU, and so must get past every `except Exception`."""


class _Backend(backend_registration._DummyBackendModule):
    """What `torch.cuda` is to a real GPU."""

    def manual_seed(self, seed):
        _generator.manual_seed(seed)

    manual_seed_all = manual_seed

    def get_rng_state(self, device=None):
        return _generator.get_state()

    def set_rng_state(self, state, device=None):
        _generator.set_state(state)

    def get_amp_supported_dtype(self):
        return [torch.bfloat16]


backend_registration._setup_privateuseone_for_python_backend("pretend", _Backend())
GPU = torch.device("pretend", 0)
torch.autograd.set_multithreading_enabled(False)
torch.__future__.set_swap_module_params_on_conversion(True)  # parameters keep their identity, as they do on CUDA
_swap_tensors = torch.utils.swap_tensors


def _swap_when_free(first, second):
    """Unlike CUDA's move, a swap fails while a dead graph that awaits the garbage collector still holds the tensor."""
    try:
        _swap_tensors(first, second)
    except RuntimeError:
        gc.collect()
        _swap_tensors(first, second)


torch.utils.swap_tensors = _swap_when_free


@contextmanager
def _drawing_on_the_gpu():
    with torch.random.fork_rng(devices=[], device_type="pretend"):
        torch.set_rng_state(_generator.get_state())
        yield
        _generator.set_state(torch.get_rng_state())


def _check_one_device(operation, arguments, tensors):
    if operation.overloadpacket in _COPIES:
        return
    bound = tensors[:1] if operation.overloadpacket in _TAKE_CPU_INDICES else tensors
    written = _tensors_in(arguments[:1]) if operation._schema.is_mutable else []
    # A CPU tensor with no dimensions counts as a number, unless it is written to.
    if not all(isinstance(tensor, GPUTensor) for tensor in [*written, *(t for t in bound if t.ndim)]):
        raise RuntimeError(f"Expected all tensors to be on the same device, but {operation} found {GPU} and cpu")


def _tensors_in(values):
    """An operator's arguments nest no deeper than a list of tensors."""
    flat = (item for value in values for item in (value if isinstance(value, list | tuple) else [value]))
    return [item for item in flat if isinstance(item, torch.Tensor)]


def _each_tensor(function, value):
    if type(value) in (list, tuple):
        return type(value)([_each_tensor(function, item) for item in value])
    return function(value) if isinstance(value, torch.Tensor) else value


def _host(tensor):
    return tensor.host if isinstance(tensor, GPUTensor) else tensor


class GPUTensor(torch.Tensor):
    has_float64 = True
    operations = 0
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        if not cls.has_float64 and host.dtype in (torch.float64, torch.complex128):
            raise TypeError("Cannot convert a tensor to float64, which this device lacks")
        layout = (host.shape, host.stride(), host.storage_offset())
        # A view of an ordinary tensor stays an ordinary one.
        is_in_its_mode = host.is_inference() == torch.is_inference_mode_enabled()
        with nullcontext() if is_in_its_mode else torch.inference_mode(host.is_inference()):
            tensor = cls._make_wrapper_subclass(cls, *layout, dtype=host.dtype, device=GPU)
        tensor.host = host
        return tensor

    @property
    def is_mps(self):
        return not self.has_float64

    @property
    def data(self):
        return torch.Tensor.data.__get__(self)

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.host = other.host

    def __repr__(self):
        return f"GPUTensor({self.host})"

    def __reduce_ex__(self, protocol):
        return self.host.__reduce_ex__(protocol)

    def tolist(self):
        _note("read", self)
        return self.host.tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {GPU} device type tensor to numpy. Use Tensor.cpu() first.")
        _note("read", self)
        return self.host.numpy(force=True).copy()

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        cls.operations += 1
        options = dict(options or {})
        if operation.overloadpacket is aten.to:  # it arrives whole only in inference mode
            return operation.decompose(*arguments, **options)
        tensors = _tensors_in([*arguments, *options.values()])
        _check_one_device(operation, arguments, tensors)
        to_cpu = options.get("device") == torch.device("cpu")
        _note_traffic(operation, arguments, tensors, to_cpu)
        if "device" in options:
            options["device"] = torch.device("cpu")
        options = {name: _each_tensor(_host, value) for name, value in options.items()}
        run = partial(operation, *_each_tensor(_host, arguments), **options)
        if torch.Tag.nondeterministic_seeded in operation.tags:
            run = _drawing_on_the_gpu()(run)
        in_place = {id(_host(tensor)): tensor for tensor in tensors} if operation._schema.is_mutable else {}

        def place(result):
            if id(result) in in_place:
                return in_place[id(result)]
            return result if to_cpu else cls(result)

        try:
            results = run()
        except (IndexError, RuntimeError) as error:
            if operation.overloadpacket in _ASSERTING:
                raise DeviceSideAssert(f"{operation}: {error}") from error
            raise
        return _each_tensor(place, results)


def _make(factory, *arguments, **options):
    return GPUTensor(factory(*arguments, **options | {"device": "cpu"}))


def _copy(source, target, non_blocking=False):
    _note_copy(source, target)
    _host(target).copy_(_host(source))
    return target


_kernels = torch.library.Library("aten", "IMPL", "PrivateUse1")
_kernels.impl("_copy_from", _copy)
for _factory in _FACTORIES:
    _kernels.impl(_factory, partial(_make, _factory))


class _Accelerator(Accelerator):
    def setup_device(self, device):
        pass

    def teardown(self):
        pass

    @staticmethod
    def parse_devices(devices):
        return devices

    @staticmethod
    def get_parallel_devices(devices):
        return [GPU] * devices

    @staticmethod
    def auto_device_count():
        return 1

    @staticmethod
    def is_available():
        return True

    @staticmethod
    def name():
        return "pretend"


class PretendGPU(SingleDeviceStrategy):
    """Give it as the Trainer's strategy."""

    def __init__(self, float64: bool = True):
        GPUTensor.has_float64 = float64
        super().__init__(GPU, _Accelerator())
