"""How a batch reaches the network and the loss."""

import copy
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from wfl_lightning.data.rows import Batch

Form = Literal["whole", "keywords", "arguments", "only value", "columns"]
InputTypes = Literal["as given", "cast", "floats"]
TargetTypes = Literal["as given", "floats cast", "classes", "floats"]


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
