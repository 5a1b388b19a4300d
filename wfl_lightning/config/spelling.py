"""Forgiving letter case, and turning the parser's complaints into one line with the nearest match."""

import inspect
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from torch import nn
from torch.utils.data import Dataset

from wfl_lightning.config.classes import full_path, imported, is_dotted_name, parameter_types
from wfl_lightning.config.objects import stand_in_for, with_real_paths
from wfl_lightning.support.errors import InputError, check_choice, nearest
from wfl_lightning.support.files import user_path

FOLLOWING = {
    "seed_everything": "seed",
    "model.seed": "seed",
    "model.workers": "workers",
    "trainer.max_epochs": "rounds",
}
"""Keys of the parser that are no settings, each with the setting that it follows."""
_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")
_KINDS = {"int": "a whole number", "float": "a number with a dot for decimals", "bool": "true or false", "str": "text"}
_BOILERPLATE = ("Subtypes", "Errors", "Does not validate", "Given value", "Expected a <class 'NoneType'>")


class UnknownSettingError(InputError):
    """A key is no setting, or no argument of the class above it."""


def _leaves(hint: Any) -> Iterator[Any]:
    """The classes and literal values that a type allows, also as a list's entries or as what a callable returns."""
    arguments = get_args(hint)
    if get_origin(hint) is Literal:
        yield from arguments
    elif arguments:
        if get_origin(hint) is dict:
            arguments = arguments[1:]
        for inner in arguments:
            if not isinstance(inner, list):  # a list holds a callable's arguments
                yield from _leaves(inner)
    elif inspect.isclass(hint) and hint not in (type(None), Any, Callable):
        yield hint


def _is_plain(leaf: Any) -> bool:
    """True for a class whose values are written as they are, such as str or Path."""
    return inspect.isclass(leaf) and leaf.__module__.partition(".")[0] in ("builtins", "pathlib", "os")


def _takes_a_callable(hint: Any) -> bool:
    return Callable in (hint, get_origin(hint)) or any(map(_takes_a_callable, get_args(hint)))


def _takes_only_code(hint: Any) -> bool:
    """True if text of this type can only be the path of a class, a function or another member of a module."""
    classes = [leaf for leaf in _leaves(hint) if inspect.isclass(leaf)]
    return (bool(classes) or _takes_a_callable(hint)) and not any(map(_is_plain, classes))


def _takes_only_a_list(hint: Any) -> bool:
    return any(hint in (list[entry], list[entry] | None) for entry in (str, Callable))  # type: ignore[valid-type]


