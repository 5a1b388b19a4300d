"""${…} in a stored config. Each stays as it was written, and the key `resolved` lists what each came to in the run."""

import os
import re
from collections.abc import Callable
from typing import Any

from wfl_lightning.support.settings import key_below, map_texts, texts_in

RESOLVED = "resolved"
_REFERENCE = re.compile(r"(?<!\\)\$\{\s*\.*([\w.\[\]]*)")
_VARIABLE = re.compile(r"(?<!\\)\$\{\s*oc\.env\s*:\s*(\w+)\s*\}")  # with no default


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
    """A stored config as a layer of a new command, in which its expressions are resolved afresh.

    One that needs a variable which is no longer set, and follows no setting, keeps the value that it had.
    """
    return _with_values(config, _lacks_its_variable)


def _lacks_its_variable(key: str, text: str) -> bool:
    is_unset = any(name not in os.environ for name in _VARIABLE.findall(text))
    return is_unset and set(_references(text)) <= {"oc.env", "oc.decode"}


def as_used(config: dict[str, Any], but: Callable[[str], bool] = lambda key: False) -> dict[str, Any]:
    """A stored config with the values that its run used. Expressions that follow the settings in `but` stay."""
    expressions = expressions_in(config)
    wanted = expressions.keys() - followers(expressions, but).keys()
    return _with_values(config, lambda key, text: key in wanted)


def _with_values(config: dict[str, Any], is_wanted: Callable[[str, str], bool]) -> dict[str, Any]:
    """Leave out `resolved`, and put what it lists in place of the wanted expressions."""
    written, resolved = {key: value for key, value in config.items() if key != RESOLVED}, config.get(RESOLVED)
    if not isinstance(resolved, dict):
        return written
    return dict(map_texts(written, lambda key, text: resolved.get(key, text) if is_wanted(key, text) else text))
