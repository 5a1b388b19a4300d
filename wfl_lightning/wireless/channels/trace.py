"""Replay of a measured or exported channel, from a file.

In memory a trace is h with shape (rounds, 2, devices), downlink first. Several antennas add a last axis.
"""

import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wfl_lightning.support.delimited import unpack
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.files import read_bytes, user_path, write_atomically
from wfl_lightning.wireless.arrays import Complexes, Floats
from wfl_lightning.wireless.channels.fading import Fading
from wfl_lightning.wireless.channels.trace_arrays import KINDS, array_kind, as_arrays, read_arrays
from wfl_lightning.wireless.channels.trace_table import (
    FORMAT_VERSION,
    LINKS,
    ONE_ANTENNA_VERSION,
    as_table,
    read_columns,
)

MAX_MEGABYTES = 512


class Trace(Fading):
    """Replays the channel in a file. A run uses the file's first rounds, devices and antennas.

    `coefficients` has shape (rounds, 2, devices), with the downlink first. Several antennas add a last axis.

    Args:
        path: A CSV, NPZ, NPY or MAT file, in the format that docs/channel.md describes.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.savez(f"{folder}/h.npz", downlink=np.ones((5, 3)), uplink=np.ones((5, 3)))
        ...     Trace(f"{folder}/h.npz").coefficients.shape
        (5, 2, 3)
    """

    def __init__(self, path: str | Path) -> None:
        self.path = user_path(path)
        self.coefficients = read_trace(self.path)
        rounds_and_antennas = (0, *range(3, self.coefficients.ndim))
        self._mean_gain = np.mean(np.abs(self.coefficients) ** 2, axis=rounds_and_antennas)
        by_antenna = self.coefficients.reshape(*self.coefficients.shape[:3], -1)
        self._gain_by_antenna = np.mean(np.abs(by_antenna) ** 2, axis=0)
        self._without_phases = [link for row, link in enumerate(LINKS) if _lacks_phases(self.coefficients[:, row])]
        self._played = 0

    def __call__(self, round_number: int, devices: int, rng: np.random.Generator) -> Complexes:
        self.check_run(round_number, devices)
        self._played = round_number
        return self.coefficients[round_number - 1, :, :devices]

    def check_run(self, rounds: int, devices: int) -> None:
        held_rounds, _, held_devices = self.coefficients.shape[:3]
        if rounds > held_rounds:
            raise InputError(f"The trace {self.path} holds {held_rounds} rounds, but the run needs {rounds}.")
        if devices > held_devices:
            raise InputError(f"The trace {self.path} holds {held_devices} devices, but the run needs {devices}.")

    def check_antennas(self, antennas: int) -> None:
        held = self.coefficients[0, 0, 0].size
        if antennas > held:
            holds = "1 antenna" if held == 1 else f"{held} antennas"
            raise InputError(f"The trace {self.path} holds {holds}, but channel.antennas is {antennas}.")

    def check_phases(self, antennas: int, reciprocal: bool) -> None:
        """Raise an InputError if beams would steer by gains alone, as though all antennas were in phase."""
        for link in ("downlink",) if reciprocal else LINKS:
            if antennas > 1 and link in self._without_phases:
                raise InputError(
                    f"The {link} of the trace {self.path} has gains or magnitudes with no phases, but beams over "
                    f"{antennas} antennas need them. Give complex coefficients, or set channel.antennas to 1."
                )

    def mean_gain(self, devices: int) -> Floats:
        return self._mean_gain[:, :devices]

    def mean_gain_at(self, devices: int, antennas: int) -> Floats:
        """Return E|h|² over the file's first antennas, shape (2, K)."""
        return np.asarray(self._gain_by_antenna[:, :devices, :antennas].mean(axis=2))

    def state_dict(self) -> dict[str, Any]:
        return {"played": self._played, "checksum": zlib.crc32(self.coefficients[: self._played].tobytes())}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._played = state["played"]
        if self.state_dict() != state:
            raise InputError(f"The first {self._played} rounds of {self.path} have changed since the checkpoint.")


def _lacks_phases(link: Complexes) -> bool:
    """Whether every phase is zero, although it matters: some device reaches more than one antenna."""
    if link.ndim < 3 or link.imag.any() or (link.real < 0).any():
        return False
    return bool((np.count_nonzero(link, axis=2) > 1).any())


def write_trace(path: Path, coefficients: Complexes) -> None:
    """Write h, shape (rounds, 2, devices) or with antennas last, in the format that the path's suffix names."""
    coefficients = _without_a_lone_antenna(coefficients)
    version = ONE_ANTENNA_VERSION if coefficients.ndim == 3 else FORMAT_VERSION
    kind = path.suffix.lower()[1:]
    write_atomically(path, as_arrays(coefficients, version, kind) if kind in KINDS else as_table(coefficients, version))


def read_trace(path: Path) -> Complexes:
    """Read h from a CSV, NPZ, NPY or MAT file, packed or not, with shape (rounds, 2, devices) or with antennas last.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_trace(Path(folder, "h.csv"), np.full((5, 2, 3), 1j))
        ...     read_trace(Path(folder, "h.csv")).shape
        (5, 2, 3)
    """
    content = unpack(read_bytes(path, MAX_MEGABYTES), path, MAX_MEGABYTES)
    kind = array_kind(path, content)
    links = read_arrays(path, content, kind, MAX_MEGABYTES) if kind else read_columns(path, content)
    downlink, uplink = (_as_coefficients(path, name, values) for name, values in links.items())
    if downlink.ndim not in (2, 3) or downlink.shape != uplink.shape or not downlink.size:
        raise InputError(
            f"{path}: both links need shape (rounds, devices) or (rounds, devices, antennas), "
            f"not {downlink.shape} and {uplink.shape}."
        )
    # In one layout, so that sums over a trace round alike whatever kind of file it came from.
    return np.ascontiguousarray(_without_a_lone_antenna(np.stack([downlink, uplink], axis=1)))


def _without_a_lone_antenna(coefficients: Complexes) -> Complexes:
    return coefficients[..., 0] if coefficients.shape[3:] == (1,) else coefficients


def _as_coefficients(path: Path, name: str, values: NDArray[Any]) -> Complexes:
    if values.dtype.kind not in "iufc":
        raise InputError(f"{path}: {name} is not a plain array of numbers.")
    values = values.astype(np.complex128)
    wrong = np.zeros(values.shape, dtype=bool)
    coefficients = values
    if name not in LINKS:
        wrong = values.imag != 0
        with np.errstate(invalid="ignore", over="ignore"):
            coefficients = np.sqrt(10 ** (values.real / 10) if name.endswith("_db") else values.real) + 0j
    wrong |= ~np.isfinite(coefficients)
    if wrong.any():
        axes = ", ".join(("round", "device", "antenna")[: values.ndim])
        raise InputError(
            f"{path}: {name} holds {values[wrong][0]:g} at ({axes}) index {np.argwhere(wrong)[0].tolist()}. "
            "Values must be finite, and gains real and not negative unless in dB."
        )
    return coefficients
