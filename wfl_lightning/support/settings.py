"""YAML settings: reading them within limits, writing them, and walking through them."""

import contextlib
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

from wfl_lightning.support.errors import InputError
from wfl_lightning.support.files import decode, read_bytes, without_fence

logger = logging.getLogger(__name__)

MAX_MEGABYTES = 4
MAX_DEPTH = 32
MAX_VALUES = 200_000

_EXPONENT_FLOAT = re.compile(r"^[-+]?(?:\d+\.?\d*|\.\d+)[eE][-+]?\d+$")
CLASS_KEYS = ("class_path", "init_args", "dict_kwargs")
_HINTS = {"'\\t'": " Indent with spaces, not tabs.", "escape": " Put a path with backslashes in single quotes."}


class _Loader(yaml.SafeLoader):
    """YAML as people mean it: 1e-3 is a number, 010 is ten, and a key given twice is a mistake."""

    def construct_whole_number(self, node: Any) -> int:
        return int(node.value) if re.fullmatch(r"[-+]?\d+", node.value) else self.construct_yaml_int(node)

    def compose_mapping_node(self, anchor: Any) -> Any:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
                seen.add(key.value)
        return node


class _QuickLoader(_Loader):
    """The same, with the events from libyaml, which is quicker but says less about a mistake."""

    def __init__(self, text: str) -> None:
        super().__init__("")
        events = yaml.CSafeLoader(text)
        self.check_event, self.peek_event = events.check_event, events.peek_event  # type: ignore[method-assign]
        self.get_event = events.get_event  # type: ignore[method-assign]


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


for _side in (_Loader, _Dumper):
    _side.add_implicit_resolver("tag:yaml.org,2002:float", _EXPONENT_FLOAT, list("-+.0123456789"))
    _side.add_implicit_resolver("tag:yaml.org,2002:int", re.compile(r"^[-+]?\d+$"), list("-+0123456789"))
_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_whole_number)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda loader, node: node.value)


def _check_limits(text: str, source: object, loader: type[_Loader]) -> None:
    """Measure the document as it would be with its aliases expanded, without expanding them."""
    anchors: dict[str | None, tuple[int, int]] = {}
    open_nodes: list[tuple[str | None, int]] = []
    heights = [0]
    values = 0
    for event in yaml.parse(text, loader):
        height = 0
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, values))
            heights.append(0)
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, values_before = open_nodes.pop()
            height = heights.pop() + 1
            anchors[anchor] = (values - values_before, height)
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in open_nodes):
                raise InputError(f"{source}: the alias *{event.anchor} contains itself.")
            size, height = anchors.get(event.anchor, (1, 0))
            values += size
        elif isinstance(event, yaml.ScalarEvent):
            anchors[event.anchor] = (1 + len(event.value) // 100, 0)
            values += anchors[event.anchor][0]
        heights[-1] = max(heights[-1], height)
        if len(open_nodes) + height > MAX_DEPTH:
            raise InputError(f"{source} is nested deeper than the limit of {MAX_DEPTH} levels.")
        if values > MAX_VALUES:
            raise InputError(f"{source} holds more than the limit of {MAX_VALUES:,} values, counting aliases.")


def parse_yaml(text: str, source: object) -> Any:
    if yaml.__with_libyaml__:
        with contextlib.suppress(yaml.YAMLError, UnicodeError):
            _check_limits(text, source, _QuickLoader)
            return yaml.load(text, _QuickLoader)
    try:
        _check_limits(text, source, _Loader)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = next((hint for sign, hint in _HINTS.items() if sign in str(error.problem)), "")
        raise InputError(f"{source}{line}: not valid YAML: {error.problem}.{hint}") from error
    except yaml.YAMLError as error:
        raise InputError(f"{source} is not valid YAML: {' '.join(str(error).split())}.") from error


def read_yaml(path: Path) -> dict[str, Any]:
    text, guessed = decode(read_bytes(path, MAX_MEGABYTES), path)
    # Text pasted from a web page brings no-break spaces, which YAML would take as part of a key.
    content = parse_yaml(without_fence(text).replace("\u00a0", " "), path)
    if content is None:
        raise InputError(f"{path} is empty.")
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold 'key: value' lines, not a {type(content).__name__}.")
    if guessed:
        _check_guess(path, repr(content))
    return {str(key): value for key, value in content.items()}


def _check_guess(path: Path, settings: str) -> None:
    """Read in the wrong code page, other scripts come out as runs of accented letters and signs."""
    if garbled := re.search(r"[^\x00-\x7f]{3,}|\ufffd", settings):
        raise InputError(f"{path} is neither UTF-8 nor Windows-1252, where it reads '{garbled[0]}'. Save it as UTF-8.")
    if word := re.search(r"[\w.-]*[^\x00-\x7f][\w.-]*", settings):
        logger.warning("%s is not UTF-8. Read as Windows-1252, it holds '%s'.", path, word[0])


def dump_yaml(settings: Any) -> str:
    return str(yaml.dump(settings, Dumper=_Dumper, sort_keys=False, allow_unicode=True))


def escaped(value: Any, undo: bool = False) -> Any:
    """Keep OmegaConf from reading a literal '${' as an interpolation."""
    old, new = ("\\${", "${") if undo else ("${", "\\${")
    return map_texts(value, lambda key, text: text.replace(old, new))


def key_below(key: str, name: object) -> str:
    """The command-line key of an entry of the mapping at `key`. It skips class_path and init_args."""
    return key if name in CLASS_KEYS else f"{key}.{name}".lstrip(".")


def flat_settings(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Name every value by its command-line key: {"power": {"class_path": X, "init_args": {"budget": 5}}} gives
    {"power": X, "power.budget": 5}."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        name = key_below(prefix, key)
        flat |= flat_settings(value, name) if isinstance(value, dict) else {name: value}
    return flat


def map_texts(value: Any, change: Callable[[str, str], str], key: str = "") -> Any:
    """Replace each text in some settings with `change(key, text)`. A list's entries are keyed by their numbers."""
    if isinstance(value, dict):
        return {name: map_texts(inner, change, key_below(key, name)) for name, inner in value.items()}
    if isinstance(value, list):
        return [map_texts(entry, change, f"{key}.{number}") for number, entry in enumerate(value)]
    return change(key, value) if isinstance(value, str) else value


def texts_in(settings: dict[str, Any]) -> dict[str, str]:
    """Every text in the settings, by the key that `map_texts` gives it."""
    texts: dict[str, str] = {}
    map_texts(settings, texts.setdefault)
    return texts
