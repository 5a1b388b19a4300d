"""Checks that the sets for evaluation can give true scores, whichever reader or user made them."""

import math
import random
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor

from wfl_lightning.data.batches import Shard
from wfl_lightning.data.division import SET_NAMES, Division
from wfl_lightning.data.federation import checksum
from wfl_lightning.data.raw import NO_LABEL, RawData, some
from wfl_lightning.data.rows import split
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.support.streams import seeded_globals

_SAMPLES = 8
_TOO_MANY_FOR_CHANCE = 20
_NUMPY_TYPES = (torch.uint8, torch.int16, torch.int32, torch.int64, torch.float16, torch.float32, torch.float64)


def check_division(division: Division, prepared: Callable[[Shard], Shard], class_names: list[str] | None) -> None:
    """Compare each set that was given for evaluation with the training data. Reserved shares need no check."""
    pool = [prepared(shard) for shard in division.pool]
    for key, shards in division.evaluation.items():
        if key in division.reserved or (key == "held_out" and division.holds_out_test_samples):
            continue
        source = shards[0].dataset
        name = SET_NAMES[key] + (f" ({source.name})" if isinstance(source, RawData) and len(shards) == 1 else "")
        scored = [prepared(shard) for shard in shards if len(shard)]
        _check_labels(pool, scored, name, class_names)
        if not (isinstance(source, RawData) and source.is_a_benchmark):
            _check_overlap(pool, scored, name)


def _check_labels(pool: list[Shard], scored: list[Shard], name: str, class_names: list[str] | None) -> None:
    trained, tested = _labels_at_hand(pool), _labels_at_hand(scored)
    if _are_withheld(scored, tested) and not _has_negative_labels(pool, trained):
        raise InputError(
            f"Every label of {name} is {NO_LABEL} or not a number, which means that the labels are withheld. Score on "
            "other samples, such as a share of the training data in data.reserve.test."
        )
    if trained is None or tested is None or (trained % 1).any() or (tested % 1).any():
        return
    known = np.unique(trained)
    if class_names is None and len(known) >= len(trained) / 2:  # whole numbers to regress on, and no classes
        return

    def listed(numbers: np.ndarray) -> str:
        return some(class_names[int(n)] if class_names else int(n) for n in np.unique(numbers))

    new = tested[~np.isin(tested, known) & (tested >= 0)]
    if len(new) == len(tested):
        fault = f"No class of {name} is trained on: it has {listed(new)}, and the training data have {listed(known)}."
        if class_names is not None and len(tested) >= _TOO_MANY_FOR_CHANCE:
            raise InputError(f"{fault} Spell the labels alike.")
        warn(fault)
    elif len(new) and len(known) < len(trained) / 2:
        warn(f"{len(new)} of the {len(tested)} samples of {name} are of classes that training lacks: {listed(new)}.")
    elif len(tested) >= _TOO_MANY_FOR_CHANCE and (tested == tested[0]).all() and (trained == tested[0]).mean() < 0.75:
        warn(f"All {len(tested)} samples of {name} have the label {listed(tested)}. Are its true labels withheld?")


def _labels_at_hand(shards: list[Shard]) -> np.ndarray | None:
    """Every sample's label, if each is one number and none has to be loaded or computed."""
    parts = []
    for shard in shards:
        if shard.is_pair_in_memory:
            parts.append(_as_numbers(shard.dataset.tensors[1][torch.from_numpy(shard.indices)]))
        elif isinstance(shard.dataset, list | tuple):
            parts.append(_labels_of([shard.dataset[index] for index in shard.indices.tolist()]))
        else:
            return None
    numbers = [part for part in parts if part is not None]
    return np.concatenate(numbers) if len(numbers) == len(parts) else None


def _labels_of(samples: list[Any]) -> np.ndarray | None:
    with suppress(InputError, TypeError, ValueError, RuntimeError):  # such samples are for a collate_fn to read
        targets = [split(sample)[1] for sample in samples]
        if not any(isinstance(target, str) for target in targets):
            return _as_numbers(torch.tensor([float(target) for target in targets]))
    return None


def _some_labels(shards: list[Shard]) -> np.ndarray | None:
    with suppress(Exception):  # the preflight meets a fault in the user's data set too, and says more of it
        return _labels_of([row for shard in shards for row in _some_rows(shard)])
    return None


def _as_numbers(targets: Tensor) -> np.ndarray | None:
    is_one_number_each = targets.numel() == len(targets) and not targets.is_complex()
    return targets.detach().cpu().double().numpy().ravel() if is_one_number_each else None


def _are_withheld(scored: list[Shard], labels: np.ndarray | None) -> bool:
    """Of a data set that loads its samples, a few are looked at."""
    if labels is None and len(scored[0]) >= _SAMPLES and not scored[0].in_memory:
        labels = _some_labels(scored[:1])
    return labels is not None and bool(((labels == NO_LABEL) | np.isnan(labels)).all())


