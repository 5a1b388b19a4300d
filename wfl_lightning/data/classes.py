"""From labels to targets. The classes and their numbers are decided once, over all splits and devices."""

import logging
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from wfl_lightning.data.columns import spelling_of
from wfl_lightning.data.raw import RawData, some
from wfl_lightning.support.errors import InputError, warn

logger = logging.getLogger(__name__)

NO_LABEL = -1
"""How Hugging Face and torchvision mark a sample without a label."""


class Classes(NamedTuple):
    """What is known of the classes without going through the targets."""

    number: int | None = None
    names: list[str] | None = None
    learnt: frozenset[str] = frozenset()
    """The names that no source declares."""


def decide_classes(parts: list[RawData], keep_signs: bool) -> Classes:
    """Set each part's targets. Labels of -1 and 1 become 0 and 1, unless the loss is one to `keep_signs` for."""
    for part in parts:
        if part.labels.dtype.kind in "fc" and not np.isfinite(part.labels).all():
            sample = np.argwhere(~np.isfinite(part.labels))[0][0]
            raise InputError(f"{part.name}: the label of sample {sample} holds a number that is not finite.")
    if any(isinstance(part.classes, list) or _are_names(part.labels) for part in parts):
        return _number_by_name(parts)
    if not all(_are_whole(part.labels) for part in parts):
        for part in parts:
            # A column, as a network's one output is: torch would broadcast a plain vector against it.
            column = part.labels[:, None] if part.labels.ndim == 1 else part.labels
            part.targets = column.astype(np.float32) if column.dtype.kind == "f" else column
        return Classes()
    if {label for part in parts for label in np.unique(part.labels).tolist()} == {-1, 1}:
        if not keep_signs:
            return _number_by_name(parts)
        logger.warning(
            "The labels -1 and 1 reach the loss as they are. If it needs the classes 0 and 1, list the label's column "
            "in data.reading.categories, or use one of torch's cross-entropies."
        )
    for part in parts:
        part.targets = part.labels.astype(np.int64)
    return Classes(max((part.classes for part in parts if isinstance(part.classes, int)), default=None))


def mention_near_twins(names: Iterable[str], what: str) -> None:
    """Warn of names that differ only in letter case or a full stop. Single letters may well be meant to."""
    first_spelling: dict[str, str] = {}
    for name in sorted(names):
        twin = first_spelling.setdefault(name.casefold().rstrip("."), name)
        if twin != name and len(name) > 1:
            warn(f"'{twin}' and '{name}' count as two {what}. If they are one, spell them alike.")
            return


def _are_names(labels: np.ndarray) -> bool:
    return labels.dtype.kind in "OU"


def _are_whole(labels: np.ndarray) -> bool:
    if labels.ndim != 1 or labels.dtype.kind in "biu":
        return labels.ndim == 1
    return bool(((labels == np.rint(labels)) & (np.abs(labels) < np.float64(2**63))).all())  # huge floats are all whole


def _number_by_name(parts: list[RawData]) -> Classes:
    """Keep the order that the sources declare, and sort the rest. Two sources may number one class differently."""
    declarations = [part.classes for part in parts if isinstance(part.classes, list)]
    declared = list(dict.fromkeys(name for names in declarations for name in names))
    named = [_names_of(part, declared) for part in parts]
    learnt = {name for _, names in named for name in names if name is not None} - set(declared)
    # If every source lists its classes in sorted order, so are all: [b, c] and [a, b] give [a, b, c].
    is_sorted = all(own == sorted(own) for own in declarations)
    order = [*(sorted(declared) if is_sorted else declared), *sorted(learnt)]
    if any(_are_names(part.labels) for part in parts):
        mention_near_twins(order, "classes")
    numbers = {name: number for number, name in enumerate(order)}
    for part, (positions, names) in zip(parts, named, strict=True):
        part.targets = np.array([NO_LABEL if name is None else numbers[name] for name in names], np.int64)[positions]
    return Classes(len(order), order, frozenset(learnt))


def _names_of(part: RawData, declared: list[str]) -> tuple[np.ndarray, list[str | None]]:
    """Return each label's position in a list of names, and that list. NO_LABEL has the name None."""
    if part.labels.ndim != 1:
        raise InputError(f"The classes have names, but each label of {part.name} has shape {part.labels.shape[1:]}.")
    positions, values = pd.factorize(part.labels)
    names: list[str | None] = [value if isinstance(value, str) else spelling_of(value) for value in values.tolist()]
    states_its_own = isinstance(part.classes, list)
    if not declared or (set(names) <= set(declared) and (_are_names(part.labels) or not states_its_own)):
        return positions, names
    # The labels are numbers, and stand for the classes that this part declares, or else that the others do.
    by_number: dict[str | None, str | None] = {str(NO_LABEL): None}
    by_number |= {str(n): name for n, name in enumerate(part.classes if isinstance(part.classes, list) else declared)}
    if strays := [name for name in names if name not in by_number]:
        if _are_names(part.labels):
            return positions, names
        raise InputError(f"{part.name} has the label {strays[0]}, but the classes are {some(declared, 10)}.")
    if str(NO_LABEL) in names:
        unlabelled = (positions == names.index(str(NO_LABEL))).sum()
        warn(
            f"{unlabelled} of the {len(part)} samples in {part.name} have the label {NO_LABEL}, which means none. "
            f"Filter them out, or give the loss ignore_index={NO_LABEL}."
        )
    return positions, [by_number[name] for name in names]
