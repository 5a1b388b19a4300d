"""Frequency-selective fading on the uplink."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from wfl_lightning.callbacks.channel import BYTES_PER_COEFFICIENT, WirelessChannel
from wfl_lightning.callbacks.fading_source import DOWNLINK, UPLINK, check_fits_in_memory
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.outputs import Links
from wfl_lightning.rounds.record import Round
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.rules import Correction
from wfl_lightning.support.streams import seeded_globals
from wfl_lightning.wireless.arrays import Complexes
from wfl_lightning.wireless.channels.fading import Fading, SionnaTDL, complex_normal_array
from wfl_lightning.wireless.channels.links import Link
from wfl_lightning.wireless.channels.trace import Trace
from wfl_lightning.wireless.uplinks import Subcarriers

SUBCARRIERS = Need("an uplink with subcarriers", "channel", "Use OFDMChannel, as --config uplink/ofdm does.")
USES_SUBCARRIERS = Need("signals on its subcarriers", "aggregation", "Use OFDMAggregation, or WirelessChannel.")


class OFDMChannel(WirelessChannel):
    """Draws an uplink that fades independently on each subcarrier, as `record.links.subcarriers`, of shape (K, N_c).

    The first subcarrier and the downlink are WirelessChannel's.

    Args:
        subcarriers: N_c. With 1 the fading is flat.

    Example:
        >>> import torch
        >>> from wfl_lightning import Round
        >>> record = Round(1, torch.ones(8), sizes=[10, 10, 10], learning_rate=0.01, local_steps=5)
        >>> OFDMChannel(subcarriers=4).draw(record).subcarriers.gains.shape
        (3, 4)
    """

    label = "OFDM channel"
    role = "uplink"
    needs = (USES_SUBCARRIERS,)

    subcarriers = Setting[int]("channel.subcarriers")

    def __init__(self, *, subcarriers: int = 64, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        # A copy of the fading for each subcarrier after the first, since a source may remember earlier rounds.
        self._copies: list[Fading] = []
        self._copied: Fading | None = None
        self.subcarriers = subcarriers

    def _settle(self) -> None:
        super()._settle()
        self._offer(SUBCARRIERS, True)
        if getattr(self, "has_surface", False):
            raise InputError("channel.surface has no model by subcarrier, so OFDMChannel cannot have one.")
        if self.subcarriers > 1 and (self.export is not None or isinstance(self.fading, Trace | SionnaTDL)):
            setting = "channel.export" if self.export is not None else type(self.fading).__name__
            raise InputError(
                f"{setting} has one coefficient for the whole band, but OFDMChannel has {self.subcarriers} "
                "subcarriers. Set channel.subcarriers to 1."
            )
        if self._copied is not self.fading or len(self._copies) != self.subcarriers - 1:
            self._copied, self._copies = self.fading, [copy.deepcopy(self.fading) for _ in range(self.subcarriers - 1)]

    def draw(self, record: Round) -> Links:
        links, devices = super().draw(record), len(record.sizes)
        first = links.uplink
        true, known = first.coefficients[:, None], first.estimates[:, None]
        if self._copies:
            fading = self._other_subcarriers(record)
            errors = np.zeros_like(fading)
            if self.csi_errors[UPLINK]:
                rng = record.stream("subcarrier csi error")
                errors = complex_normal_array(rng, devices, len(self._copies))[UPLINK]
            others = (fading * np.sqrt(self._path_gains(record))[:, None])[record.devices]
            true, known = np.hstack([true, others]), np.hstack([known, self._estimates(record, UPLINK, fading, errors)])
        mean_gains = self._source.mean_gains(record)[UPLINK] * self._path_gains(record)
        subcarriers = Subcarriers(Link(true, known, first.noise_variance), mean_gains[record.devices])
        return replace(links, subcarriers=subcarriers)

    def _check_memory(self, devices: int) -> None:
        super()._check_memory(devices)
        check_fits_in_memory(
            devices * self.subcarriers * BYTES_PER_COEFFICIENT,
            f"The channel of {devices:,} devices on {self.subcarriers:,} subcarriers",
            "Lower channel.subcarriers or data.devices.",
        )

    def _other_subcarriers(self, record: Round) -> Complexes:
        """Shape (K, N_c − 1), for the whole federation."""
        devices, rng = len(record.sizes), record.stream("subcarrier fading")
        ahead = np.ones((devices, 1), dtype=np.complex128)
        values = np.empty((devices, len(self._copies)), dtype=np.complex128)
        # A reciprocal uplink has the downlink's law, which only a user's source can make another than the uplink's.
        has_downlinks_law = (
            self.reciprocal and not self._source.is_gaussian and Correction.MEASURED_FADING.holds_under(record.rules)
        )
        with seeded_globals(record.stream("subcarrier fading, global")):
            for column, source, own_rng in zip(values.T, self._copies, rng.spawn(len(self._copies)), strict=True):
                by_link = source.at_antennas(record.number, devices, own_rng, ahead).reshape(-1, devices)
                column[:] = by_link[DOWNLINK] if has_downlinks_law or len(by_link) == 1 else by_link[UPLINK]
        if not np.isfinite(values).all():
            raise InputError(f"In round {record.number} the fading source returned values that are not finite.")
        return values

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"subcarriers": [source.state_dict() for source in self._copies]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        if len(state_dict["subcarriers"]) != len(self._copies):
            raise InputError(f"The checkpoint was not written with channel.subcarriers {self.subcarriers}.")
        for source, state in zip(self._copies, state_dict["subcarriers"], strict=True):
            source.load_state_dict(state)
