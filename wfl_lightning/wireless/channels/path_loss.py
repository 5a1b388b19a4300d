"""Large-scale gain from where the devices stand."""

import math
from typing import NamedTuple

import numpy as np

from wfl_lightning.support.errors import InputError, check_number, warn
from wfl_lightning.support.quantities import read_position
from wfl_lightning.support.stage_settings import read_setting
from wfl_lightning.wireless.arrays import Floats

_MIN_DISTANCE, _MAX_DISTANCE = 10.0, 100.0
_SETTING = "channel.path_loss"


class Placement(NamedTuple):
    """Where K devices stand, in metres: (x, y, z), shape (K, 3), and the distance from the server, shape (K,)."""

    positions: Floats
    distances: Floats


class PathLoss:
    """Gives each device a mean gain by its distance, fixed for a run and the same on both links.

    The loss in dB is `loss_at_1m_db` + 10 `exponent` log₁₀(distance), plus normal shadowing. A length is a number of
    metres, or text such as '0.5 km'.

    Args:
        positions: Each device's (x, y) or (x, y, z). Default: uniform over a ring around the server, at height 0.
        min_distance: The ring's inner radius.
        max_distance: The ring's outer radius.
        exponent: The loss grows by 10 × exponent dB for each tenfold distance.
        loss_at_1m_db: The loss at one metre.
        shadowing_db: The standard deviation of the shadowing.
        server: The server's (x, y) or (x, y, z). Default: the origin.

    Example:
        >>> gains = PathLoss(positions=[[10, 0], [0, "0.1 km"]]).gains(2, np.random.default_rng(0))
        >>> (10 * np.log10(gains)).round().tolist()
        [-70.0, -100.0]
    """

    server_position: Floats = np.zeros(3)

    def __init__(
        self,
        positions: list[list[float | str]] | None = None,
        min_distance: float | str = _MIN_DISTANCE,
        max_distance: float | str = _MAX_DISTANCE,
        exponent: float = 3.0,
        loss_at_1m_db: float | str = 40.0,
        shadowing_db: float | str = 0.0,
        server: list[float | str] | None = None,
    ) -> None:
        self.min_distance: float = read_setting(f"{_SETTING}.min_distance", min_distance)
        self.max_distance: float = read_setting(f"{_SETTING}.max_distance", max_distance)
        check_number(f"{_SETTING}.max_distance", self.max_distance, low=self.min_distance)
        self.exponent: float = read_setting(f"{_SETTING}.exponent", exponent)
        self.loss_at_1m_db: float = read_setting(f"{_SETTING}.loss_at_1m_db", loss_at_1m_db)
        self.shadowing_db: float = read_setting(f"{_SETTING}.shadowing_db", shadowing_db)
        if server is not None:
            self.server_position = read_setting(f"{_SETTING}.server", server)
        self.distances: Floats | None = None
        if positions is not None:
            self._positions, self.distances = _read_positions(positions, self.server_position)
            if (self.min_distance, self.max_distance) != (_MIN_DISTANCE, _MAX_DISTANCE):
                warn("channel.path_loss.positions places the devices, so min_distance and max_distance change nothing.")

    def gains(self, devices: int, rng: np.random.Generator) -> Floats:
        """Return each device's mean power gain, shape (K,)."""
        placing, shadowing = rng.spawn(2)
        loss_db = self.loss_at_1m_db + 10 * self.exponent * np.log10(self._distances(devices, placing))
        return 10 ** (-(loss_db + self.shadowing_db * shadowing.standard_normal(devices)) / 10)

    @property
    def places_its_devices(self) -> bool:
        """Whether `placement` belongs to `gains`. A subclass that replaces `gains` must replace both for that."""
        return type(self).gains is PathLoss.gains or type(self).placement is not PathLoss.placement

    def placement(self, devices: int, rng: np.random.Generator) -> Placement:
        """Return where the devices stand when `gains` is given an equal generator.

        On the ring the directions are uniform. No gain depends on them.

        Example:
            >>> PathLoss(min_distance="1 km", max_distance=1000).placement(2, np.random.default_rng(0)).distances
            array([1000., 1000.])
        """
        placing, _, turning = rng.spawn(3)
        if self.distances is not None:
            return Placement(self._positions, self._distances(devices, placing))
        radii, angles = self._radii(devices, placing), turning.uniform(0, 2 * np.pi, devices)
        x, y, height = self.server_position
        positions = np.column_stack([x + radii * np.cos(angles), y + radii * np.sin(angles), np.zeros(devices)])
        return Placement(positions, np.hypot(radii, height))

    def _radii(self, devices: int, rng: np.random.Generator) -> Floats:
        return np.sqrt(rng.uniform(self.min_distance**2, self.max_distance**2, devices))

    def _distances(self, devices: int, rng: np.random.Generator) -> Floats:
        if self.distances is None:
            return np.hypot(self._radii(devices, rng), self.server_position[2])
        if len(self.distances) != devices:
            raise InputError(f"channel.path_loss.positions has {len(self.distances)} entries for {devices} devices.")
        return self.distances


def _read_positions(given: list[list[float | str]], server: Floats) -> Placement:
    positions, distances = np.zeros((len(given), 3)), np.zeros(len(given))
    for device, place in enumerate(given):
        whose = f"device {device} in {_SETTING}.positions"
        positions[device] = read_position(whose, place)
        distance = math.hypot(*(positions[device] - server))
        distances[device] = check_number(f"The distance of {whose}", distance, above=True)
    return Placement(positions, distances)
