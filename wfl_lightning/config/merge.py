"""Merging the defaults, a resumed run's config, the configs and the flags into one tree of settings.

A later layer wins. It also replaces a list or a plain mapping as a whole, while `KEY+` appends to a list. When it
replaces a class, the arguments that the new class takes stay, and the old class's others go with it.
"""

import sys
from collections.abc import Iterator
from typing import Any

from wfl_lightning.config.arguments import TEXT_KEYS, Arguments
from wfl_lightning.config.classes import arguments_taken, takes_plain_mapping
from wfl_lightning.rounds.stage_table import STAGES
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.settings import CLASS_KEYS, escaped, parse_yaml

# The layers' numbers. The configs count up from 0, and all flags share one layer.
DEFAULTS, STORED, FLAGS = -2, -1, sys.maxsize
_DEFAULT_CLASSES = {"model.network.class_path": "MnistCNN", "power.class_path": STAGES["power"].default}
_UNSET: Any = object()


class MergedKey:
    """One key: its value or its class, the layer that wrote that, and the settings below it."""

    def __init__(self, key: str = "", above: "MergedKey | None" = None, is_entry: bool = False) -> None:
        self.key, self._above, self._is_entry = key, above, is_entry
        self.value: Any = _UNSET
        """A plain value, the name of a class, or a list with a MergedKey for each entry."""
        self.layer = DEFAULTS
        self.below: dict[Any, MergedKey] = {}
        self.names: list[tuple[str, int]] = []
        """Each class that a layer has named for it, with that layer."""
        self._has_class_path = False

    @property
    def has_value(self) -> bool:
        return self.value is not _UNSET

    def layer_of(self, key: str) -> int:
        found = self.find(key)
        return DEFAULTS if found is None else found.layer

    def find(self, key: str) -> "MergedKey | None":
        name, _, rest = key.partition(".")
        inner = self.below.get(name)
        return inner.find(rest) if inner is not None and rest else inner

    def walk(self) -> Iterator["MergedKey"]:
        yield self
        for inner in self.below.values():
            yield from inner.walk()

    def put(self, key: str, value: Any, layer: int) -> None:
        """Write a value at a dotted key below this setting, or with an empty key at the setting itself."""
        name, _, rest = key.partition(".")
        if not key:
            self._put_here(value, layer)
        elif isinstance(self.value, list) and self.value:  # the keys below a list belong to its last entry
            self.value[-1].put(key, value, layer)
        elif key == "class_path":
            self._replace(value, layer, is_class_path=True)
        elif key == "init_args":
            self._put_each({} if value is None else value, layer)
        elif name == "init_args":
            self.put(rest, value, layer)
        elif key == name and name.endswith("+"):
            self._inner(name.removesuffix("+"))._append(value, layer)
        else:
            self._inner(name).put(rest, value, layer)

    def _put_here(self, value: Any, layer: int) -> None:
        if isinstance(value, list):
            self._replace([self._entry(entry, layer) for entry in value], layer)
        elif not isinstance(value, dict):
            self._replace(value, layer)
        elif "class_path" in value:
            self._replace(value["class_path"], layer, is_class_path=True)
            self._put_each({name: inner for name, inner in value.items() if name != "class_path"}, layer)
        elif self._takes_plain_mapping():
            self._replace(value, layer)
        else:
            self._put_each(value, layer)

    def _takes_plain_mapping(self) -> bool:
        """Whether a mapping is this setting's value, and not a group of settings or a class's arguments."""
        if self._has_class_path:
            return False
        if self._above is not None and isinstance(self._above.value, str):
            return takes_plain_mapping(self._above.key, self._above.value, self.key.rpartition(".")[2])
        return self._is_entry or self.key == "model.metrics"

    def _put_each(self, settings: Any, layer: int) -> None:
        if not isinstance(settings, dict):
            raise InputError(f"{self.key}.init_args must hold 'key: value' lines.")
        self._open()
        for name, value in settings.items():
            self.put(str(name), value, layer)

    def _replace(self, value: Any, layer: int, is_class_path: bool = False) -> None:
        value = None if value == "null" else value
        if not isinstance(value, str):
            if is_class_path:
                raise InputError(f"{self.key}.class_path is {value!r}, but must name a class.")
            self.below = {}
        elif self.below and isinstance(self.value, str) and value != self.value:
            self._drop_arguments(self.value, value)
        if isinstance(value, str) and (is_class_path or self.key in STAGES):
            self.names.append((value, layer))
        self._has_class_path = is_class_path or (self._has_class_path and value == self.value)
        self.value, self.layer = value, layer

    def _drop_arguments(self, old_class: str, new_class: str) -> None:
        """An argument that neither class takes is a mistake, and stays for the parser to name."""
        old, new = (arguments_taken(self.key, name) for name in (old_class, new_class))
        gone = set(self.below) if old is None or new is None else (old - new) | {"dict_kwargs"}
        self.below = {name: inner for name, inner in self.below.items() if name not in gone}

    def _append(self, value: Any, layer: int) -> None:
        # A stored list already has what its command appends, and that command may be the one that resumes it.
        if not self.has_value or self.value is None or self.layer == STORED:
            entries: list[MergedKey] = []
        else:
            entries = self.value if isinstance(self.value, list) else [self._entry(self.plain(), self.layer)]
        added = value if isinstance(value, list) else [value]
        self._replace([*entries, *(self._entry(entry, layer) for entry in added)], layer)

    def _entry(self, value: Any, layer: int) -> "MergedKey":
        entry = MergedKey(self.key, is_entry=True)
        entry.put("", value, layer)
        return entry

    def _inner(self, name: Any) -> "MergedKey":
        self._open()
        if name not in self.below:
            self.below[name] = MergedKey(f"{self.key}.{name}".lstrip("."), self)
        return self.below[name]

    def _open(self) -> None:
        """Make room for settings below this one: in place of a null, or among the entries of a plain mapping."""
        if self.value is None or isinstance(self.value, dict):
            entries, self.value = self.value or {}, _UNSET
            self.below = {name: self._entry(entry, self.layer) for name, entry in entries.items()}

    def arguments(self) -> dict[Any, Any]:
        return {name: inner.plain() for name, inner in self.below.items()}

    def plain(self) -> Any:
        """The settings as the parser takes them, with each class as a class_path and its init_args."""
        if isinstance(self.value, list):
            return [entry.plain() for entry in self.value]
        if not self.has_value:
            return self.arguments()
        if not (self._has_class_path or self.below):
            return self.value
        arguments = self.arguments()
        beside = {name: arguments.pop(name) for name in CLASS_KEYS if name in arguments}
        return {"class_path": self.value} | ({"init_args": arguments} if arguments else {}) | beside


def merge(arguments: Arguments) -> MergedKey:
    root = MergedKey()
    for layer, config in enumerate([_DEFAULT_CLASSES, arguments.stored or {}, *arguments.configs], DEFAULTS):
        root.put("", config, layer)
    for key, text in arguments.flags:
        root.put(key, _value_of_flag(key, text), FLAGS)
    return root


def _value_of_flag(key: str, text: str) -> Any:
    """Read a list or a mapping. Any other text is left to the parser, which knows its type."""
    if key in TEXT_KEYS:
        return escaped(text)
    return parse_yaml(text, f"--{key}") if text.lstrip().startswith(("{", "[")) else text
