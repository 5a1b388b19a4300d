"""The losses that the C++ has, and telling them by the operators that a user's loss calls."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from wfl_lightning.engines.native.graph import is_plain

# In the order of cpp/loss.h, by the names of torch's functions. The first two take classes.
KINDS = (
    *("cross_entropy", "nll_loss"),
    *("mse_loss", "l1_loss", "smooth_l1_loss", "huber_loss"),
    *("binary_cross_entropy", "binary_cross_entropy_with_logits"),
)
_KNEES = {"smooth_l1_loss": "beta", "huber_loss": "delta"}
_MEAN = 1  # torch's number for that reduction
_VALUES_IN_VECTORS = 32 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 16
"""Torch takes a sigmoid two vectors at a time, and rounds the values that are left over in another way."""
_KEEP_THE_ORDER = frozenset({"view", "_unsafe_view", "squeeze", "unsqueeze", "select", "slice", "alias"})


class PlainLoss(NamedTuple):
    """`factor` times the mean of one of KINDS."""

    kind: str
    target_sides: tuple[int, ...] = ()
    target_type: torch.dtype = torch.int64
    factor: float = 1.0
    knee: float = 1.0
    """Where a robust loss turns from a square into a line."""

    @property
    def takes_classes(self) -> bool:
        return self.kind in KINDS[:2]

    def takes(self, targets: Any, samples: int) -> bool:
        return is_plain(targets, self.target_type, (samples, *self.target_sides))

    def is_prepared(self, targets: Tensor) -> bool:
        return (self.takes_classes or targets.dtype == torch.float32) and targets.is_contiguous()

    def prepared(self, targets: Tensor) -> Tensor:
        """Targets that it `takes`, as the C++ reads them."""
        return (targets if self.takes_classes else targets.float()).contiguous()

    def plan(self) -> list[float]:
        return [KINDS.index(self.kind), self.factor, self.knee if self.kind in _KNEES else _VALUES_IN_VECTORS]


class OperatorCall(NamedTuple):
    operator: Any
    arguments: tuple[Any, ...]
    options: dict[str, Any]
    result: Any

    @property
    def name(self) -> str:
        return str(self.operator.overloadpacket.__name__)


def recognised(calls: list[OperatorCall], outputs: Tensor, targets: Any, value: Tensor) -> PlainLoss | None:
    """The loss that these calls compute, from the outputs and the targets to `value`, if the C++ has it."""
    calls = [call for call in calls if call.name != "detach"]
    if type(targets) is not Tensor or targets.requires_grad or not value.requires_grad or not calls:
        return None
    return _of_classes(calls, outputs, targets, value) or _of_pairs(calls, outputs, targets, value)


def _of_classes(calls: list[OperatorCall], outputs: Tensor, targets: Tensor, value: Tensor) -> PlainLoss | None:
    kind, logs = "nll_loss", outputs
    if calls[0].name == "_log_softmax" and calls[0].arguments[0] is outputs and calls[0].arguments[1] in (1, -1):
        kind, logs, calls = "cross_entropy", calls[0].result, calls[1:]
    if outputs.ndim != 2 or [call.name for call in calls] != ["nll_loss_forward"]:
        return None
    source, classes, weight, reduction, ignored = calls[0].arguments
    is_connected = source is logs and classes is targets and calls[0].result[0] is value
    return PlainLoss(kind) if is_connected and weight is None and reduction == _MEAN and ignored < 0 else None


def _of_pairs(calls: list[OperatorCall], outputs: Tensor, targets: Tensor, value: Tensor) -> PlainLoss | None:
    """A loss that compares each output with a target of its own, and may be scaled."""
    roles, chain = {id(outputs): "outputs", id(targets): "targets"}, []
    for call in calls:
        if role := _role_kept_by(call, roles):
            roles[id(call.result)] = role
        else:
            chain.append(call)
    if not chain or chain[-1].result is not value or outputs.shape[:1] != targets.shape[:1]:
        return None
    pair = chain[0].arguments[:2]
    order = [roles.get(id(tensor)) for tensor in pair]
    if order != ["outputs", "targets"] and (chain[0].name, order) != ("sub", ["targets", "outputs"]):
        return None
    if pair[0].shape != pair[1].shape or any(tensor.dtype != torch.float32 for tensor in pair):
        return None
    if any(not call.arguments or call.arguments[0] is not earlier.result for earlier, call in pairwise(chain)):
        return None
    loss, scalings = _mean_of(chain)
    if loss is None or (factor := _factor_of(scalings)) is None:
        return None
    return loss._replace(target_sides=tuple(targets.shape[1:]), target_type=targets.dtype, factor=factor)


def _mean_of(chain: list[OperatorCall]) -> tuple[PlainLoss | None, list[OperatorCall]]:
    """Return the loss that the first calls compute, and the calls that follow."""
    first, names = chain[0], [call.name for call in chain]
    if first.options:
        return None, []
    if names[:3] == ["sub", "abs", "mean"] and chain[2].result.ndim == 0:
        return PlainLoss("l1_loss"), chain[3:]
    if names[:3] == ["sub", "pow", "mean"] and chain[2].result.ndim == 0 and _number_of(chain[1]) == 2:
        return PlainLoss("mse_loss"), chain[3:]
    settings = first.arguments[2:]  # the dispatcher leaves out defaults at the end
    if first.name in KINDS and not settings:
        return PlainLoss(first.name), chain[1:]
    if first.name in _KNEES and len(settings) == 2 and settings[0] == _MEAN and settings[1] > 0:
        return PlainLoss(first.name, knee=settings[1]), chain[1:]
    return None, []


def _role_kept_by(call: OperatorCall, roles: dict[int, str]) -> str | None:
    """Whether the call gives the "outputs" or the "targets" again, in another shape or as float32."""
    if not call.arguments or (role := roles.get(id(call.arguments[0]))) is None or type(call.result) is not Tensor:
        return None
    if call.result.numel() != call.arguments[0].numel():
        return None
    is_cast = call.name == "_to_copy" and role == "targets" and call.result.dtype == torch.float32
    return role if is_cast or (call.name in _KEEP_THE_ORDER and call.result.dtype == call.arguments[0].dtype) else None


def _number_of(call: OperatorCall) -> float | None:
    operand = call.arguments[1] if len(call.arguments) == 2 and not call.options else None
    return operand if isinstance(operand, int | float) else None


def _factor_of(scalings: list[OperatorCall]) -> float | None:
    """Only powers of two are taken, since they give the same bits wherever they are applied."""
    factor = 1.0
    for call in scalings:
        number = _number_of(call)
        if call.name not in ("mul", "div") or number is None or math.frexp(number)[0] != 0.5:
            return None
        factor *= number if call.name == "mul" else 1 / number
    return factor


def gives_torchs_bits(loss: PlainLoss, compiled: Callable[[PlainLoss, Tensor, Tensor, Tensor], float]) -> bool:
    """Whether the compiled gradient is torch's, so that it does not matter to the weights which of them computes it."""
    if loss.takes_classes:  # these are always compiled
        return True
    rng, knee = np.random.default_rng(0), {_KNEES[loss.kind]: loss.knee} if loss.kind in _KNEES else {}
    for count in (31, 63, 95, 127, 1021):  # each leaves many values that fill no whole vector
        outputs, targets = torch.from_numpy(rng.random((2, count), np.float32))
        if loss.kind != "binary_cross_entropy":
            outputs = 6 * loss.knee * (outputs - 0.5)
        slopes = torch.empty_like(outputs)
        compiled(loss, outputs, targets, slopes)
        with torch.inference_mode(False), torch.enable_grad():
            leaf = outputs.clone().requires_grad_()
            value = loss.factor * getattr(functional, loss.kind)(leaf, targets.clone(), **knee)
            if not torch.equal(slopes, torch.autograd.grad(value, leaf)[0]):
                return False
    return True
