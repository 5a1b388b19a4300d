"""From the words after `wfl fit` to an ordered list of config layers and flags."""

from pathlib import Path
from typing import Any, NamedTuple

from wfl_lightning.runs.folder import check_version
from wfl_lightning.support.errors import InputError, nearest
from wfl_lightning.support.files import shipped_folder, user_path
from wfl_lightning.support.settings import flat_settings, read_yaml


class Arguments(NamedTuple):
    configs: list[dict[str, Any]]
    flags: list[tuple[str, str]]

    def settings(self) -> dict[str, Any]:
        """The value that wins for each key, as it was written."""
        from_configs = {key: value for config in self.configs for key, value in flat_settings(config).items()}
        return from_configs | dict(self.flags)


def preset_names() -> list[str]:
    folder = shipped_folder("configs")
    return sorted(path.relative_to(folder).with_suffix("").as_posix() for path in folder.rglob("*.yaml"))


def load_config(name: str) -> dict[str, Any]:
    """Read a file, or else the preset of that name."""
    path = user_path(name)
    if not path.is_file():
        preset = name.lower().replace("\\", "/").removesuffix(".yaml")
        if preset not in preset_names():
            options = [*preset_names(), *map(str, path.parent.glob("*.y*ml"))]
            raise InputError(f"--config {name} is neither a file nor a preset.{nearest(name, options)}")
        path = shipped_folder("configs") / f"{preset}.yaml"
    return read_config(path)


def read_config(path: Path) -> dict[str, Any]:
    config = read_yaml(path)
    check_version(path, config.pop("format_version", 1))
    return config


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
    configs = [load_config(value) for key, value in flags if key == "config"]
    # W&B's agent passes null as None. It also orders flags as it likes, so a class must go before its arguments.
    settings = [(key, "null" if value == "None" else value) for key, value in flags if key != "config"]
    return Arguments(configs, _classes_first(settings))


def _classes_first(flags: list[tuple[str, str]]) -> list[tuple[str, str]]:
    # A list's arguments belong to the entry appended just before them, so those keep their order.
    lists = tuple(key.removesuffix("+") for key, _ in flags if key.endswith("+"))
    return sorted(flags, key=lambda flag: 99 if flag[0].startswith(lists) else flag[0].count("."))
