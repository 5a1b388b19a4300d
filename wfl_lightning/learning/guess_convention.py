"""Finding out by trial how to call the network and the loss, as far as the contract leaves that open."""

import inspect
import itertools
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from wfl_lightning.data.rows import Batch
from wfl_lightning.learning.contract import CallConvention, InputTypes, TargetTypes
from wfl_lightning.learning.losses import binary_outputs, is_stock, takes_classes
from wfl_lightning.learning.task import Task
from wfl_lightning.support.errors import InputError, first_line, warn


def find_convention(
    task: Task, batch: Batch, attempt: Callable[[CallConvention], object], listed: bool = False, data: str = "the data"
) -> CallConvention:
    """Return the first way of calling the network and the loss with which `attempt` succeeds.

    Args:
        task: Its contract limits what is tried.
        batch: What `attempt` runs on.
        attempt: Raises if a way does not work.
        listed: Whether the inputs may have been lists of numbers.
        data: What an error calls the batch's source.
    """
    inputs, targets = batch
    failures: dict[CallConvention, Exception] = {}
    for form, input_types in _ways_in(task, inputs, listed):
        for takes_logits, target_types in itertools.product(_output_parts(task), _target_types(task, targets)):
            convention = form._replace(input_types=input_types, target_types=target_types, takes_logits=takes_logits)
            error = _failure_of(attempt, convention)
            if error is None:
                if convention.unused:
                    warn(f"The network has no argument for these fields of the data: {', '.join(convention.unused)}.")
                return convention
            failures[convention] = error
            if not _came_from_loss(error):  # then nothing about the loss's arguments can help
                break
    cause = _most_telling(failures)
    message = (
        f"The network {type(task.network).__name__} and its loss do not fit {data} "
        f"(inputs {_describe(inputs)}, targets {_describe(targets)}): {first_line(cause)}"
    )
    if isinstance(inputs, Mapping) and isinstance(cause, TypeError) and not _came_from_loss(cause):
        message += ". Name forward's arguments as the fields, or return pairs (input, target)."
    raise InputError(message) from cause


def _failure_of(attempt: Callable[[CallConvention], object], convention: CallConvention) -> Exception | None:
    try:
        with warnings.catch_warnings():
            # Torch only warns when it broadcasts outputs against targets, and the loss is then wrong.
            warnings.filterwarnings("error", "Using a target size")
            attempt(convention)
    except InputError:
        raise
    except Exception as error:
        traceback.clear_frames(error.__traceback__)  # they hold a step's graph
        return error
    return None


def _ways_in(task: Task, inputs: Any, listed: bool) -> list[tuple[CallConvention, InputTypes]]:
    """The ways to hand the network its inputs, with the least change first."""
    forms, stated = _forms(task, inputs, listed), task.contract.inputs
    if stated != "auto":
        return [(form, stated) for form in forms]
    types: list[InputTypes] = ["cast"] if _is_double(task) else ["as given", "cast"]
    ways = list(itertools.product(forms, types))
    # Whole numbers that fail as tokens may be counts. Bytes are not tried, since pixels would also need scaling.
    if isinstance(inputs, Tensor) and inputs.dtype == torch.int64:
        ways.append((forms[0], "floats"))
    return ways


def _forms(task: Task, inputs: Any, listed: bool) -> list[CallConvention]:
    stated = task.contract.call
    possible = list(_possible_forms(task.network, inputs, listed))
    if stated == "auto":
        return possible
    return [form for form in possible if form.form == stated] or [CallConvention(stated)]


def _possible_forms(network: nn.Module, inputs: Any, listed: bool) -> Iterator[CallConvention]:
    yield CallConvention()
    if isinstance(inputs, Mapping):
        yield CallConvention("keywords")
        if len(inputs) == 1:
            yield CallConvention("only value")
        known = _keywords_of(network)
        if known & inputs.keys() and inputs.keys() - known:
            yield CallConvention("keywords", tuple(key for key in inputs if key not in known))
        others = tuple(key for key, value in inputs.items() if not isinstance(value, Tensor))
        if others and len(inputs) == len(others) + 1:  # such as a file's name
            yield CallConvention("only value", others)
    elif isinstance(inputs, list | tuple):
        yield CallConvention("arguments")
    elif listed and isinstance(inputs, Tensor) and inputs.ndim == 2:
        yield CallConvention("columns")


def _keywords_of(network: nn.Module) -> set[str]:
    try:
        return set(inspect.signature(network.forward).parameters)
    except (TypeError, ValueError):  # compiled code need not have a signature
        return set()


def _is_double(task: Task) -> bool:
    """Whether the network is in float64. All data are then widened, as Lightning does."""
    return next(task.network.parameters()).dtype == torch.float64


def _output_parts(task: Task) -> list[bool]:
    return [False, True] if task.contract.outputs == "auto" else [task.contract.outputs == "logits"]


def _target_types(task: Task, targets: Any) -> list[TargetTypes]:
    if task.contract.targets != "auto":
        return [task.contract.targets]
    types: list[TargetTypes] = []
    if not is_stock(task.loss):
        types += ["floats cast"] if _is_double(task) else ["as given", "floats cast"]
    is_whole = isinstance(targets, Tensor) and not targets.is_floating_point()
    if not (is_whole and binary_outputs(task.loss)):
        types.append("classes")
    if targets is not None and not takes_classes(task.loss):  # cross-entropy would read classes as probabilities
        types.append("floats")
    return types


def _most_telling(failures: dict[CallConvention, Exception]) -> Exception:
    """The failure of the attempt that got furthest, and was most like the usual call."""

    def rank(convention: CallConvention) -> tuple[bool, ...]:
        usual = convention.target_types == CallConvention().target_types
        named = convention.form == "keywords"
        is_cast = convention.input_types == "cast"
        return _came_from_loss(failures[convention]), is_cast, usual, convention.takes_logits, named

    return failures[max(failures, key=rank)]


def _came_from_loss(error: Exception) -> bool:
    """Whether it arose in the loss or the backward pass, after the network had taken its inputs."""
    frames = {frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__)}
    return CallConvention.outputs.__code__ not in frames


def _describe(part: Any) -> str:
    if isinstance(part, Tensor):
        return f"of shape {tuple(part.shape[1:])} and type {str(part.dtype).removeprefix('torch.')}"
    return f"named {', '.join(map(str, part))}" if isinstance(part, Mapping) else f"of type {type(part).__name__}"
