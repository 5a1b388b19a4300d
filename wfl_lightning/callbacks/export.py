"""What the channel reports of the links that a run has met: the trace of channel.export, and link_budget.csv."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import torch

from wfl_lightning.callbacks.fading_source import DOWNLINK, UPLINK, draw_path_gains, layout_of, placement_of
from wfl_lightning.rounds.outputs import Links
from wfl_lightning.rounds.record import Round
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.wireless.arrays import Complexes, Floats
from wfl_lightning.wireless.channels.fading import Fading
from wfl_lightning.wireless.channels.links import Cascade, Link
from wfl_lightning.wireless.channels.path_loss import PathLoss
from wfl_lightning.wireless.channels.surface import Surface
from wfl_lightning.wireless.channels.trace import Trace, write_trace


class ChannelHistory:
    """Follows a run's links, which a surface's phases or a subclass of the channel may change after their draw."""

    def __init__(self) -> None:
        # Of the latest round, for the whole federation, with an entry for each link.
        self.drawn: Complexes | None = None  # None if a subclass has drawn coefficients of its own
        self.cascades: list[Cascade] = []
        self.mean_snrs: list[Floats] = []
        self.seed = 0
        self.redrawn: set[int] = set()  # the links whose coefficients a subclass has ever changed
        self._rounds: dict[int, Complexes] = {}

    def find_changes(self, record: Round, links: Links, has_perfect_downlink: bool) -> list[int]:
        """Return the links whose coefficients are not those that were drawn."""
        met = {DOWNLINK: links.downlink.coefficients, UPLINK: links.uplink.coefficients}
        changed = [
            link
            for link in ((UPLINK,) if has_perfect_downlink and self.drawn is not None else met)
            if self.drawn is None or not np.array_equal(met[link], self.drawn[link, record.devices])
        ]
        self.redrawn.update(changed)
        return changed

    def keep(self, record: Round, links: Links, changed: Collection[int]) -> None:
        """Add a round to the trace, or replace it."""
        downlink = self._for_all_devices(record, DOWNLINK, links.downlink, DOWNLINK in changed)
        uplink = self._for_all_devices(record, UPLINK, links.uplink, UPLINK in changed)
        if downlink.shape != uplink.shape:
            raise InputError(
                f"channel.export needs the same antennas on both links, but their shapes are {downlink.shape} and "
                f"{uplink.shape}."
            )
        if record.number == 1:
            self._rounds = {}
        self._rounds[record.number] = np.stack([downlink, uplink])

    def _for_all_devices(self, record: Round, link: int, met: Link, is_changed: bool) -> Complexes:
        """One link's coefficients, with what a surface reflects once its phases have been chosen."""
        values = met.coefficients if is_changed or self.drawn is None else self.drawn[link]
        beam = getattr(record, ("transmit_beam", "receive_beam")[link], None)
        if met.cascade is not None and beam is not None:
            paths = met.cascade.coefficients
            everyones = self.cascades[link].coefficients if self.cascades and not is_changed else None
            if everyones is not None and np.array_equal(paths, everyones[record.devices]):
                paths = everyones
            else:  # a subclass has changed one of them, for the cohort alone
                values = met.coefficients
            values = values + (paths @ beam.phases).reshape(values.shape)
        if len(values) > len(record.devices):
            return values
        if len(values) < len(record.sizes):
            warn("Your channel draws only the cohort's links, so channel.export has zeros for the other devices.")
        whole = np.zeros((len(record.sizes), *values.shape[1:]), dtype=np.complex128)
        whole[record.devices] = values
        return whole

    def write(self, path: Path) -> None:
        if missing := max(self._rounds, default=0) - len(self._rounds):
            warn(f"channel.export was off for the first {missing} rounds, so {path} begins with round {missing + 1}.")
        if self._rounds:
            write_trace(path, np.stack(list(self._rounds.values())))

    def link_budget(self, path_loss: PathLoss | None, surface: Surface | None, antennas: int) -> dict[str, Floats]:
        if not self.mean_snrs:
            return {}
        downlink, uplink = self.mean_snrs
        devices = len(downlink)
        positions, distances = np.full((devices, 3), np.nan), np.full(devices, np.nan)
        if isinstance(path_loss, PathLoss) and path_loss.places_its_devices:
            positions, distances = placement_of(path_loss, devices, self.seed)
        path_gains = np.full(devices, np.nan) if self.redrawn else draw_path_gains(path_loss, devices, self.seed)
        ratios = {"path_gain_db": path_gains, "downlink_snr_db": downlink, "uplink_snr_db": uplink}
        if surface is not None and surface.elements and not self.redrawn:
            ratios["element_gain_db"] = layout_of(surface, path_loss, devices, antennas, self.seed).gains
        with np.errstate(divide="ignore"):  # a device with no budget has an SNR of minus infinity
            decibels = {name: 10 * np.log10(ratio) for name, ratio in ratios.items()}
        x, y, z = positions.T
        return {"x_m": x, "y_m": y, "z_m": z, "distance_m": distances} | decibels

    def state_dict(self) -> dict[str, Any]:
        return {"history": torch.from_numpy(np.array(list(self._rounds.values()))), "redrawn": sorted(self.redrawn)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._rounds = dict(enumerate(state["history"].numpy(force=True), start=1))
        self.redrawn = set(state.get("redrawn", ()))  # formats 1 to 3 lack it


def check_export(path: Path, fading: Fading) -> None:
    """Refuse, before the fit, a path that cannot or must not be written."""
    folder = next(parent for parent in path.parents if parent.exists())
    if path.is_dir() or not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"channel.export: cannot write to {path}.")
    if isinstance(fading, Trace) and path == fading.path.resolve():
        raise InputError(f"channel.export would overwrite {path}, the trace being replayed.")
