"""What the readers give: data as they were found, and an account of what was read and what was not."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from torch.utils.data import Dataset

from wfl_lightning.support.errors import warn

NO_LABEL = -1
"""How Hugging Face and torchvision mark a sample without a label."""


@dataclass(eq=False)
class Table:
    """One file's or frame's columns, sorted by their roles. Their types are decided later, over all tables at once.

    Attributes:
        name: What messages call it. They name a row by its index.
        inputs: The columns that are inputs.
        labels: The columns of data.label. There are none if the table lacks one, and `label_fault` then says so.
        users: Whose each row is, where that is known.
        classes: The names of the classes in their order, if the source declares them.
        are_images: Whether the only input is a column of image files' contents.
    """

    name: str
    inputs: pd.DataFrame
    labels: pd.DataFrame
    users: np.ndarray | None = None
    classes: list[str] | None = None
    are_images: bool = False
    label_fault: str | None = None

    def __len__(self) -> int:
        return len(self.inputs)


@dataclass(eq=False)
class RawData:
    """Typed data, which can be divided among devices. `assemble` makes a data set of them once that is done.

    Attributes:
        name: What messages call it.
        inputs: A DataFrame of a table's columns, or an array with a row for each sample.
        labels: Numbers or names as the source has them, with a row for each sample.
        users: Whose each sample is, where that is known.
        are_images: Whether the inputs are bytes of shape (samples, height, width, channels).
        classes: The number of classes, or their names in order, if the source declares them.
        public_scale: The mean and deviation, from 0 to 1, that standardise images in a private run.
        test_share: The share that becomes the test set if there is none, and data.reserve.test is unset.
        is_a_benchmark: Whether it is a split of a named data set, which need not be checked against the other.
        stored_as: "bytes" if the inputs were bytes and have been divided by 255. "json" if their numbers had no type.
        targets: The labels as the loss gets them, from `unify`.
    """

    name: str
    inputs: Any
    labels: np.ndarray
    users: np.ndarray | None = None
    are_images: bool = False
    classes: int | list[str] | None = None
    public_scale: tuple[float, float] = (0.5, 0.25)
    test_share: float = 0.0
    is_a_benchmark: bool = False
    stored_as: str | None = None
    targets: np.ndarray = field(default_factory=lambda: np.empty(0))

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> tuple[Any, Any]:
        inputs = self.inputs.iloc[index].to_dict() if isinstance(self.inputs, pd.DataFrame) else self.inputs[index]
        return inputs, self.labels[index]


@dataclass(eq=False)
class FileShards:
    """The files of one split, to be joined once their types are decided."""

    name: str
    parts: list[Table | RawData]

    def __len__(self) -> int:
        return sum(map(len, self.parts))


def parts_of(dataset: Any) -> list[Table | RawData]:
    """What a reader made of each file. A data set of the user's has no parts."""
    if isinstance(dataset, FileShards):
        return dataset.parts
    return [dataset] if isinstance(dataset, Table | RawData) else []


@dataclass(eq=False)
class UserSamples(Dataset[Any]):
    """Samples that a reader left as they are, and whose each is."""

    samples: list[Any]
    users: np.ndarray

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, index: int) -> Any:
        return self.samples[index]


@dataclass
class Account:
    """What a fit's one line and `wfl data` say of the reading.

    Attributes:
        title: The path or name of data.dataset, if it has one.
        read: The number of samples in each file, folder or frame.
        columns: What each column of the tables became.
        left_out: Each file, array, column or line that is not used, with the reason.
    """

    title: str | None = None
    read: dict[str, int] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)

    def leave_out(self, what: str, why: str, *, expected: bool = False) -> None:
        """Note what is not used. Unless that is to be `expected`, as of a README, also warn."""
        if not expected and what not in self.left_out:
            warn(f"Left out: {what}. {why}")
        self.left_out[what] = why


def printable(text: str) -> str:
    """Shorten paths, and keep a name from a user's file on one line and from steering the terminal."""
    text = text.replace(f"{os.getcwd()}{os.sep}", "")
    return "".join(letter if letter.isprintable() else " " for letter in text)


def some(names: Any, most: int = 3) -> str:
    """List the first few names, and count the rest."""
    names = [str(name) for name in names]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
