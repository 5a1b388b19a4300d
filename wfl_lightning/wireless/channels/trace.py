"""Replay of a measured or exported channel."""

import zlib
from pathlib import Path
from typing import Any

import numpy as np

from wfl_lightning.support.errors import InputError
from wfl_lightning.support.files import user_path
from wfl_lightning.wireless.arrays import Complexes, Floats
from wfl_lightning.wireless.channels.fading import Fading
from wfl_lightning.wireless.channels.trace_files import read_trace


class Trace(Fading):
    """Replays the channel in a file. A run uses the file's first rounds, devices and antennas.

    Args:
        path: A CSV, NPZ, NPY or MAT file, in the format that docs/traces.md describes.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = user_path(path)
        self.coefficients = read_trace(self.path)
        rounds_and_antennas = (0, *range(3, self.coefficients.ndim))
        self._mean_gain = np.mean(np.abs(self.coefficients) ** 2, axis=rounds_and_antennas)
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
            raise InputError(
                f"The trace {self.path} holds {held} antenna{'s' * (held > 1)}, but channel.antennas is {antennas}."
            )

    def mean_gain(self, devices: int) -> Floats:
        return self._mean_gain[:, :devices]

    def state_dict(self) -> dict[str, Any]:
        return {"played": self._played, "checksum": zlib.crc32(self.coefficients[: self._played].tobytes())}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._played = state["played"]
        if self.state_dict() != state:
            raise InputError(f"The first {self._played} rounds of {self.path} have changed since the checkpoint.")
