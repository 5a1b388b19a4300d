"""Quantities as people write them, such as '23 dBm', '−174 dBm/Hz' and 'uniform(0.5 GHz, 2 GHz) each round'.

A table is enough for these few units. A library of units would build its registry at every start.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wfl_lightning.support.errors import InputError, check_number

_WRITTEN = re.compile(r"([a-z]+)\s*\((.*)\)\s*(each\s+round)?", re.IGNORECASE)
_PARAMETERS = {"uniform": ("low", "high"), "lognormal": ("median", "sigma"), "exponential": ("mean",)}


class Unit(NamedTuple):
    """x of it are x × 10^`exponent` of the base unit; or 10^(x/10) × 10^`exponent`, if it is in decibels."""

    exponent: int = 0
    in_decibels: bool = False


class Kind(NamedTuple):
    """What a setting measures, and the units that it may be written in. A plain number is in the base unit."""

    description: str
    units: dict[str, Unit]
    symbol: str = ""
    """That of the base unit."""


def _with_prefixes(symbol: str, **exponents: int) -> dict[str, Unit]:
    return {symbol: Unit()} | {prefix + symbol: Unit(exponent) for prefix, exponent in exponents.items()}


_WATTS = _with_prefixes("W", k=3, m=-3, u=-6, n=-9, p=-12, f=-15) | {"dBm": Unit(-3, True), "dBW": Unit(0, True)}

POWER = Kind("a power such as '23 dBm' or '200 mW'", _WATTS, "W")
DENSITY = Kind("a density such as '-174 dBm/Hz'", {f"{symbol}/Hz": unit for symbol, unit in _WATTS.items()})
FREQUENCY = Kind("a frequency such as '1 MHz'", _with_prefixes("Hz", k=3, M=6, G=9, T=12), "Hz")
DISTANCE = Kind("a distance such as '500 m'", _with_prefixes("m", k=3, c=-2, m=-3), "m")
DURATION = Kind("a time such as '100 ns'", _with_prefixes("s", m=-3, u=-6, n=-9), "s")
ENERGY = Kind("an energy such as '5 mJ'", _with_prefixes("J", k=3, m=-3, u=-6, n=-9), "J")
RATIO = Kind("a ratio such as '-10 dB'", {"dB": Unit(0, True)})
DECIBELS = Kind("decibels such as '10 dB'", {"dB": Unit()}, "dB")
SPECTRAL_EFFICIENCY = Kind(
    "a rate such as '2 bit/s/Hz'", dict.fromkeys(("bit/s/Hz", "bits/s/Hz", "bps/Hz"), Unit()), "bit/s/Hz"
)
NUMBER = Kind("a power of ten such as '10⁻²⁸'", {})
_NOISE_STD = Kind("a noise power such as '-90 dBm' or '-174 dBm/Hz'", {})
MAX_DECIBELS = 300

_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)\s*([A-Za-z/ ]*)", re.ASCII)
# Minus signs and dashes, both letters for micro, and the spaces that typesetters put before a unit.
_TYPESET = str.maketrans("\u2212\u2013\u2011\u00b5\u03bc\u00a0\u2009\u202f", "---uu   ")
_POWER_OF_TEN = re.compile(r"(?:(\d+\.?\d*) *× *)?(?<![\d.])10([⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+)")
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
# Letter case is forgiven, except where it would turn milli into mega.
_MISLEADING = ("mHz", "MW", "MW/Hz", "MJ", "Mm", "Ms", "M", "PW", "PW/Hz")


def split(text: str) -> tuple[Decimal, str] | None:
    """Return the number and the unit's symbol, which is empty for a plain number; or None if this is no quantity.

    Example:
        >>> split("−174dBm / Hz")
        (Decimal('-174'), 'dBm/Hz')
    """
    plain = _POWER_OF_TEN.sub(_with_exponent, text.translate(_TYPESET).strip())
    match = _QUANTITY.fullmatch(plain)
    return None if match is None else (Decimal(match[1]), match[2].replace(" ", ""))


def _with_exponent(power_of_ten: re.Match[str]) -> str:
    """2×10⁻³ as 2e-3."""
    return f"{power_of_ten[1] or 1}e{power_of_ten[2].translate(_SUPERSCRIPTS)}"


def unit_of(value: object, kind: Kind) -> Unit | None:
    """Return the unit of this kind that `value` is written in, if it is."""
    parts = split(value) if isinstance(value, str) else None
    if parts is None or parts[1] in _MISLEADING:
        return None
    return next((unit for symbol, unit in kind.units.items() if symbol.lower() == parts[1].lower()), None)


def read_quantity(
    name: str, value: object, kind: Kind, low: float = 0.0, high: float = math.inf, *, above: bool = False
) -> float:
    """Return a setting in its base unit, if it is in [low, high], or in (low, high] with `above`.

    Example:
        >>> read_quantity("cost.bandwidth", "1.4 MHz", FREQUENCY), read_quantity("power.budget", "20 dBm", POWER)
        (1400000.0, 0.1)
    """
    if not isinstance(value, str):
        return check_number(name, value, low, high, above=above)
    parts, unit = split(value), unit_of(value, kind)
    if parts is None or (parts[1] and unit is None):
        raise InputError(f"{name} is {value!r}, but must be a number or {kind.description}.")
    number, unit = parts[0], unit or Unit()
    if unit.in_decibels:
        decibels = check_number(f"{name} in {parts[1]}", float(number), -MAX_DECIBELS, MAX_DECIBELS)
        amount = 10 ** ((decibels + 10 * unit.exponent) / 10)
    else:
        amount = float(number.scaleb(unit.exponent))  # in decimal, so that 200 mW is exactly 0.2
    return check_number(f"{name} ({value.strip()})", amount, low, high, above=above)


def read_position(whose: str, place: list[float | str]) -> NDArray[np.float64]:
    """Return (x, y, z) in metres. Coordinates that are left out are 0."""
    if isinstance(place, str) or not hasattr(place, "__len__") or len(place) > 3:
        raise InputError(f"The position of {whose} is {place!r}, but must be [x, y] or [x, y, z].")
    written = place.tolist() if hasattr(place, "tolist") else place  # a row of an array or a tensor
    metres = [read_quantity(f"A coordinate of {whose}", each, DISTANCE, -math.inf) for each in written]
    return np.append(metres, np.zeros(3 - len(metres)))


def noise_level(name: str, level: float | str) -> tuple[float, bool]:
    """Read a standard deviation, a noise power or a density. Return the variance, and whether that is per hertz.

    Example:
        >>> noise_level("noise", 0.5), noise_level("noise", "1 mW/Hz")
        ((0.25, False), (0.001, True))
    """
    if unit_of(level, DENSITY) is not None:
        return read_quantity(name, level, DENSITY), True
    if unit_of(level, POWER) is not None:
        return read_quantity(name, level, POWER), False
    return read_quantity(name, level, _NOISE_STD, high=1e100) ** 2, False


@dataclass(frozen=True)
class Distribution:
    """One of the distributions that a config can name. It has the method `rvs`, as SciPy's have."""

    name: str
    parameters: tuple[float, ...]
    each_round: bool = False

    def rvs(self, size: int, random_state: np.random.Generator) -> NDArray[np.float64]:
        first, last = self.parameters[0], self.parameters[-1]
        if self.name == "uniform":
            return random_state.uniform(first, last, size)
        if self.name == "lognormal":
            return first * random_state.lognormal(0, last, size)
        return random_state.exponential(first, size)


