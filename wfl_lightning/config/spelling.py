"""Forgiving letter case, and turning the parser's complaints into one line with the nearest match."""

import importlib
import inspect
import pkgutil
import re
from collections.abc import Iterable
from typing import Any, get_args

import lightning.pytorch.callbacks
import torch
import torchmetrics

from wfl_lightning import callbacks, learning, wireless
from wfl_lightning.data.datamodule import Partition
from wfl_lightning.data.datasets import DatasetName
from wfl_lightning.support.errors import InputError, check_choice, first_line, nearest
from wfl_lightning.wireless.power.problem import CONSTRAINTS

LINKS = {"seed_everything": "seed", "model.seed": "seed", "model.workers": "workers", "trainer.max_epochs": "rounds"}
_CHOICES = {
    "aggregation.send": ("model", "update"),
    "channel.noise": ("full", "real"),
    "data.partition": get_args(Partition),
    "model.theory.downlink_term": ("printed", "appendix"),
    "power.constraint": CONSTRAINTS,
    "wandb.mode": ("auto", "offline", "disabled"),
}
_KINDS = {"int": "a whole number", "float": "a number with a dot for decimals", "bool": "true or false", "str": "text"}
_BOILERPLATE = ("Subtypes", "Errors", "Does not validate", "Given value", "Expected a <class 'NoneType'>")
_PATH_HINT = " Name your own class with its module, as in my_module.MyClass."
_LOWER_CASE = ("trainer.precision", "trainer.accelerator")
# Where a class named without its module is looked for, by the start of the key.
_HOMES = {
    "power": [callbacks],
    "channel.fading": [wireless],
    "channel.path_loss": [wireless],
    "model.network": [learning],
    "model.loss": [torch.nn],
    "model.server_optimizer": [torch.optim],
    "trainer.callbacks": [callbacks, lightning.pytorch.callbacks],
    "data.dataset": [],
    "data.test_dataset": [],
}


class Speller:
    """Rewrites values to their exact spelling, and remembers the classes it met for later suggestions."""

    def __init__(self) -> None:
        self._classes: list[Any] = [callbacks.SDRPowerControl, learning.MnistCNN]

    def respell(self, key: str, value: Any) -> Any:
        names_class = key.endswith("class_path")
        setting = re.sub(r"\.(init_args|class_path)\b|\+", "", key)
        if isinstance(value, dict):
            return {name: self.respell(f"{key}.{name}".lstrip("."), inner) for name, inner in value.items()}
        if isinstance(value, list):
            return [self.respell(key, entry) for entry in value]
        if not isinstance(value, str) or value == "null" or "${" in value:
            return value
        if setting in _CHOICES:
            return check_choice(setting, value, _CHOICES[setting])
        if setting in _LOWER_CASE:
            return value.lower()
        if setting == "data.dataset" and "." not in value:
            return check_choice(setting, value, get_args(DatasetName))
        if names_class or setting in _HOMES:
            homes = [torchmetrics] if setting.startswith("model.metrics") else _HOMES.get(setting, [])
            return self._class_path(setting, value.strip(), homes)
        return value

    def _class_path(self, setting: str, name: str, homes: list[Any]) -> str:
        if "." not in name:
            paths = {known: f"{home.__name__}.{known}" for home in homes for known in dir(home) if known[0].isupper()}
            path = next((path for known, path in paths.items() if known.lower() == name.lower()), None)
            if path is None:
                raise InputError(f"{setting}: there is no class '{name}'.{nearest(name, paths) or _PATH_HINT}")
            name = path
        self._classes.append(_import(setting, name))
        return name

    def explain(self, error: Exception, known_keys: Iterable[str]) -> str:
        """Condense a jsonargparse error, which lists every type that it tried, to its cause."""
        text = str(error)
        if unknown := re.search(
            r"(?:[Oo]ption|[Kk]ey) '([^']+)' is not (?:accepted|expected)|accept \w+ '([^']+)'", text
        ):
            key = (unknown[1] or unknown[2]).removeprefix("init_args.")
            owner = re.search(r"[Kk]ey \"([^\"]+)\"", text)
            name = f"{owner[1]}.{key}" if owner else key
            return f"Unknown setting '{name}'.{nearest(key, self._parameter_names()) or nearest(name, known_keys)}"
        keys = re.findall(r'Parser key "([^"]+)"', text)
        name = ".".join(keys[:1] + [key for key in keys[1:2] if not key.startswith(keys[0])]) or "The settings"
        if missing := re.search(r"arguments are required: (.+)", text):
            return f"{name} needs a value for: {missing[1]}."
        expected = dict.fromkeys(re.findall(r"Expected an? <class '([\w.]+)'>", text))
        given = re.findall(r"(?:Given|Got) value: (.+)", text)
        if kinds := [_KINDS[kind] for kind in expected if kind in _KINDS and given]:
            return f"{name} is '{given[0]}', but must be {' or '.join(kinds)}."
        lines = (line.strip(" -") for line in text.splitlines())
        return " ".join(dict.fromkeys(line for line in lines if line and not line.startswith(_BOILERPLATE)))

    def _parameter_names(self) -> set[str]:
        callables = [base for found in self._classes for base in getattr(found, "__mro__", [found])]
        functions = [found.__init__ if inspect.isclass(found) else found for found in callables]
        return {name for f in functions if inspect.isfunction(f) for name in inspect.signature(f).parameters} - {
            "self",
            "args",
            "kwargs",
        }


def _import(setting: str, path: str) -> Any:
    module_name, _, attribute = path.rpartition(".")
    try:
        module = importlib.import_module(module_name)
    except Exception as error:  # importing runs the user's code
        hint = ""
        if isinstance(error, ModuleNotFoundError) and error.name:
            parent = error.name.rpartition(".")[0]
            places = getattr(importlib.import_module(parent), "__path__", []) if parent else None
            hint = nearest(
                error.name,
                (found.name for found in pkgutil.iter_modules(places, f"{parent}." * bool(parent))),
            )
        raise InputError(f"{setting}: cannot import {path}: {first_line(error)}.{hint}") from error
    if not hasattr(module, attribute):
        raise InputError(f"{setting}: {module_name} has no '{attribute}'.{nearest(attribute, dir(module))}")
    return getattr(module, attribute)


def check_key(key: str, known_keys: set[str]) -> None:
    """Keys below a known one are arguments of a class, and are the parser's to judge."""
    if key in LINKS:
        raise InputError(f"{key} follows --{LINKS[key]}. Set that instead.")
    if key in ("trainer.max_steps", "trainer.fast_dev_run"):
        raise InputError(f"{key} does not apply here. Set --rounds instead.")
    parts = key.removesuffix("+").split(".")
    if not any(".".join(parts[:length]) in known_keys for length in range(1, len(parts) + 1)):
        is_group = any(known.startswith(f"{key}.") for known in known_keys)
        if is_group:
            raise InputError(f"'{key}' is a group of settings that every run needs. Set its keys, as --{key}.KEY.")
        by_last_word = [known for known in sorted(known_keys) if known.split(".")[-1] == parts[-1]]
        hint = f" Did you mean '{by_last_word[0]}'?" if by_last_word else nearest(key, known_keys)
        raise InputError(f"Unknown setting '{key}'.{hint}")
