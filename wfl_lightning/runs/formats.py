"""The version of what a run stores, and bringing a config of an earlier format up to it."""

from typing import Any

from wfl_lightning.support.errors import InputError
from wfl_lightning.support.rules import OLDEST_RULES

FORMAT_VERSION = 4

# For each earlier format, the settings that it lacks and that keep its runs what they were.
_IMPLIED_SETTINGS: dict[int, dict[str, dict[str, Any]]] = {
    1: {"model": {"engine": "torch", "rules": OLDEST_RULES}, "data": {"share_remainder": False}},
    2: {"model": {"rules": OLDEST_RULES}},
}


def check_version(what: object, version: object) -> None:
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{what} has format version {version}, but this release reads up to {FORMAT_VERSION}. "
            "Upgrade wfl-lightning."
        )


def upgrade_config(source: object, config: dict[str, Any]) -> dict[str, Any]:
    """Return a config without its version, and with whatever keeps an earlier format's run what it was."""
    config = dict(config)
    version = config.pop("format_version", FORMAT_VERSION)  # people write none
    check_version(source, version)
    for group, settings in _IMPLIED_SETTINGS.get(version, {}).items():
        if isinstance(own := config.get(group, {}), dict):
            config[group] = own | {key: value for key, value in settings.items() if key not in own}
    return config
