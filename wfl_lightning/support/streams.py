"""Random streams keyed by what they are for, so that no draw depends on any other.

Where there is a compiler, streams.cpp makes the long draws and those of many devices. It gives NumPy's values.
"""

import ctypes
import platform
import random
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from ctypes import c_bool, c_int64, c_void_p
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from wfl_lightning.support.compiler import CannotCompile, compiled_if_same, load_beside

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]

_SIGNATURES = {
    "wfl_standard_normal": (None, [c_void_p, c_void_p, c_int64]),
    "wfl_integers": (None, [c_void_p, c_int64, c_void_p, c_int64, c_void_p, c_void_p, c_void_p]),
    "wfl_add_noise": (None, [c_void_p, c_int64, c_void_p, c_int64, c_bool, c_void_p, c_int64, *[c_void_p] * 4]),
}
_FEWEST_WORTH_COMPILING = 4096
_TRIAL_VALUES = 2**16  # some of which lie in the tail
_WORD = 2**64
_CACHED_VALUES = 2**17


def stream(seed: int, purpose: str, round_number: int = 0, device: int = 0) -> np.random.Generator:
    key = np.frombuffer(_key(seed, purpose, round_number) + int(device).to_bytes(4, "little"), "<u4")
    return np.random.Generator(np.random.PCG64(key))