def read_distribution(key: str, value: Any, read_amount: Callable[[str, Any], float]) -> Any:
    """Return the distribution that `value` is or names, or None if it is something else.

    Example:
        >>> read_distribution("cycles", "Uniform(1, 2e3) each round", lambda key, text: float(text))
        Distribution(name='uniform', parameters=(1.0, 2000.0), each_round=True)
    """
    if hasattr(value, "rvs"):
        return value
    if not isinstance(value, str) or "(" not in value:
        return None
    written = _WRITTEN.fullmatch(value.strip())
    name, texts = (written[1].lower(), written[2].split(",")) if written else ("", [])
    if written is None or len(texts) != len(_PARAMETERS.get(name, ())):
        forms = ", ".join(f"{known}({', '.join(names)})" for known, names in _PARAMETERS.items())
        raise InputError(f"{key} is {value!r}, but a distribution is one of {forms}, perhaps followed by 'each round'.")
    parameters = tuple(
        read_quantity(f"The sigma of {key}", text, NUMBER, high=10) if parameter == "sigma" else read_amount(key, text)
        for parameter, text in zip(_PARAMETERS[name], texts, strict=True)
    )
    if name == "uniform" and parameters[0] > parameters[1]:
        raise InputError(f"{key} is {value!r}, whose low end is above its high end.")
    return Distribution(name, parameters, bool(written[3]))
