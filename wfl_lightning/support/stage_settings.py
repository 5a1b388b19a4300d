"""The settings of our stages, fading sources and path loss, by config key: each one's check, unit and words.

The classes check their arguments here, sweeps compare quantities by it, and reports take their words from it. It
stands apart from the classes because sweeps and reports start without torch. Defaults are in the constructors.
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wfl_lightning.support.errors import InputError, check_choice, check_count, check_number
from wfl_lightning.support.files import user_path
from wfl_lightning.support.quantities import (
    DECIBELS,
    DISTANCE,
    DURATION,
    ENERGY,
    FREQUENCY,
    MAX_DECIBELS,
    NUMBER,
    POWER,
    RATIO,
    SPECTRAL_EFFICIENCY,
    Kind,
    noise_level,
    read_distribution,
    read_position,
    read_quantity,
)


@dataclass(frozen=True)
class Declared:
    """A setting that takes any value. Its subclasses check theirs.

    Attributes:
        kind: What it measures, if it may be written with a unit.
        words: What a report calls it, where the last word of its key would not do.
        optional: Whether it may be None.
        per_device: Whether it may be a list with a value for each device. It is then kept as an array.
        fixed: Whether it must stay the same throughout a fit.
        saved_if_set: Whether a stored config leaves it out while it is None or False, so that older ones read the same.
    """

    _: KW_ONLY
    kind: Kind | None = None
    words: str = ""
    optional: bool = False
    per_device: bool = False
    fixed: bool = False
    saved_if_set: bool = False

    @property
    def unit(self) -> str:
        """The unit of a plain number, such as "W"."""
        return self.kind.symbol if self.kind else ""

    def read(self, key: str, value: Any) -> Any:
        """Return the value as its class keeps it, or raise an InputError that names `key`."""
        if value is None and self.optional:
            return None
        if not self.per_device:
            return self._checked(key, value)
        entries = np.array(value, dtype=object)
        return np.array([self._checked(key, entry) for entry in entries.flat]).reshape(entries.shape)

    def _checked(self, key: str, value: Any) -> Any:
        return value


@dataclass(frozen=True)
class Number(Declared):
    """A finite number in [low, high], or in (low, high] with `above`."""

    low: float = 0.0
    high: float = math.inf
    above: bool = False

    def _checked(self, key: str, value: Any) -> float:
        if self.kind is None:
            return check_number(key, value, self.low, self.high, above=self.above)
        return read_quantity(key, value, self.kind, self.low, self.high, above=self.above)


@dataclass(frozen=True)
class Drawn(Number):
    """A number, a list with one for each device, or a distribution to draw them from."""

    def read(self, key: str, value: Any) -> Any:
        if isinstance(value, list | tuple | np.ndarray) and np.ndim(np.array(value, dtype=object)):
            return np.array([self._checked(key, entry) for entry in value])
        return read_distribution(key, value, self._checked) or self._checked(key, value)

    def _checked(self, key: str, value: Any) -> float:
        return read_quantity(key, value, self.kind or NUMBER, self.low, self.high, above=self.above)


@dataclass(frozen=True)
class Count(Declared):
    """A whole number in [low, high]."""

    low: int = 1
    high: float = math.inf

    def _checked(self, key: str, value: Any) -> int:
        count = check_count(key, value, self.low)
        if count > self.high:
            raise InputError(f"{key} is {count:,}, but can be at most {self.high:,}.")
        return count


@dataclass(frozen=True)
class Choice(Declared):
    """One of some words, in any letter case."""

    options: tuple[str, ...]

    def _checked(self, key: str, value: Any) -> str:
        return check_choice(key, value, self.options)


@dataclass(frozen=True)
class Switch(Declared):
    """True or False. Text such as 'no' would count as true."""

    def _checked(self, key: str, value: Any) -> bool:
        if isinstance(value, str):
            raise InputError(f"{key} is the text {value!r}, but must be True or False.")
        return bool(value)


@dataclass(frozen=True)
class Checked(Declared):
    """Whatever a function of the key and the value accepts."""

    by: Callable[[str, Any], Any]

    def _checked(self, key: str, value: Any) -> Any:
        return self.by(key, value)


def _noise_as_written(key: str, level: float | str) -> float | str:
    noise_level(key, level)  # no plain number stands for a density
    return level


def _trace_file(key: str, given: str | Path) -> Path:
    path = user_path(given)
    if path.suffix.lower() not in (".csv", ".npz", ".npy", ".mat"):
        raise InputError(f"{key} is '{given}', but must end in .csv, .npz, .npy or .mat.")
    return path


def _steps_of_each_device(key: str, steps: Any) -> Any:
    if callable(steps):
        return steps
    if np.ndim(steps) != 1:
        raise InputError(f"{key} must list a number for each device. For all, set model.local.steps.")
    return [check_count(key, count, low=0) for count in steps]


def _count_or_devices(key: str, given: Any) -> int | list[int]:
    if not isinstance(given, list | tuple):
        return check_count(key, given, low=0)
    devices = [check_count(f"An entry of {key}", device, low=0) for device in given]
    if len(set(devices)) < len(devices):
        raise InputError(f"{key} is {given}, which lists a device twice.")
    return devices


def _cells(key: str, given: Any) -> list[list[int]]:
    if isinstance(given, str) or not np.iterable(given) or not all(np.iterable(cell) for cell in given):
        raise InputError(f"{key} is {given!r}, but must list each cell's devices, as in [[0, 1], [2, 3]].")
    return [[check_count(f"A device in {key}", device, low=0) for device in cell] for cell in given]


def _places_of_servers(key: str, given: Any) -> list[list[float]]:
    if isinstance(given, str) or not np.iterable(given):
        raise InputError(f"{key} is {given!r}, but must list each server's, as in [[0, 0], [200, 0]].")
    return [read_position(f"cell {cell} in {key}", place).tolist() for cell, place in enumerate(given)]


def _graph(key: str, given: Any) -> Any:
    return check_choice(key, given, ("ring", "grid", "complete", "radius")) if isinstance(given, str) else given


def _class_names(key: str, names: Any) -> list[str]:
    if isinstance(names, str) or not all(isinstance(name, str) for name in names or ()):
        raise InputError(f"{key} is {names!r}, but must be a list of class names.")
    return [name.rpartition(".")[2] for name in names or ()]


_NOISE_LEVEL = Checked(_noise_as_written, kind=POWER, optional=True)
_SNR = Number(-MAX_DECIBELS, MAX_DECIBELS, kind=DECIBELS, optional=True)
_CHANCE = Number(high=1, per_device=True)

STAGE_SETTINGS: dict[str, Declared] = {
    "channel.downlink_noise_std": _NOISE_LEVEL,
    "channel.uplink_noise_std": _NOISE_LEVEL,
    "channel.snr_db": _SNR,
    "channel.downlink_snr_db": _SNR,
    "channel.uplink_snr_db": _SNR,
    "channel.downlink_power": Number(above=True, kind=POWER, words="downlink power"),
    "channel.fading": Declared(),
    "channel.path_loss": Declared(),
    "channel.surface": Declared(fixed=True, saved_if_set=True),
    "channel.reciprocal": Switch(),
    "channel.downlink_csi_error": Number(kind=RATIO),
    "channel.uplink_csi_error": Number(kind=RATIO),
    "channel.noise": Choice(("full", "real")),
    "channel.export": Checked(_trace_file, optional=True, fixed=True),
    "channel.broadcast": Choice(("model", "offset", "tracked", "perfect"), fixed=True),
    "channel.antennas": Count(high=4096, fixed=True),  # beams take eigenvectors of an N × N matrix in every round
    "channel.subcarriers": Count(high=65_536, fixed=True),  # each has its own copy of the fading source
    # Of Rician, Rayleigh and SionnaTDL.
    "channel.fading.k_factor": Number(kind=RATIO, words="Rician factor"),
    "channel.fading.correlation": Number(-1, 1),
    "channel.fading.profile": Choice(tuple("ABCDE")),
    "channel.fading.delay_spread": Number(above=True, kind=DURATION, words="delay spread"),
    "channel.fading.carrier_frequency": Number(above=True, kind=FREQUENCY, words="carrier frequency"),
    # Of PathLoss. It checks each coordinate of the positions itself, so that a message can name the device.
    "channel.path_loss.positions": Declared(kind=DISTANCE),
    "channel.path_loss.min_distance": Number(above=True, kind=DISTANCE, words="least distance"),
    "channel.path_loss.max_distance": Number(kind=DISTANCE, words="cell radius"),
    "channel.path_loss.exponent": Number(),
    "channel.path_loss.loss_at_1m_db": Number(-math.inf, kind=DECIBELS),
    "channel.path_loss.shadowing_db": Number(kind=DECIBELS),
    "channel.path_loss.server": Checked(read_position, kind=DISTANCE, words="server's place", saved_if_set=True),
    # Of Surface.
    "channel.surface.elements": Count(0, words="surface elements"),
    "channel.surface.position": Checked(read_position, kind=DISTANCE, optional=True, words="surface's place"),
    "channel.surface.bits": Count(high=32, optional=True, words="phase bits"),
    "channel.surface.gain_db": Number(-MAX_DECIBELS, MAX_DECIBELS, kind=DECIBELS, words="reflection gain"),
    "channel.surface.server_exponent": Number(),
    "channel.surface.server_loss_at_1m_db": Number(-MAX_DECIBELS, MAX_DECIBELS, kind=DECIBELS),
    "channel.surface.server_k_factor": Number(kind=RATIO),
    "channel.surface.device_exponent": Number(),
    "channel.surface.device_loss_at_1m_db": Number(-MAX_DECIBELS, MAX_DECIBELS, kind=DECIBELS),
    "channel.surface.device_k_factor": Number(kind=RATIO),
    "participation.availability": _CHANCE,
    "participation.dropout": _CHANCE,
    "participation.stragglers": _CHANCE,
    "participation.steps": Checked(_steps_of_each_device, optional=True),
    "beams.solver": Choice(("search", "sdr", "sca", "dc")),
    "beams.max_error": Number(kind=RATIO),
    "attack.attackers": Checked(_count_or_devices, optional=True),
    "attack.scale": Number(high=1e30),
    "attack.std": Number(high=1e30),
    "attack.classes": Count(2, optional=True),
    "privacy.epsilon": Number(1e-6, 1e9, fixed=True, words="privacy budget ε"),
    "privacy.delta": Number(1e-100, 0.5, fixed=True, words="privacy δ"),
    "privacy.max_norm": Number(1e-20, 1e20),
    "privacy.rounds": Count(optional=True, fixed=True),
    "privacy.trusted": Checked(_class_names, fixed=True),
    "power.constraint": Choice(("individual", "sum")),
    "power.budget": Number(kind=POWER, per_device=True, words="power budget"),
    "power.min_weight": Number(high=1),
    "power.max_seconds": Number(above=True, kind=DURATION),
    "power.min_gain": Number(kind=RATIO, words="gain threshold"),
    "power.max_error": Number(kind=RATIO, words="MSE threshold"),
    "power.uplink_only": Switch(),
    "power.access": Choice(("tdma", "fdma")),
    "power.deadline": Number(above=True, optional=True),
    "power.rate": Number(above=True, kind=SPECTRAL_EFFICIENCY, optional=True, words="rate"),
    "power.margin_db": Number(high=MAX_DECIBELS, kind=DECIBELS),
    "power.waterfall": Number(kind=RATIO, optional=True, saved_if_set=True, words="waterfall threshold"),
    "power.price": Number(above=True, kind=POWER, words="price of time"),
    "power.min_power": Number(kind=POWER, words="least power"),
    "power.min_frequency": Number(kind=FREQUENCY, words="least CPU frequency"),
    "power.interference": Number(kind=POWER, per_device=True),
    "power.max_delay": Number(above=True, kind=DURATION, optional=True, words="delay limit"),
    "power.max_energy": Number(above=True, kind=ENERGY, optional=True, words="energy limit"),
    "power.tradeoff": Number(above=True, kind=NUMBER, words="V"),
    "energy.budget": Number(above=True, kind=ENERGY, per_device=True, words="energy budget"),
    "timing.wait_for": Count(optional=True, fixed=True, words="arrivals awaited"),
    "timing.period": Number(above=True, kind=DURATION, optional=True, fixed=True, words="period"),
    "timing.staleness_exponent": Number(high=10, words="staleness exponent"),
    "scheduling.count": Count(optional=True, words="devices scheduled"),
    "scheduling.unbiased": Switch(),
    "aggregation.send": Choice(("model", "update")),
    "aggregation.cutoff": Number(kind=RATIO),
    "aggregation.average_over": Choice(("heard", "all")),
    "aggregation.fraction": Number(high=1, above=True),
    "aggregation.step_factor": Number(above=True),
    "aggregation.levels": Count(high=2**64, per_device=True),
    "aggregation.bucket": Count(optional=True),
    "aggregation.groups": Count(),
    "aggregation.trim": Number(high=0.5),
    "topology.count": Count(optional=True, fixed=True, words="cells"),
    "topology.members": Checked(_cells, optional=True, fixed=True),
    "topology.cloud_every": Count(optional=True, fixed=True, words="cloud period"),
    "topology.access": Choice(("turns", "shared"), fixed=True),
    "topology.spacing": Number(above=True, kind=DISTANCE, optional=True, fixed=True, words="distance between cells"),
    "topology.positions": Checked(_places_of_servers, kind=DISTANCE, optional=True, fixed=True),
    "topology.plan_for_interference": Switch(fixed=True),
    "topology.backhaul_seconds": Number(kind=DURATION),
    "topology.backhaul_joules": Number(),
    "topology.graph": Checked(_graph, fixed=True),
    "topology.radius": Number(above=True, kind=DISTANCE, optional=True, fixed=True),
    "gap.estimate_every": Count(),
    "gap.gradient_variance": Number(optional=True, fixed=True),
    "gap.gradient_divergence": Number(optional=True, fixed=True),
    "gap.initial_loss": Number(-math.inf, optional=True, fixed=True),
    "gap.optimal_loss": Number(-math.inf, fixed=True),
    "cost.bandwidth": Number(above=True, kind=FREQUENCY, words="bandwidth"),
    "cost.cycles_per_step": Drawn(),
    "cost.cpu_frequency": Drawn(high=1e100, above=True, kind=FREQUENCY, words="CPU frequency"),
    "cost.capacitance": Drawn(kind=NUMBER),
    "cost.count_broadcast": Switch(saved_if_set=True),
}


def read_setting(key: str, value: Any) -> Any:
    """Return a setting's value as its class keeps it, or raise an InputError.

    Example:
        >>> read_setting("power.budget", ["20 dBm", 2]).tolist(), read_setting("channel.noise", "REAL")
        ([0.1, 2.0], 'real')
    """
    return STAGE_SETTINGS[key].read(key, value)


def for_each_device(key: str, values: NDArray[Any], devices: int) -> NDArray[Any]:
    """Return a new array with a setting's value for each device, from one value for all or a list of one each."""
    if values.shape not in ((), (devices,)):
        raise InputError(f"{key} lists {values.size} values for {devices} devices.")
    return values.copy() if values.ndim else values.repeat(devices)
