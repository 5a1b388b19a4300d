"""A reconfigurable surface, and the two hops of the paths that it reflects."""

from typing import NamedTuple

import numpy as np

from wfl_lightning.support.errors import InputError
from wfl_lightning.support.stage_settings import read_setting
from wfl_lightning.wireless.arrays import Complexes, Floats

_SETTING = "channel.surface"
_EXPONENT, _LOSS_AT_1M_DB = 2.2, 30.0


class Layout(NamedTuple):
    """What stays the same throughout a run. A row is a hop: to each of N antennas, and then to each of K devices.

    Attributes:
        gains: The mean gain of each device's path through one element, shape (K,).
        line_of_sight: The mean of each hop's fading, shape (N + K, L).
        scattered: The variance of that fading, shape (N + K, 1). With the line of sight, a hop has unit power.
    """

    gains: Floats
    line_of_sight: Complexes
    scattered: Floats


class Surface:
    """A reconfigurable surface, which makes device k's channel h_k + G diag(r_k) θ, with |θ_l| = 1.

    G, shape (N, L), is the hop between the surface and the server, and r_k, shape (L,), that to device k. A hop's loss
    in dB is its loss at 1 m plus 10 × its exponent × log₁₀(distance). With no position, the hops have no loss.

    Args:
        elements: Their number, L. With 0, the run is that with no surface.
        position: Its (x, y) or (x, y, z), in metres. It is needed with channel.path_loss, which places the others.
        bits: Each phase is a multiple of 2π/2^bits. Default: any phase.
        gain_db: Added to the gain of each reflected path.
        server_exponent: Of the hop to the server.
        server_loss_at_1m_db: Of that hop.
        server_k_factor: The Rician factor of that hop. With 0, it has Rayleigh fading.
        device_exponent: Of the hops to the devices.
        device_loss_at_1m_db: Of those hops.
        device_k_factor: The Rician factor of those hops.

    Example:
        >>> surface = Surface(16, position=[0, 10], server_exponent=2, device_exponent=3)
        >>> layout = surface.layout(np.zeros(3), np.array([[100, 10, 0]]), antennas=1, rng=np.random.default_rng(0))
        >>> (10 * np.log10(layout.gains)).round().tolist()  # 50 dB on one hop, and 90 dB on the other
        [-140.0]
    """

    def __init__(
        self,
        elements: int = 32,
        position: list[float | str] | None = None,
        *,
        bits: int | None = None,
        gain_db: float | str = 0.0,
        server_exponent: float = _EXPONENT,
        server_loss_at_1m_db: float | str = _LOSS_AT_1M_DB,
        server_k_factor: float | str = 0.0,
        device_exponent: float = _EXPONENT,
        device_loss_at_1m_db: float | str = _LOSS_AT_1M_DB,
        device_k_factor: float | str = 0.0,
    ) -> None:
        self.elements: int = read_setting(f"{_SETTING}.elements", elements)
        self.position: Floats | None = read_setting(f"{_SETTING}.position", position)
        self.bits: int | None = read_setting(f"{_SETTING}.bits", bits)
        self.gain_db: float = read_setting(f"{_SETTING}.gain_db", gain_db)
        self.server_exponent: float = read_setting(f"{_SETTING}.server_exponent", server_exponent)
        self.server_loss_at_1m_db: float = read_setting(f"{_SETTING}.server_loss_at_1m_db", server_loss_at_1m_db)
        self.server_k_factor: float = read_setting(f"{_SETTING}.server_k_factor", server_k_factor)
        self.device_exponent: float = read_setting(f"{_SETTING}.device_exponent", device_exponent)
        self.device_loss_at_1m_db: float = read_setting(f"{_SETTING}.device_loss_at_1m_db", device_loss_at_1m_db)
        self.device_k_factor: float = read_setting(f"{_SETTING}.device_k_factor", device_k_factor)
        exponents = {self.server_exponent, self.device_exponent}
        losses = {self.server_loss_at_1m_db, self.device_loss_at_1m_db}
        if position is None and (exponents != {_EXPONENT} or losses != {_LOSS_AT_1M_DB}):
            raise InputError(f"The hops' path loss needs {_SETTING}.position. With no places, set {_SETTING}.gain_db.")

    def layout(self, server: Floats, devices: Floats, antennas: int, rng: np.random.Generator) -> Layout:
        """Return the layout for a server at (x, y, z) and devices at places of shape (K, 3).

        The elements and the antennas lie along the y axis, half a wavelength apart. A surface with no position ignores
        the places, and draws its angles.
        """
        turns, angles = rng.uniform(-np.pi, np.pi, (1 + len(devices), 2)).T  # for the server, and then each device
        sines, loss_db = np.sin(angles), np.zeros(len(devices))
        if self.position is not None:
            offsets = np.vstack([server, devices]) - self.position
            distances = np.linalg.norm(offsets, axis=1)
            if not distances.all():
                neighbour = f"device {distances.argmin() - 1}" if distances[0] else "the server"
                raise InputError(f"{_SETTING}.position is the place of {neighbour}. A hop must have some length.")
            sines = offsets[:, 1] / distances
            to_server_db = self.server_loss_at_1m_db + 10 * self.server_exponent * np.log10(distances[0])
            loss_db = to_server_db + self.device_loss_at_1m_db + 10 * self.device_exponent * np.log10(distances[1:])
        by_element = np.exp(1j * (turns[:, None] + np.pi * np.outer(sines, np.arange(self.elements))))
        by_antenna = np.exp(-1j * np.pi * sines[0] * np.arange(antennas))
        directions = np.vstack([np.outer(by_antenna, by_element[0]), by_element[1:]])
        k_factors = np.repeat([self.server_k_factor, self.device_k_factor], [antennas, len(devices)])[:, None]
        scattered = 1 / (k_factors + 1)
        return Layout(10 ** ((self.gain_db - loss_db) / 10), np.sqrt(1 - scattered) * directions, scattered)