class Speller:
    """Rewrites values to their exact spelling, by the types that the parser has and those of the classes it meets."""

    def __init__(self, types: dict[str, Any]) -> None:
        self._types = dict(types)
        self._parameter_names: set[str] = set()
        self._taking_code = {setting for setting, hint in types.items() if _takes_only_code(hint)}

    def respell(self, key: str, value: Any, in_a_list: bool = False) -> Any:
        setting = re.sub(r"\.(init_args|class_path)\b", "", key)
        is_one_entry = isinstance(value, dict) or (isinstance(value, str) and "${" not in value)
        if is_one_entry and key == setting and not in_a_list and _takes_only_a_list(self._types.get(setting)):
            value = [value]
        if isinstance(value, dict):  # its class comes first, since that says what the arguments are
            names = sorted(value, key=lambda name: name != "class_path")
            spelt = {name: self.respell(f"{key}.{name}".lstrip("."), value[name]) for name in names}
            if "class_path" in spelt and _takes_a_callable(self._types.get(setting)):
                _check_can_be_called(setting, spelt["class_path"], spelt.get("init_args") or {})
            return spelt
        if isinstance(value, list):
            return [self.respell(key, entry, in_a_list=True) for entry in value]
        if not isinstance(value, str) or "${" in value:
            return value
        if setting == "trainer.accelerator" and "." not in value:  # Lightning types its names as plain text
            return value.lower()
        allowed = list(_leaves(self._type_of(setting)))
        classes = tuple(leaf for leaf in allowed if inspect.isclass(leaf))
        choices = list(dict.fromkeys(str(leaf) for leaf in allowed if not inspect.isclass(leaf)))
        takes_plain_values = any(map(_is_plain, classes))
        if key.endswith("class_path") or (Dataset in classes and is_dotted_name(value)):
            return self._class_path(setting, value, classes)
        if Dataset in classes and Path in classes and not _NUMBER.fullmatch(value):
            return _name_or_file(setting, value, choices)
        if setting in self._taking_code and is_dotted_name(value):
            imported(setting, value)  # the parser would hide why this fails
        if choices and not takes_plain_values and not (classes and "." in value):
            return check_choice(setting, value, choices)
        names_a_class = bool(classes) and setting in self._types and not takes_plain_values
        is_short_name = value.isidentifier() and setting in self._taking_code and self._types.get(setting) is not None
        return self._class_path(setting, value, classes) if names_a_class or is_short_name else value

    def _type_of(self, setting: str) -> Any:
        parent = self._types.get(setting.rpartition(".")[0])
        in_a_dict = any(get_origin(option) is dict for option in (parent, *get_args(parent)))
        return self._types.get(setting, parent if in_a_dict else None)

    def _class_path(self, setting: str, name: str, bases: tuple[type, ...]) -> str:
        path = full_path(setting, name, lambda found: not bases or any(base in found.__mro__ for base in bases))
        found = imported(setting, path)
        if _is_a_supplier(found) and (setting == "model.network" or Dataset in bases):
            path = stand_in_for(setting, path, found)
            found = imported(setting, path)
        parameters = parameter_types(found)
        self._taking_code -= {f"{setting}.{name}" for name in parameters}
        self._taking_code |= {f"{setting}.{name}" for name, hint in parameters.items() if _takes_only_code(hint)}
        self._parameter_names |= parameters.keys()
        # Only their choices: an argument that takes, say, a torch.dtype is the parser's to read.
        self._types |= {f"{setting}.{name}": _choices_in(hint) for name, hint in parameters.items()}
        return path

    def explain(self, error: Exception, known_keys: Iterable[str]) -> InputError:
        """Condense a jsonargparse error, which lists every type that it tried, to its cause."""
        text = with_real_paths(str(error))
        if unknown := re.search(
            r"(?:[Oo]ption|[Kk]ey) '([^']+)' is not (?:accepted|expected)|accept \w+ '([^']+)'", text
        ):
            key = (unknown[1] or unknown[2]).removeprefix("init_args.")
            owner = re.search(r"[Kk]ey \"([^\"]+)\"", text)
            name = f"{owner[1]}.{key}" if owner else key
            hint = nearest(key, self._parameter_names) or nearest(name, known_keys)
            return UnknownSettingError(f"Unknown setting '{name}'.{hint}")
        keys = re.findall(r'Parser key "([^"]+)"', text)
        name = ".".join(keys[:1] + [key for key in keys[1:2] if not key.startswith(keys[0])]) or "The settings"
        if missing := re.search(r"arguments are required: (.+)", text):
            return InputError(f"{name} needs a value for: {missing[1]}.")
        expected = dict.fromkeys(re.findall(r"Expected an? <class '([\w.]+)'>", text))
        given = re.findall(r"(?:Given|Got) value: (.+)", text)
        if kinds := [_KINDS[kind] for kind in expected if kind in _KINDS and given]:
            return InputError(f"{name} is '{given[0]}', but must be {' or '.join(kinds)}.")
        lines = (line.strip(" -") for line in text.splitlines())
        return InputError(" ".join(dict.fromkeys(line for line in lines if line and not line.startswith(_BOILERPLATE))))


def _check_can_be_called(setting: str, path: str, given: dict[str, Any]) -> None:
    """The parser calls a function that is written as a class, with None for the arguments that it is not given."""
    if "${" in path or not inspect.isfunction(function := imported(setting, path)):
        return
    for name, one in inspect.signature(function).parameters.items():
        if one.default is one.empty and one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD) and name not in given:
            raise InputError(
                f"{setting}: {path} is written as a class, so it would be called now, with no '{name}'. A function "
                "that is called in training takes no arguments from the config: give its path alone, or write a class."
            )


def _name_or_file(setting: str, text: str, names: list[str]) -> str:
    """Read a data set's name, or else its file or folder, which a resumed run must find from anywhere."""
    is_name = text.strip().lower() in [name.lower() for name in names]
    is_file = user_path(text).exists() or any(sign in text for sign in "/\\.")
    if is_name or (names and not is_file):
        return check_choice(setting, text, names)
    return str(user_path(text).absolute())


def _is_a_supplier(found: Any) -> bool:
    """True for a function, also a cached or a partial one. A ready network is callable too, but is no function."""
    return callable(found) and not inspect.isclass(found) and not isinstance(found, nn.Module | Dataset)


def _choices_in(hint: Any) -> Any:
    return None if any(inspect.isclass(leaf) for leaf in _leaves(hint)) else hint


def check_key(key: str, known_keys: set[str]) -> None:
    """Refuse a key that is no setting. Keys below a known one are arguments of a class, which the parser judges."""
    if key in FOLLOWING:
        raise InputError(f"{key} follows --{FOLLOWING[key]}. Set that instead.")
    if key in ("trainer.max_steps", "trainer.fast_dev_run"):
        raise InputError(f"{key} does not apply here. Set --rounds instead.")
    parts = key.split(".")
    if not any(".".join(parts[:length]) in known_keys for length in range(1, len(parts) + 1)):
        is_group = any(known.startswith(f"{key}.") for known in known_keys)
        if is_group:
            raise InputError(f"'{key}' is a group of settings that every run needs. Set its keys, as --{key}.KEY.")
        by_last_word = [known for known in sorted(known_keys) if known.split(".")[-1] == parts[-1]]
        hint = f" Did you mean '{by_last_word[0]}'?" if by_last_word else nearest(key, known_keys)
        raise UnknownSettingError(f"Unknown setting '{key}'.{hint}")
