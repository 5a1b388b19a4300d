"""Drawing the paths that a surface reflects, and what the server knows of them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from wfl_lightning.callbacks.fading_source import DOWNLINK, UPLINK, FadingSource
from wfl_lightning.rounds.record import Round
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.streams import stream
from wfl_lightning.wireless.arrays import Complexes
from wfl_lightning.wireless.channels.estimation import gaussian_estimates
from wfl_lightning.wireless.channels.fading import Rician, complex_normal_array
from wfl_lightning.wireless.channels.links import Cascade
from wfl_lightning.wireless.channels.path_loss import PathLoss
from wfl_lightning.wireless.channels.surface import Layout, Surface


def layout_of(surface: Surface, path_loss: PathLoss | None, devices: int, antennas: int, seed: int) -> Layout:
    """The surface's layout, among the places that the path loss gives with this seed."""
    if (path_loss is None) != (surface.position is None):
        raise InputError("channel.surface.position and channel.path_loss place things together. Set both, or neither.")
    server, places = np.zeros(3), np.zeros((devices, 3))
    if path_loss is not None:
        if not (isinstance(path_loss, PathLoss) and path_loss.places_its_devices):
            raise InputError(
                f"channel.surface needs the devices' places. Give {type(path_loss).__name__} a `placement`."
            )
        server, places = path_loss.server_position, path_loss.placement(devices, stream(seed, "path loss")).positions
    return surface.layout(server, places, antennas, stream(seed, "surface angles"))


class SurfaceSource:
    """A run's cascades. Their streams are their own, and an element's draws do not depend on how many follow it.

    The hops follow the direct link's fading in their reciprocity, and in their correlation between rounds.
    """

    def __init__(self) -> None:
        self._scattered: Complexes | None = None  # of the last round, if the next depends on it

    def draw(
        self, record: Round, layout: Layout, direct: FadingSource, csi_errors: Sequence[float], bits: int | None
    ) -> list[Cascade]:
        """Return the downlink's and the uplink's cascade, for the whole federation."""

        def noise(purpose: str) -> Complexes:
            """CN(0, 1) for both links, shape (2, N + K, L)."""
            elements = layout.line_of_sight.shape[1]
            to_server = complex_normal_array(record.stream(f"{purpose}, server"), direct.antennas, elements)
            to_devices = complex_normal_array(record.stream(f"{purpose}, devices"), len(record.sizes), elements)
            return np.concatenate([to_server, to_devices], axis=1)

        def cascade_of(hops: Complexes) -> Complexes:
            to_server, to_devices = hops[: direct.antennas], hops[direct.antennas :]
            product = to_server * (to_devices * np.sqrt(layout.gains)[:, None])[:, None]
            return np.asarray(product)

        correlation = direct.fading.correlation if isinstance(direct.fading, Rician) else 0.0
        scattered = self._following_the_last(record, noise("surface fading"), correlation)
        hops = layout.line_of_sight + np.sqrt(layout.scattered) * scattered
        errors = noise("surface csi error") if any(csi_errors) else np.zeros((2, 1, 1))
        cascades = []
        for link in (DOWNLINK, UPLINK):
            own = hops[DOWNLINK if direct.reciprocal else link]
            true = known = cascade_of(own)
            if csi_errors[link]:
                # Each hop is estimated apart, so that the product is E[cascade | pilots]. With this variance on each,
                # a cascade of Rayleigh hops is known as well as the direct link.
                variance = np.array(math.sqrt(1 + csi_errors[link]) - 1)
                pilots = own + np.sqrt(variance) * errors[link]
                known = cascade_of(gaussian_estimates(pilots, variance, layout.line_of_sight, layout.scattered))
            cascades.append(Cascade(true, known, bits))
        return cascades

    def _following_the_last(self, record: Round, fresh: Complexes, correlation: float) -> Complexes:
        if correlation and record.number > 1:
            if self._scattered is None:
                raise InputError("Correlated fading must be drawn round by round, starting from round 1.")
            fresh = correlation * self._scattered + math.sqrt(1 - correlation**2) * fresh
        self._scattered = fresh if correlation else None
        return fresh

    def state_dict(self) -> dict[str, Any]:
        return {} if self._scattered is None else {"surface": torch.tensor(self._scattered)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._scattered = state["surface"].numpy(force=True) if "surface" in state else None