def _has_negative_labels(pool: list[Shard], labels: np.ndarray | None) -> bool:
    """Whether -1 may be a label like any other, as beside 1."""
    if labels is None:
        labels = _some_labels(pool[:_SAMPLES])
    return labels is not None and bool((labels < 0).any() and not (labels == 0).any())


def _check_overlap(pool: list[Shard], scored: list[Shard], name: str) -> None:
    """Warn if more of the scored samples are trained on than chance explains.

    With a few categories for inputs, rows repeat by chance, and then as often within the training data.
    """
    trained = Counter(_identities(pool))
    tested = _identities(scored)
    shared = sum(identity in trained for identity in tested)
    by_chance = len(tested) * sum(count for count in trained.values() if count > 1) / max(trained.total(), 1)
    if shared > by_chance + 4 * math.sqrt(by_chance + 1):
        warn(f"{shared} of the {len(tested)} samples of {name} are also in the training data, which flatters scores.")


def _identities(shards: list[Shard]) -> list[object]:
    """What tells each sample from others: its input's bytes if that is in memory, or else where it is kept."""
    positions: dict[int, tuple[Shard, set[int]]] = {}
    for shard in shards:
        positions.setdefault(id(shard.dataset), (shard, set()))[1].update(shard.indices.tolist())
    found: list[object] = []
    for key, (shard, indices) in positions.items():
        inputs = shard.dataset.tensors[0] if shard.is_pair_in_memory else None
        if inputs is not None and inputs.is_cpu and inputs.layout == torch.strided and inputs.dtype in _NUMPY_TYPES:
            rows = inputs.detach().numpy()
            found += [hash(rows[index].tobytes()) for index in indices]
        elif isinstance(shard.dataset, list | tuple):
            found += [id(shard.dataset[index]) for index in indices]
        else:
            found += [(key, index) for index in indices]
    return found


def check_collate_fn(shard: Shard, name: str) -> None:
    """Warn if a collate_fn that is random or mixes targets would act in evaluation.

    Padding is needed in evaluation too, but mixup is not, and only the user knows which a collate_fn is for.
    """
    if shard.collate_fn is None:
        return
    rows = _some_rows(shard)
    if _is_random(partial(_collated, shard, rows)) or _mixes_targets(shard, rows):
        warn(
            f"data.collate_fn is random or mixes samples, and it also makes the batches of {name}, so the scores are "
            "not those of the plain samples. Set data.test_collate_fn, for example to torch.utils.data.default_collate."
        )


def check_reserved_samples(shard: Shard, name: str) -> None:
    """Warn if samples reserved for evaluation come from a training set that augments them."""
    if not shard.in_memory and _is_random(partial(shard.dataset.__getitem__, int(shard.indices[0]))):
        warn(
            f"data.dataset returns random samples, as under augmentation, and {name} is a share of them. "
            "Move the augmentation to data.train_transform, which touches only what devices train on."
        )


def _some_rows(shard: Shard) -> list[Any]:
    positions = np.unique(np.linspace(0, len(shard) - 1, _SAMPLES).astype(np.int64))
    with seeded_globals(np.random.default_rng(0)):
        return [shard.dataset[index] for index in shard.indices[positions].tolist()]


def _collated(shard: Shard, rows: list[Any]) -> Any:
    assert shard.collate_fn is not None
    return shard.collate_fn(apply_to_collection(rows, Tensor, Tensor.clone, allow_frozen=True))  # it may change them


def _is_random(draw: Callable[[], Any]) -> bool:
    """Whether it draws from a global generator, even if nothing comes of that this time, or gives varying results."""

    def states() -> int:
        return checksum([random.getstate(), np.random.get_state(), torch.get_rng_state()])  # noqa: NPY002

    with seeded_globals(np.random.default_rng(0)):
        before = states()
        results = {checksum(draw()) for _ in range(3)}
        return len(results) > 1 or states() != before


def _mixes_targets(shard: Shard, rows: list[Any]) -> bool:
    """Whether a batch's real-valued targets are other than those that its samples have on their own."""
    together = split(_collated(shard, rows), labelled=False)[1]
    if not (isinstance(together, Tensor) and together.is_floating_point() and together.shape[:1] == (len(rows),)):
        return False
    # Copies fill each batch, since a collate_fn need not take a single sample.
    alone = [split(_collated(shard, [row] * len(rows)), labelled=False)[1] for row in rows]
    if any(own.shape != together.shape or not own[0].allclose(own[-1], equal_nan=True) for own in alone):
        return False  # padded, or with time as the first axis
    return not all(any(target.allclose(own[0], equal_nan=True) for own in alone) for target in together)
