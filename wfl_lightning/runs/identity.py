"""What makes two runs the same run, for resuming, for a sweep's folders and for a report's rows.

Two runs are the same if their essential settings are equal, with quantities compared by amount and files by content.
"""

from collections.abc import Collection
from typing import Any

from wfl_lightning.support.errors import InputError
from wfl_lightning.support.setting_units import comparable
from wfl_lightning.support.settings import escaped, essential_settings, flat_settings, is_incidental, map_texts

Settings = dict[str, Any]
"""By their flags' dotted names."""

_IN_EVERY_RUN = ("rounds", "model", "data", "trainer", "channel", "power", "aggregation", "gap", "cost")
# Sharing the remainder adds less than one sample to each device. A report compares the rules only where they matter.
_POOLED = ("seed", "channel.export", "data.share_remainder", "model.rules")


def settings_of(config: dict[str, Any]) -> Settings:
    """The settings of a stored config, with the values that the run used."""
    return flat_settings(escaped(config, undo=True))


def settings_for_any_seed(config: dict[str, Any]) -> Settings:
    """The same, but a setting that follows ${seed} stays as it was written."""
    return settings_of(config)


def is_optional(key: str) -> bool:
    """True in a group such as privacy, which a config has only when it is on."""
    return key.partition(".")[0] not in _IN_EVERY_RUN


def material(settings: Settings) -> Settings:
    """The essential settings, without the seed and the others in which the runs of one experiment may differ."""
    return {key: value for key, value in essential_settings(settings).items() if key not in _POOLED}


def experiment(settings: Settings) -> Settings:
    """Equal for runs that differ only in their seed. A null in an optional group shows that the group is on."""
    return {key: value for key, value in material(settings).items() if is_optional(key) or value is not None}


def check_same_run(where: object, saved: dict[str, Any], config: dict[str, Any], movable: Collection[str] = ()) -> None:
    """Refuse to continue a run with another config. The `movable` settings name files that are known by content."""

    def without_paths(key: str, text: str) -> str:
        return "a file" if key in movable else text

    before, now = (map_texts(comparable(settings_of(side)), without_paths) for side in (saved, config))
    keys = [key for key in before | now if key != "rounds" and not is_incidental(key)]
    if changes := [
        f"{key} was {before.get(key)}, now {now.get(key)}" for key in keys if before.get(key) != now.get(key)
    ]:
        raise InputError(f"Cannot resume {where} with other settings: {'; '.join(changes)}.")
