"""Dividing samples among devices. Every partition returns disjoint sets of indices."""

from dataclasses import dataclass

import numpy as np

from wfl_lightning.data.batches import Indices
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.support.rules import Correction

# MNIST's pairs of classes differ by a factor of 1.12, and the paper calls its split balanced.
_UNEVEN = 1.15


@dataclass(frozen=True)
class DeviceSizes:
    """How many samples each device gets.

    Attributes:
        nominal: The balanced size, or None to share out all the samples.
        balanced: If not, sizes are uniform from 5/8 to 10/8 of `nominal`: the paper's 500 to 1000 around 800.
        share_remainder: Without `nominal`, whether the first devices get one more each of what rounding leaves.
        sigma: If set, sizes are log-normal with mean `nominal`, and this is the deviation of their logarithm.
    """

    nominal: int | None
    balanced: bool
    share_remainder: bool = True
    sigma: float | None = None

    def factors(self, devices: int, rng: np.random.Generator) -> np.ndarray:
        """Draw each device's size, as a multiple of the balanced one."""
        if self.sigma is not None:
            return rng.lognormal(-(self.sigma**2) / 2, self.sigma, devices)
        return np.ones(devices) if self.balanced else rng.uniform(5 / 8, 10 / 8, devices)

    def draw(self, devices: int, available: int, rng: np.random.Generator, source: str = "the data set") -> Indices:
        return self.scaled(self.factors(devices, rng), available, source)

    def scaled(self, factors: np.ndarray, available: int, source: str) -> Indices:
        """Turn factors into sizes of at least one sample."""
        devices = len(factors)
        if self.nominal is None:
            sizes = 1 + np.floor(factors * max(available - devices, 0) / factors.sum())
            if self.share_remainder:
                sizes[: max(available - int(sizes.sum()), 0)] += 1
        else:
            sizes = np.maximum(np.rint(factors * self.nominal), 1)
        _check_enough(sizes, available, source)
        return sizes.astype(np.int64)


def _check_enough(sizes: np.ndarray, available: int, source: str) -> None:
    if sizes.sum() > available:
        raise InputError(
            f"{len(sizes)} devices need {int(sizes.sum())} samples, but {source} has {available}. "
            "Lower data.devices or data.samples_per_device."
        )


def _deal(pool: Indices, sizes: Indices) -> list[Indices]:
    return np.split(pool, np.cumsum(sizes))[:-1]


def iid(samples: int, devices: int, sizes: DeviceSizes, rng: np.random.Generator) -> list[Indices]:
    return _deal(rng.permutation(samples), sizes.draw(devices, samples, rng))


def class_pairs(labels: Indices, devices: int, sizes: DeviceSizes, rng: np.random.Generator) -> list[Indices]:
    """The paper's split: classes pair up in order, and device k holds pair k modulo the number of pairs."""
    classes = np.unique(labels)
    pairs = [classes[start : start + 2] for start in range(0, len(classes), 2)]
    if len(pairs) == 1:
        warn(f"The data have {len(classes)} classes, so class_pairs gives every device all of them, which is i.i.d.")
    elif devices < len(pairs):
        warn(f"{devices} devices cover only {devices} of the {len(pairs)} class pairs.")
    elif len(classes) % 2:
        warn(f"The data have {len(classes)} classes, so under class_pairs some devices hold only class {classes[-1]}.")
    parts = [np.empty(0, dtype=np.int64)] * devices
    shares = []
    for number, pair in enumerate(pairs[:devices]):
        pool = rng.permutation(np.flatnonzero(np.isin(labels, pair)))
        holders = len(range(number, devices, len(pairs)))
        parts[number :: len(pairs)] = _deal(pool, sizes.draw(holders, len(pool), rng, f"class pair {pair.tolist()}"))
        shares.append(len(pool) / holders)
    evenly_held = devices <= len(pairs) or not devices % len(pairs)
    _mention_uneven("class_pairs", np.array(shares), sizes, evenly_held)
    return parts


def _mention_uneven(partition: str, shares: np.ndarray, sizes: DeviceSizes, evenly_held: bool) -> None:
    """Warn if the devices' shares of the data are far from equal.

    `shares` are the sizes that devices get, before any spread that was asked for, if all samples are shared out.
    """
    tolerated = _UNEVEN * shares.min() if evenly_held else shares.min()
    if sizes.nominal is None and shares.max() > tolerated + 1:
        cause = "the classes differ in size" if evenly_held else "some classes are on more devices than others"
        warn(
            f"Under data.partition {partition}, a device's share of the data is from {shares.min():.0f} to "
            f"{shares.max():.0f} samples, because {cause}. For equal shares, set data.samples_per_device."
        )


