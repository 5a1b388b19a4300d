"""What a user can state about their network and loss, and how a batch then reaches the two."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any, Literal, NamedTuple, get_args

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from wfl_lightning.data.rows import Batch
from wfl_lightning.support.errors import InputError, check_choice

Form = Literal["whole", "keywords", "arguments", "only value", "columns"]
InputTypes = Literal["as given", "cast", "floats"]
TargetTypes = Literal["as given", "floats cast", "classes", "floats"]
TaskName = Literal[
    "auto",
    "none",
    "classes",
    "classes last",
    "next token",
    "next token transposed",
    "one-hot",
    "binary logits",
    "binary probabilities",
    "signs",
]


@dataclass
class Contract:
    """How the network, the loss and the data fit together. What is left at auto is found out before the first round.

    A run's summary.json records the outcome under the same names.

    Args:
        call: How the network takes the inputs: whole, as network(inputs); as keywords, `network(**inputs)`; as
            arguments, `network(*inputs)`; as a dict's only value; or as a list of a matrix's columns.
        inputs: Whether real inputs reach the network as given, or cast to its precision. With floats, whole numbers
            are cast too.
        outputs: Whether the loss takes the outputs whole, or only their logits.
        targets: Whether the loss takes the targets as given; with floats cast to the network's precision; with
            whole numbers also made int64 (classes); or all as floats.
        changes: What callbacks change between rounds, other than weights and which of them train. watched follows
            what the network and the loss refer to. always starts the workers afresh in each round, and so misses
            nothing. never promises that nothing changes, and saves the search.
        task: How test/accuracy reads the outputs and the targets (docs/evaluation.md). none logs no accuracy.
        ignored_classes: The targets that test/accuracy leaves out, such as padding. Default: those that the loss does.
        reduction: Whether the loss is a mean over the targets that it counts, a mean over the samples (such as a
            loss per sentence), or a sum. It says how batches combine, where one call cannot score a whole set.

    Example:
        >>> Contract(call="keywords", outputs="logits").targets
        'auto'
    """

    call: Literal["auto", Form] = "auto"
    inputs: Literal["auto", InputTypes] = "auto"
    outputs: Literal["auto", "whole", "logits"] = "auto"
    targets: Literal["auto", TargetTypes] = "auto"
    changes: Literal["watched", "always", "never"] = "watched"
    task: TaskName = "auto"
    ignored_classes: list[int] | None = None
    reduction: Literal["auto", "mean", "sample mean", "sum"] = "auto"

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.name != "ignored_classes":
                choice = check_choice(f"model.contract.{field.name}", getattr(self, field.name), get_args(field.type))
                setattr(self, field.name, choice)
        if (ignored := self.ignored_classes) is not None:
            if not isinstance(ignored, list | tuple) or not all(isinstance(label, Integral) for label in ignored):
                raise InputError(f"model.contract.ignored_classes must be a list of whole numbers, not {ignored!r}.")
            self.ignored_classes = [int(label) for label in ignored]


class CallConvention(NamedTuple):
    """One way to call the network and the loss. `Contract` describes the choices."""

    form: Form = "whole"
    unused: tuple[str, ...] = ()
    """The fields that `forward` has no keyword for."""
    input_types: InputTypes = "cast"
    target_types: TargetTypes = "classes"
    takes_logits: bool = False

    def as_contract(self) -> dict[str, str]:
        """The settings of a `Contract` that state this way."""
        return {
            "call": self.form,
            "inputs": self.input_types,
            "outputs": "logits" if self.takes_logits else "whole",
            "targets": self.target_types,
        }

    def placed(self, batch: Batch, hardware: torch.device, dtype: torch.dtype) -> Batch:
        inputs = _placed(batch[0], hardware, None if self.input_types == "as given" else dtype)
        if self.input_types == "floats":
            inputs = apply_to_collection(inputs, Tensor, Tensor.to, dtype)
        targets = _placed(batch[1], hardware, None if self.target_types == "as given" else dtype)
        if isinstance(targets, Tensor) and not (targets.is_floating_point() or targets.is_complex()):
            if self.target_types == "classes":
                targets = targets.long()
            elif self.target_types == "floats":
                targets = targets.to(dtype)
        return inputs, targets

    def outputs(self, network: nn.Module, inputs: Any) -> Any:
        match self.form:
            case "keywords":
                return network(**{key: value for key, value in inputs.items() if key not in self.unused})
            case "only value":
                return network(*(value for key, value in inputs.items() if key not in self.unused))
            case "arguments":
                return network(*inputs)
            case "columns":  # as torch's own collation gives a list of numbers
                return network(list(inputs.unbind(1)))
        return network(inputs)

    def for_loss(self, outputs: Any) -> Any:
        return logits_of(outputs) if self.takes_logits else outputs


def logits_of(outputs: Any) -> Any:
    if isinstance(outputs, Mapping) and "logits" in outputs:
        return outputs["logits"]
    return getattr(outputs, "logits", outputs)


def with_logits(outputs: Any, logits: Tensor) -> Any:
    """A copy of the outputs that holds these logits in place of its own."""
    own = logits_of(outputs)
    if isinstance(outputs, Tensor | Mapping | tuple):
        return apply_to_collection(outputs, Tensor, lambda part: logits if part is own else part)
    other = copy.copy(outputs)
    object.__setattr__(other, "logits", logits)  # even in a frozen dataclass
    return other


def _placed(part: Any, hardware: torch.device, dtype: torch.dtype | None) -> Any:
    def place(tensor: Tensor) -> Tensor:
        wanted = dtype if tensor.is_floating_point() else None
        if tensor.is_complex() and dtype is not None:
            wanted = torch.promote_types(dtype, torch.complex64)
        return (tensor.detach() if tensor.requires_grad else tensor).to(hardware, wanted)

    if isinstance(part, Tensor):
        return place(part)
    if hasattr(part, "to") and not isinstance(part, Mapping):  # a packed sequence or a batch of graphs
        return part.to(hardware)
    return apply_to_collection(part, Tensor, place, allow_frozen=True)
