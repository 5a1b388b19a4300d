"""Comparing settings with units, so that runs that spell one quantity differently count as the same."""

import math
from typing import Any

from wfl_lightning.support.errors import InputError
from wfl_lightning.support.quantities import DENSITY, POWER, read_quantity, split, unit_of
from wfl_lightning.support.settings import parse_yaml
from wfl_lightning.support.stage_settings import STAGE_SETTINGS

_NOISE_LEVELS = ("channel.downlink_noise_std", "channel.uplink_noise_std")
KINDS = {key: declared.kind for key, declared in STAGE_SETTINGS.items() if declared.kind}
# Conversions round in the last of a float's 16 digits.
_DIGITS = 12


def comparable(settings: dict[str, Any]) -> dict[str, Any]:
    """Return flat settings in which equal quantities are equal values. They are for comparing, not for running.

    Example:
        >>> comparable({"power.budget": ["20 dBm", "100mW"], "channel.uplink_noise_std": "10 mW", "name": "5 m"})
        {'power.budget': [0.1, 0.1], 'channel.uplink_noise_std': 0.1, 'name': '5 m'}
    """
    return {key: plain_value(key, value) for key, value in settings.items()}


def plain_value(key: str, value: Any) -> Any:
    """Return the plain number that would mean the same for this setting, or else the value as it is."""
    if key not in KINDS:
        return value
    if isinstance(value, list):
        return [plain_value(key, entry) for entry in value]
    try:
        if isinstance(value, str) and value.lstrip().startswith("["):  # a list, as a flag has it
            entries = parse_yaml(value, key)
            return plain_value(key, entries) if isinstance(entries, list) else value
        if key in _NOISE_LEVELS and unit_of(value, DENSITY) is not None:  # no plain number stands for a density
            per_hertz = read_quantity(key, value, DENSITY, above=True)
            return f"{_rounded(10 * math.log10(per_hertz) + 30):.{_DIGITS}g} dBm/Hz"
        amount = read_quantity(key, value, KINDS[key], -math.inf)
    except InputError:  # null, an interpolation, or a mistake that the setting's class will name
        return value
    if key in _NOISE_LEVELS and unit_of(value, POWER) is not None:
        return _rounded(math.sqrt(amount)) if amount >= 0 else value
    return _rounded(amount)


def spell_alike(runs: list[dict[str, Any]]) -> None:
    """Give equal quantities one spelling in these runs' flat settings: in dBm if each amount has one, or else plain.

    Example:
        >>> runs = [{"power.budget": "0.1 W"}, {"power.budget": "20dBm"}, {"cost.bandwidth": "1 kHz"}]
        >>> spell_alike(runs)
        >>> runs
        [{'power.budget': '20 dBm'}, {'power.budget': '20 dBm'}, {'cost.bandwidth': 1000.0}]
    """
    for key in KINDS:
        having = [settings for settings in runs if key in settings]
        if all(settings[key] is None or isinstance(settings[key], int | float) for settings in having):
            continue
        entries = [entry for settings in having for entry in _entries(settings[key])]
        in_dbm = {plain_value(key, entry): text for entry in entries if (text := _if_in_dbm(entry))}
        if any(plain_value(key, entry) not in in_dbm for entry in entries if entry is not None):
            in_dbm = {}  # one unit for all, so that they fit on an axis
        for settings in having:
            settings[key] = _respelt(plain_value(key, settings[key]), in_dbm)


def _entries(value: Any) -> list[Any]:
    return [entry for inner in value for entry in _entries(inner)] if isinstance(value, list) else [value]


def _if_in_dbm(value: Any) -> str | None:
    parts = split(value) if isinstance(value, str) else None
    return f"{float(parts[0]) + 0.0:.{_DIGITS}g} dBm" if parts and parts[1].lower() == "dbm" else None


def _respelt(value: Any, spellings: dict[Any, str]) -> Any:
    return [_respelt(entry, spellings) for entry in value] if isinstance(value, list) else spellings.get(value, value)


def _rounded(number: float) -> float:
    return float(f"{number:.{_DIGITS}g}") + 0.0  # adding zero turns -0.0 into 0.0