def dirichlet(
    labels: Indices, devices: int, sizes: DeviceSizes, alpha: float, rng: np.random.Generator, rules: int
) -> list[Indices]:
    """Each device draws its class mix from Dirichlet(α C p), where p is the mix of the samples that are left.

    With C classes of one size that is Dirichlet(α), and at a large α it is i.i.d. whatever their sizes.
    When a class runs out, the device draws a mix of the remaining classes for what it still lacks.
    Each repeat empties a class, so the loop ends at any α.
    """
    pools = [rng.permutation(np.flatnonzero(labels == label)) for label in np.unique(labels)]
    left = np.array([len(pool) for pool in pools])
    parts = []
    for size in sizes.draw(devices, len(labels), rng):
        counts = np.zeros_like(left)
        while lacking := size - counts.sum():
            stocked = np.flatnonzero(left > counts)
            if not Correction.DIRICHLET_SHARES.holds_under(rules):
                concentration = np.full(len(stocked), alpha)
            else:
                stock = (left - counts)[stocked]
                # Beyond these limits the law no longer changes, and the arithmetic would overflow.
                concentration = np.clip(alpha, 1e-12, 1e12) * len(pools) * stock / stock.sum()
            counts[stocked] += rng.multinomial(lacking, rng.dirichlet(concentration))
            counts = np.minimum(counts, left)
        left = left - counts
        parts.append(np.concatenate([pool[start:][:n] for pool, start, n in zip(pools, left, counts, strict=True)]))
    return parts


def _in_pieces(sizes: Indices, pieces: int) -> Indices:
    """Cut each size into nearly equal pieces: shape (devices, pieces)."""
    if sizes.min() < pieces:
        raise InputError(
            f"data.classes_per_device is {pieces}, but a device has only {sizes.min()} sample(s). "
            "Lower it, or give the devices more samples."
        )
    return (sizes[:, None] + np.arange(pieces)) // pieces


def shards(
    labels: Indices, devices: int, sizes: DeviceSizes, per_device: int, rng: np.random.Generator
) -> list[Indices]:
    """The split of McMahan et al. (2017): sort by class, cut into shards, and give each device some at random."""
    pieces = _in_pieces(sizes.draw(devices, len(labels), rng), per_device).ravel()
    used = rng.permutation(len(labels))[: pieces.sum()]
    by_class = used[np.argsort(labels[used], kind="stable")]
    order = rng.permutation(len(pieces))
    owners = np.repeat(order // per_device, pieces[order])
    return _deal(by_class[np.argsort(owners, kind="stable")], np.bincount(owners))


def classes(
    labels: Indices, devices: int, sizes: DeviceSizes, per_device: int, rng: np.random.Generator
) -> list[Indices]:
    """Deal each device exactly `per_device` random classes, with each class on as many devices as any other, ± 1."""
    names = np.unique(labels)
    if per_device > len(names):
        raise InputError(f"data.classes_per_device is {per_device}, but the data have {len(names)} classes.")
    if per_device == len(names):
        warn(f"data.classes_per_device is {per_device}, so every device holds all of the classes.")
    if devices * per_device < len(names):
        warn(f"{devices} devices with {per_device} classes each cover only some of the {len(names)} classes.")
    holders = np.zeros(len(names), dtype=np.int64)
    classes_of = np.empty((devices, per_device), dtype=np.int64)
    for device in range(devices):
        least_held_first = np.lexsort((rng.random(len(names)), holders))  # with ties by lot
        classes_of[device] = least_held_first[:per_device]
        holders[classes_of[device]] += 1

    factors = sizes.factors(devices, rng)
    pieces = None
    if sizes.nominal is not None:
        pieces = _in_pieces(sizes.scaled(factors, len(labels), "the data set"), per_device)
    parts: list[list[Indices]] = [[] for _ in range(devices)]
    shares = np.zeros(devices)
    for number in np.flatnonzero(holders):
        pool, source = rng.permutation(np.flatnonzero(labels == names[number])), f"class {names[number]}"
        owners = np.flatnonzero((classes_of == number).any(axis=1))
        if pieces is None:
            # In a random order, or the first devices would get the remainder of every class.
            owners = rng.permutation(owners)
            counts = sizes.scaled(factors[owners], len(pool), source)
        else:
            counts = pieces[classes_of == number]
            _check_enough(counts, len(pool), source)
        for owner, part in zip(owners, _deal(pool, counts), strict=True):
            parts[owner].append(part)
        shares[owners] += len(pool) / len(owners)
    _mention_uneven("classes", shares, sizes, evenly_held=len(set(holders[holders > 0])) == 1)
    return [np.concatenate(own) for own in parts]
