"""Keeping the coefficients that a run meets, for channel.export."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from wfl_lightning.rounds.record import Round
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.wireless.arrays import Complexes
from wfl_lightning.wireless.channels.fading import Fading
from wfl_lightning.wireless.channels.trace import Trace, write_trace


class ChannelHistory:
    """Each round's coefficients for the whole federation: shape (2, K), or (2, K, N) for N antennas."""

    def __init__(self) -> None:
        self._rounds: dict[int, Complexes] = {}

    def note(self, record: Round, links: Sequence[Complexes]) -> None:
        """Keep the downlink's and the uplink's coefficients, each for the round's devices or for all."""
        if links[0].shape[1:] != links[1].shape[1:]:
            raise InputError(
                f"channel.export needs the same antennas on both links, but their shapes are {links[0].shape} and "
                f"{links[1].shape}."
            )
        both = np.zeros((2, len(record.sizes), *links[0].shape[1:]), dtype=np.complex128)
        for kept, coefficients in zip(both, links, strict=True):
            if len(coefficients) == len(record.sizes) > len(record.devices):
                kept[:] = coefficients
                continue
            kept[record.devices] = coefficients
            if len(record.devices) < len(record.sizes):
                warn("Your channel draws only the cohort's links, so channel.export has zeros for the other devices.")
        if record.number == 1:
            self._rounds = {}
        self._rounds[record.number] = both

    def write(self, path: Path) -> None:
        if missing := max(self._rounds, default=0) - len(self._rounds):
            warn(f"channel.export was off for the first {missing} rounds, so {path} begins with round {missing + 1}.")
        if self._rounds:
            write_trace(path, np.stack(list(self._rounds.values())))

    def stored(self) -> torch.Tensor:
        return torch.from_numpy(np.array(list(self._rounds.values())))

    def restore(self, stored: torch.Tensor) -> None:
        self._rounds = dict(enumerate(stored.numpy(force=True), start=1))


def check_export(path: Path, fading: Fading) -> None:
    """Refuse, before the fit, a path that cannot or must not be written."""
    folder = next(parent for parent in path.parents if parent.exists())
    if path.is_dir() or not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"channel.export: cannot write to {path}.")
    if isinstance(fading, Trace) and path == fading.path.resolve():
        raise InputError(f"channel.export would overwrite {path}, the trace being replayed.")
