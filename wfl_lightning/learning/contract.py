"""What a user can state about their network and loss, so that nothing has to be found out by trial."""

from dataclasses import dataclass, fields
from numbers import Integral
from typing import Literal, get_args

from wfl_lightning.learning.call_convention import Form, InputTypes, TargetTypes
from wfl_lightning.support.errors import InputError, check_choice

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