def _key(seed: int, purpose: str, round_number: int) -> bytes:
    """The 32-bit words that NumPy's SeedSequence would make of a seed and a spawn key, but several times as fast."""
    seed_words = max(4, -(-int(seed).bit_length() // 32))
    spawn_key = struct.pack("<II", zlib.crc32(purpose.encode()), round_number)
    return int(seed).to_bytes(4 * seed_words, "little") + spawn_key


def gaussian_like(vector: Tensor, rng: np.random.Generator, accelerator: torch.device | None = None) -> Tensor:
    """Draw standard normal noise. The host's is the same on all hardware, and an accelerator's is its own."""
    if accelerator is None:
        is_worth_compiling = vector.numel() >= _FEWEST_WORTH_COMPILING and type(rng.bit_generator) is np.random.PCG64
        values = (quickest_draws() if is_worth_compiling else NumpyDraws()).standard_normal(rng, vector.numel())
        return torch.from_numpy(values.reshape(vector.shape)).to(vector)
    backend = torch.get_device_module(accelerator)
    state = backend.get_rng_state()
    backend.manual_seed(int(rng.integers(2**63)))
    noise = torch.randn(vector.shape, dtype=torch.float32, device=accelerator)
    backend.set_rng_state(state)
    return noise.to(vector)


@dataclass(frozen=True)
class Streams:
    """The `stream` of each of several devices, for one purpose in one round. Each draw starts them afresh."""

    seed: int
    purpose: str
    round_number: int
    devices: Integers
    accelerator: torch.device | None = None
    """What draws their noise, if not the host."""

    def __iter__(self) -> Iterator[np.random.Generator]:
        return (stream(self.seed, self.purpose, self.round_number, device) for device in self.devices)

    def integers(self, ends: Integers, counts: Integers) -> Integers:
        """Return each device's `integers(end, size=count)`, one device after another."""
        return quickest_draws().integers(self, ends, counts)

    def add_noise(self, clean: Tensor, scales: Floats, stds: Floats, out: Tensor) -> Floats:
        """Write scale × `clean` + std × Gaussian noise into each device's row of `out`, which is another tensor.

        Return the variances that were added. They are less than was drawn, where rounding has swallowed some.
        """
        draws = quickest_draws() if clean.is_cpu and self.accelerator is None else NumpyDraws()
        return draws.add_noise(self, clean, scales, stds, out) / clean.shape[0]


class NumpyDraws:
    """What the draws are."""

    def standard_normal(self, rng: np.random.Generator, count: int) -> NDArray[np.float32]:
        return rng.standard_normal(count, np.float32)

    def integers(self, streams: Streams, ends: Integers, counts: Integers) -> Integers:
        draws = [rng.integers(end, size=count) for rng, end, count in zip(streams, ends, counts, strict=True)]
        return np.concatenate(draws)

    def add_noise(self, streams: Streams, clean: Tensor, scales: Floats, stds: Floats, out: Tensor) -> Floats:
        energies = clean.new_zeros(len(scales), dtype=torch.float32 if clean.is_mps else torch.float64)
        rows = out.view(len(scales), len(clean))
        part_size = _CACHED_VALUES if clean.is_cpu and streams.accelerator is None else len(clean)
        for row, rng in enumerate(streams):
            for part, noisy in zip(clean.split(part_size), rows[row].split(part_size), strict=True):
                scaled, noise = part * float(scales[row]), gaussian_like(part, rng, streams.accelerator)
                added = torch.add(scaled, noise.mul_(float(stds[row])), out=noisy) - scaled
                energies[row].add_(added.to(energies).square_().sum())
        return np.array(energies.tolist())


class CompiledDraws(NumpyDraws):
    """The same draws from C++, but for the rounding of the energies."""

    def __init__(self) -> None:
        if platform.machine() != "x86_64":
            raise CannotCompile("NumPy's build decides how it rounds here, too rarely for a trial to see")
        self._library = load_beside(__file__, _SIGNATURES)

    def standard_normal(self, rng: np.random.Generator, count: int) -> NDArray[np.float32]:
        values, state = np.empty(count, np.float32), dict(rng.bit_generator.state)
        pcg = state["state"]
        words = (ctypes.c_uint64 * 6)(
            *divmod(pcg["state"], _WORD), *divmod(pcg["inc"], _WORD), state["has_uint32"], state["uinteger"]
        )
        self._library.wfl_standard_normal(words, values.ctypes.data, count)
        pcg["state"], state["has_uint32"], state["uinteger"] = words[0] * _WORD + words[1], words[4], words[5]
        rng.bit_generator.state = state
        return values

    def integers(self, streams: Streams, ends: Integers, counts: Integers) -> Integers:
        assert len(ends) == len(counts) == len(streams.devices)
        values = np.empty(counts.sum(), np.int64)
        self._library.wfl_integers(*_keys(streams), _bytes(ends), _bytes(counts), values.ctypes.data)
        return values

    def add_noise(self, streams: Streams, clean: Tensor, scales: Floats, stds: Floats, out: Tensor) -> Floats:
        if not any(is_c_array(clean, dtype) and is_c_array(out, dtype) for dtype in (torch.float32, torch.float64)):
            return super().add_noise(streams, clean, scales, stds, out)
        energies, length = np.empty(len(streams.devices)), clean.numel()
        assert out.numel() == len(energies) * length and scales.shape == stds.shape == energies.shape
        factors = (np.asarray(each, np.float64).tobytes() for each in (scales, stds))
        sent = clean.dtype == torch.float64, clean.data_ptr(), length, *factors
        self._library.wfl_add_noise(*_keys(streams), *sent, out.data_ptr(), energies.ctypes.data)
        return energies


def is_c_array(values: Tensor, dtype: torch.dtype = torch.float32) -> bool:
    """Whether C++ can take it as an array of that type."""
    is_ordinary = type(values) is Tensor and values.is_cpu and values.layout == torch.strided
    return is_ordinary and values.dtype == dtype and values.is_contiguous() and not values.requires_grad


def _keys(streams: Streams) -> tuple[bytes, int, bytes, int]:
    """The key that the devices share and its words, and then the devices and their count."""
    key = _key(streams.seed, streams.purpose, streams.round_number)
    return key, len(key) // 4, _bytes(streams.devices), len(streams.devices)


def _bytes(numbers: Integers) -> bytes:
    return numbers.astype(np.int64, copy=False).tobytes()


@cache
def quickest_draws() -> NumpyDraws:
    return compiled_if_same(CompiledDraws, NumpyDraws(), _trial)


def _trial(draws: NumpyDraws) -> bytes:
    streams, factors = Streams(1, "trial", 2, np.array([3, 4])), np.array([0.3, 0.7])
    values, noisy = draws.standard_normal(np.random.default_rng(0), _TRIAL_VALUES), np.empty((2, 99), np.float32)
    draws.add_noise(streams, torch.from_numpy(values[:99]), factors, factors, torch.from_numpy(noisy))
    integers = draws.integers(streams, np.array([7, 3 * 2**30]), np.array([5, 20]))
    return values.tobytes() + noisy.tobytes() + integers.tobytes()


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
