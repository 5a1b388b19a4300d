"""From the words after `wfl fit` to an ordered list of config layers and flags."""

import ast
import contextlib
import json
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from wfl_lightning.runs.folder import upgrade_config
from wfl_lightning.runs.interpolation import as_written
from wfl_lightning.support.errors import InputError, nearest
from wfl_lightning.support.files import shipped_folder, user_path
from wfl_lightning.support.settings import CLASS_KEYS, flat_settings, parse_yaml, read_yaml

TEXT_KEYS = (
    "name",
    "run_dir",
    "data.root",
    "model.initial_weights",
    "channel.export",
    "wandb.project",
    "wandb.entity",
    "wandb.group",
)
"""Settings that are taken as typed, even if they look like a number, a list or a mapping."""


class Arguments(NamedTuple):
    configs: list[dict[str, Any]]
    flags: list[tuple[str, str]]
    stored: dict[str, Any] | None = None
    """The config of the run that is resumed, which lies under all others."""

    def settings(self) -> dict[str, Any]:
        """The last value of each key, as it was written. Sweeps name their folders by this, so it must not change."""
        from_configs = {key: value for config in self.configs for key, value in flat_settings(config).items()}
        return from_configs | dict(self.flags)


@cache
def preset_names() -> list[str]:
    folder = shipped_folder("configs")
    return sorted(path.relative_to(folder).with_suffix("").as_posix() for path in folder.rglob("*.yaml"))


def load_config(name: str) -> dict[str, Any]:
    """Read a file, or else the preset of that name. A sweep's ${args_json} passes the settings themselves."""
    if name.startswith("{") and name.endswith("}"):
        return dict(parse_yaml(name, "--config"))
    path = user_path(name)
    if not path.is_file():
        preset = name.lower().replace("\\", "/").removesuffix(".yaml")
        if preset not in preset_names():
            options = [*preset_names(), *map(str, path.parent.glob("*.y*ml"))]
            raise InputError(f"--config {name} is neither a file nor a preset.{nearest(name, options)}")
        path = shipped_folder("configs") / f"{preset}.yaml"
    return as_written(read_config(path))


def read_config(path: Path) -> dict[str, Any]:
    return upgrade_config(path, read_yaml(path))


def split_flags(words: list[str]) -> list[tuple[str, str]]:
    """Pair each --key with its value, which may start with a minus sign."""
    flags = []
    words = ["--config" if word == "-c" else word for word in words]
    while words:
        word = words.pop(0)
        if not word.startswith("--"):
            raise InputError(f"Unexpected '{word}'. Settings look like --rounds 400 or --config mnist.")
        key, equals, value = word[2:].partition("=")
        if not equals:
            if words and not words[0].startswith("--"):
                value = words.pop(0)
            elif key == "resume":
                value = "true"
            else:
                raise InputError(f"--{key} needs a value.")
        flags.append((key.replace("-", "_"), value))
    return flags


def read_arguments(words: list[str]) -> Arguments:
    flags = split_flags(words)
    configs = [_with_init_args(load_config(value)) for key, value in flags if key == "config"]
    settings = [flag for key, text in flags if key != "config" for flag in _plain_flags(key, text)]
    # W&B's agent orders flags as it likes, and a class must go before its arguments.
    return Arguments(configs, _classes_first(settings))


def _plain_flags(key: str, text: str) -> list[tuple[str, str]]:
    """Undo what W&B's agent does: it prints values as Python would, and nested parameters as one mapping."""
    value = None
    if key not in TEXT_KEYS and text.startswith(("{", "[")):
        with contextlib.suppress(ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
            value = json.loads(text) if text.startswith('{"') else ast.literal_eval(text)
            written, value = value, _with_init_args(value)
            if value != written or "None" in text or "\\" in text:
                text = json.dumps(value)
    if not (isinstance(value, dict) and value) or "class_path" in value or takes_a_mapping(key):
        return [(key, "null" if text == "None" else text)]
    texts = {name: inner if isinstance(inner, str) else json.dumps(inner, default=str) for name, inner in value.items()}
    return [flag for name, inner in texts.items() for flag in _plain_flags(f"{key}.{name}", inner)]


def takes_a_mapping(key: str) -> bool:
    """Whether a mapping is this setting's value, and not a group of settings. A class's argument may well be one."""
    return key.endswith(("+", "metrics")) or (key.count(".") > 1 and not key.endswith("init_args"))


def _with_init_args(value: Any) -> Any:
    """Arguments that stand beside a class_path go under its init_args, as --power.budget does."""
    if isinstance(value, list):
        return [_with_init_args(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    mapping = {key: _with_init_args(inner) for key, inner in value.items()}
    beside = {key: inner for key, inner in mapping.items() if key not in CLASS_KEYS}
    below = mapping.get("init_args") or {}
    if "class_path" not in mapping or not beside or not isinstance(below, dict):
        return mapping
    return {key: inner for key, inner in mapping.items() if key in CLASS_KEYS} | {"init_args": beside | below}


def _classes_first(flags: list[tuple[str, str]]) -> list[tuple[str, str]]:
    # A list's arguments belong to the entry appended just before them, so those keep their order.
    lists = tuple(key.removesuffix("+") for key, _ in flags if key.endswith("+"))
    return sorted(flags, key=lambda flag: 99 if flag[0].startswith(lists) else flag[0].count("."))
