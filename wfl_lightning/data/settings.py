"""The groups among FederatedData's settings."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from torch.utils.data import Dataset

from wfl_lightning.data.raw import Account
from wfl_lightning.support.errors import InputError, check_count, check_number

By = int | str | list | Callable[[Any], Any]


@dataclass(frozen=True)
class Reserve:
    """Samples that no device trains on. A share is a number below 1, and its samples are drawn by the run's seed.

    A share s of n samples is round(s × n) of them. Where the data come by device or by user, each gives its share and
    keeps at least one sample.

    Args:
        test: The share of the training data that becomes the test set, for data that have none.
        validation: A share of the training data, or a data set, for choosing among models.
        held_out: A share of each device's samples, or one data set for each device, to score that device on.

    Example:
        >>> import torch
        >>> from wfl_lightning import FederatedData
        >>> samples = torch.zeros(100, 3), torch.arange(100) % 2
        >>> federation = FederatedData(samples, devices=2, reserve=Reserve(0.1, 0.1, 0.25)).federate(seed=0)
        >>> len(federation.test), len(federation.validation), len(federation.held_out[0]), len(federation.devices[0])
        (10, 10, 10, 30)
    """

    test: float | None = None
    validation: float | Dataset | None = None
    held_out: float | Dataset | list[Dataset] | None = None

    def __post_init__(self) -> None:
        if self.test is not None:
            check_number("data.reserve.test", self.test)
        for name in ("test", "validation", "held_out"):
            value = getattr(self, name)
            if isinstance(value, bool) or not 0 <= share_of(value) < 1:
                raise InputError(f"data.reserve.{name} is {value!r}, but a share must be at least 0 and below 1.")
        if share_of(self.test) + share_of(self.validation) >= 1:
            raise InputError("data.reserve.test and data.reserve.validation together leave nothing to train on.")


def share_of(setting: object) -> float:
    """The share that a setting of Reserve asks for: none if it is unset or holds data."""
    return float(setting) if isinstance(setting, Real) else 0.0


@dataclass(frozen=True)
class Reading:
    """How images and tables are read.

    Args:
        image_size: The side, or [height, width], that images are scaled and centre-cropped to. Default: the commonest.
        ignore: The columns of a table that are no inputs, such as a row's number or a date.
        header: The line of a CSV file's header, from 1, or false for none: the columns are then named 0, 1 and so on.
            Default: the line that names the label.
        categories: The columns of a table whose values are names, even if they look like numbers or dates.

    Example:
        >>> Reading(image_size=32).height_and_width
        (32, 32)
    """

    image_size: int | list[int] | None = None
    ignore: list[str] | str | None = None
    header: bool | int | None = None
    categories: list[str] | str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.image_size, list | tuple) and len(self.image_size) != 2:
            raise InputError(f"data.reading.image_size is {self.image_size}, but must be a side or [height, width].")
        for name in ("ignore", "categories"):
            if (given := getattr(self, name)) is not None:
                columns = [given] if isinstance(given, str | Integral) else given
                object.__setattr__(self, name, [str(column) for column in columns])  # the class is frozen
        if not (self.header is None or self.header is False or (isinstance(self.header, Integral) and self.header > 0)):
            raise InputError(f"data.reading.header is {self.header!r}, but must be a line's number from 1, or false.")
        for side in self.height_and_width or ():
            check_count("data.reading.image_size", side)

    @property
    def height_and_width(self) -> tuple[int, int] | None:
        if isinstance(self.image_size, list | tuple):
            return self.image_size[0], self.image_size[1]
        return None if self.image_size is None else (self.image_size, self.image_size)


@dataclass
class Request:
    """What the readers are asked for. They note in `used` each setting that took effect, so the rest can be refused."""

    rules: int
    private: bool = False
    label: str | list[str] | None = None
    by: By | None = None
    reading: Reading = field(default_factory=Reading)
    has_collate_fn: bool = False
    used: set[str] = field(default_factory=set)
    ignored: set[str] = field(default_factory=set)
    """The columns of reading.ignore that some table had."""
    account: Account = field(default_factory=Account)

    @property
    def label_is_a_list(self) -> bool:
        """A list asks for a row of real targets, even if it has one entry."""
        return isinstance(self.label, list | tuple)

    @property
    def label_names(self) -> list[str]:
        if isinstance(self.label, list | tuple):
            return list(map(str, self.label))
        return [] if self.label is None else [str(self.label)]

    def refuse_unused(self) -> None:
        settings = {
            "label": (self.label, "tables, .npz files and samples that are dicts"),
            "reading.ignore": (self.reading.ignore, "tables and .npz files"),
            "reading.header": (self.reading.header, "CSV files"),
            "reading.categories": (self.reading.categories, "tables"),
            "reading.image_size": (self.reading.image_size, "image folders, LEAF's rows and Hugging Face images"),
        }
        for name, (value, scope) in settings.items():
            if value is not None and name not in self.used:
                raise InputError(f"data.{name} has no effect on this data.dataset. It is for {scope}.")
        if absent := [column for column in self.reading.ignore or () if column not in self.ignored]:
            raise InputError(f"data.reading.ignore lists '{absent[0]}', but data.dataset has no such column.")
