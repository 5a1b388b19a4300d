"""Finding the class that a setting names, and the types of its arguments."""

import importlib
import inspect
import pkgutil
from collections.abc import Callable
from functools import cache
from typing import Any, get_type_hints

from wfl_lightning.support.errors import InputError, first_line, nearest

# The modules whose classes go by their short names.
_HOMES = (
    "wfl_lightning.callbacks",
    "wfl_lightning.wireless",
    "wfl_lightning.learning",
    "torch.nn",
    "torch.optim",
    "lightning.pytorch.callbacks",
    "torchmetrics",
)
_PATH_HINT = " Name your own class with its module, as in my_module.MyClass."


@cache
def _short_names() -> dict[str, Any]:
    modules = [importlib.import_module(home) for home in _HOMES]
    members = {f"{module.__name__}.{name}": value for module in modules for name, value in vars(module).items()}
    return {path: value for path, value in members.items() if inspect.isclass(value)}


def full_path(setting: str, name: str, fits: Callable[[type], bool]) -> str:
    """Give a short name, in any letter case, its module. Only classes that `fits` accepts are looked at."""
    if "." in (name := name.strip()):
        return name
    paths = {path.rpartition(".")[2]: path for path, found in reversed(_short_names().items()) if fits(found)}
    path = next((path for known, path in paths.items() if known.lower() == name.lower()), None)
    if path is None:
        raise InputError(f"{setting}: there is no class '{name}'.{nearest(name, paths) or _PATH_HINT}")
    return path


def find_class(setting: str, name: str, fits: Callable[[type], bool]) -> Any:
    return imported(setting, full_path(setting, name, fits))


def path_of(found: type) -> str:
    """The public path of one of ours, which stored configs can rely on."""
    public = (path for path, known in _short_names().items() if known is found)
    return next(public, f"{found.__module__}.{found.__qualname__}")


def imported(setting: str, path: str) -> Any:
    module_name, _, attribute = path.rpartition(".")
    try:
        module = importlib.import_module(module_name)
    except Exception as error:  # importing runs the user's code
        hint = ""
        if isinstance(error, ModuleNotFoundError) and error.name:
            parent = error.name.rpartition(".")[0]
            places = getattr(importlib.import_module(parent), "__path__", []) if parent else None
            hint = nearest(
                error.name, (found.name for found in pkgutil.iter_modules(places, f"{parent}." * bool(parent)))
            )
        raise InputError(f"{setting}: cannot import {path}: {first_line(error)}.{hint}") from error
    if not hasattr(module, attribute):
        raise InputError(f"{setting}: {module_name} has no '{attribute}'.{nearest(attribute, dir(module))}")
    return getattr(module, attribute)


def parameter_types(found: Any) -> dict[str, Any]:
    """The arguments of a function or a class, with those that it passes on to its bases. Unknown types are None."""
    types: dict[str, Any] = {}
    functions = [vars(base).get("__init__") for base in found.__mro__] if inspect.isclass(found) else [found]
    for function in filter(inspect.isfunction, functions):
        try:
            hints = get_type_hints(function)
        except Exception:  # annotations as text can name what only a type checker imports
            hints = {}
        parameters = inspect.signature(function).parameters.values()
        named = (p.name for p in parameters if p.name != "self" and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
        types = {name: hints.get(name) for name in named} | types
        if not any(p.kind is p.VAR_KEYWORD for p in parameters):
            break
    return types
