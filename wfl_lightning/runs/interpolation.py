"""${…} in a stored config. Each stays as it was written, and the key `resolved` lists what each came to in the run."""

import re
from collections.abc import Callable
from typing import Any

from wfl_lightning.support.settings import key_below, map_texts, texts_in

RESOLVED = "resolved"
_REFERENCE = re.compile(r"(?<!\\)\$\{\s*\.*([\w.\[\]]*)")


def expressions_in(config: dict[str, Any]) -> dict[str, str]:
    """The texts that hold a ${…}, by their settings' keys."""
    return {key: text for key, text in texts_in(config).items() if _REFERENCE.search(text)}


def followers(expressions: dict[str, str], is_followed: Callable[[str], bool]) -> dict[str, str]:
    """Those of the expressions that refer to certain settings, directly or through each other."""
    found: dict[str, str] = {}
    while more := {
        key: text
        for key, text in expressions.items()
        if key not in found and any(name in found or is_followed(name) for name in _references(text))
    }:
        found |= more
    return found


def _references(text: str) -> list[str]:
    return [re.sub(r"\.init_args\b|\]", "", name).replace("[", ".") for name in _REFERENCE.findall(text)]


def with_expressions(config: dict[str, Any], expressions: dict[str, str]) -> dict[str, Any]:
    """Put the expressions back into a config in which they have been resolved."""
    resolved = {}

    def put_back(value: Any, key: str) -> Any:
        if isinstance(value, dict):  # a class is stored by its path, however it was chosen
            inner = {name: put_back(value[name], key_below(key, name)) for name in value if name != "class_path"}
            return value | inner
        if key in expressions:
            resolved[key] = value
            return expressions[key]
        if isinstance(value, list):
            return [put_back(entry, f"{key}.{number}") for number, entry in enumerate(value)]
        return value

    stored = put_back(config, "")
    return stored | {RESOLVED: resolved} if resolved else stored


def as_written(config: dict[str, Any]) -> dict[str, Any]:
    """A stored config as a layer of a new command, in which its expressions are resolved afresh."""
    return {key: value for key, value in config.items() if key != RESOLVED}


def as_used(config: dict[str, Any], but: Callable[[str], bool] = lambda key: False) -> dict[str, Any]:
    """A stored config with the values that its run used. Expressions that follow the settings in `but` stay."""
    written, resolved = as_written(config), config.get(RESOLVED)
    if not isinstance(resolved, dict):
        return written
    expressions = expressions_in(written)
    wanted = expressions.keys() - followers(expressions, but).keys()
    return dict(map_texts(written, lambda key, text: resolved.get(key, text) if key in wanted else text))
