"""Random streams keyed by what they are for, so that no draw depends on any other."""

import random
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch

from wfl_lightning.support.gaussian import standard_normal


def stream(seed: int, purpose: str, round_number: int = 0, device: int = 0) -> np.random.Generator:
    key = (zlib.crc32(purpose.encode()), round_number, int(device))
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def gaussian_like(vector: torch.Tensor, rng: np.random.Generator) -> torch.Tensor:
    """Draw standard normal noise on the CPU, so that every accelerator meets the same values."""
    return torch.from_numpy(standard_normal(rng, vector.numel()).reshape(vector.shape)).to(vector)


def own_generators(objects: Iterable[Any]) -> list[Any]:
    """Pick out the random generators, each once, other than the global ones."""
    kinds = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
    shared = (torch.default_generator, np.random.rand.__self__, random.random.__self__)  # type: ignore[attr-defined]
    return list({id(item): item for item in objects if type(item) in kinds and item not in shared}.values())


_Controls = tuple[Any, Callable[[Any], object], Callable[[int], object]]


def _controls(generator: Any) -> _Controls:
    """Return a generator's state, and the functions that set its state and its seed."""
    if isinstance(generator, np.random.Generator):
        bits = generator.bit_generator
        set_state = partial(setattr, bits, "state")
        return bits.state, set_state, lambda seed: set_state(type(bits)(seed).state)
    if isinstance(generator, random.Random):
        return generator.getstate(), generator.setstate, generator.seed
    return generator.get_state(), generator.set_state, getattr(generator, "manual_seed", None) or generator.seed


def _numpy_state() -> Any:
    """That of NumPy's global generator, in the form that is quickest to put back."""
    state: Any = np.random.get_state(legacy=False)  # noqa: NPY002
    if "key" in state["state"]:
        state["state"]["key"] = state["state"]["key"].tolist()
    return state


@contextmanager
def seeded_globals(
    rng: np.random.Generator, hardware: torch.device | None = None, own: Iterable[Any] = ()
) -> Iterator[None]:
    """Seed the global generators that users' code draws from, and those it `own`s. Restore them afterwards."""
    seed = int(rng.integers(2**32))
    generators: list[_Controls] = [
        (random.getstate(), random.setstate, random.seed),
        (_numpy_state(), np.random.set_state, np.random.seed),
        (torch.get_rng_state(), torch.set_rng_state, torch.default_generator.manual_seed),
    ]
    if hardware is not None and hardware.type != "cpu":
        backend = torch.get_device_module(hardware)
        generators.append((backend.get_rng_state(), backend.set_rng_state, backend.manual_seed))
    seeds = [seed] * len(generators)
    for number, generator in enumerate(own, start=1):
        generators.append(_controls(generator))
        seeds.append((seed + number) % 2**32)
    try:
        for (_, _, set_seed), value in zip(generators, seeds, strict=True):
            set_seed(value)
        yield
    finally:
        for state, set_state, _ in generators:
            set_state(state)
