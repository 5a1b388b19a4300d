"""Finding the class that a setting names, with the types of its arguments, or saying where its code failed."""

import contextlib
import importlib
import inspect
import os
import pkgutil
import sys
import traceback
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, get_args, get_origin, get_type_hints

from jsonargparse import ArgumentParser

from wfl_lightning.support.errors import InputError, first_line, nearest

# The modules whose classes go by their short names.
_HOMES = (
    "wfl_lightning.callbacks",
    "wfl_lightning.wireless",
    "wfl_lightning.learning",
    "torch.nn",
    "torch.optim",
    "torch.optim.lr_scheduler",
    "lightning.pytorch.callbacks",
    "torchmetrics",
)
# Slow to import, so looked at only for a name that the others lack.
_LATE_HOMES = ("torchvision.transforms.v2",)
_FILE_SUFFIXES = ("csv", "tsv", "txt", "gz", "zip", "parquet", "json", "jsonl", "npz", "npy", "xlsx", "pt", "yaml")
_PATH_HINT = " Name your own class with its module, as in my_module.MyClass."


@cache
def _short_names(homes: tuple[str, ...]) -> dict[str, Any]:
    modules = [importlib.import_module(home) for home in homes]
    members = {f"{module.__name__}.{name}": value for module in modules for name, value in vars(module).items()}
    return {path: value for path, value in members.items() if inspect.isclass(value)}


def full_path(setting: str, name: str, fits: Callable[[type], bool]) -> str:
    """Give a short name, in any letter case, its module. Only classes that `fits` accepts are looked at."""
    name = name.strip()
    if "." in name:
        return name
    others = []
    for homes in (_HOMES, _LATE_HOMES):
        for path, found in _short_names(homes).items():
            if fits(found):
                short_name = path.rpartition(".")[2]
                if short_name.lower() == name.lower():
                    return path
                others.append(short_name)
    raise InputError(f"{setting}: there is no class '{name}'.{nearest(name, others) or _PATH_HINT}")


def find_class(setting: str, name: str, fits: Callable[[type], bool]) -> Any:
    return imported(setting, full_path(setting, name, fits))


def path_of(found: type) -> str:
    """The public path of one of ours, which stored configs can rely on."""
    public = (path for path, known in _short_names(_HOMES).items() if known is found)
    return next(public, f"{found.__module__}.{found.__qualname__}")


def imported(setting: str, path: str) -> Any:
    """Import what `path` names: a member of a module, or a member of one of its classes."""
    module_name, _, attribute = path.rpartition(".")
    owner: object
    try:
        owner = importlib.import_module(module_name)
    except (Exception, SystemExit) as error:  # importing runs the user's code
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        if missing is None or not f"{module_name}.".startswith(f"{missing}."):
            cause = describe(error, module_name)
            raise InputError(f"{setting}: cannot import {module_name}, which raised {cause}") from error
        owner = _class_at(module_name)
        if owner is None:
            hint = nearest(missing, _modules_beside(missing))
            raise InputError(f"{setting}: cannot import {path}: {first_line(error)}.{hint}") from error
    if not hasattr(owner, attribute):
        raise InputError(f"{setting}: {module_name} has no '{attribute}'.{nearest(attribute, dir(owner))}")
    return getattr(owner, attribute)


def _class_at(path: str) -> type | None:
    module, _, name = path.rpartition(".")
    found = getattr(sys.modules.get(module), name, None)
    return found if inspect.isclass(found) else None


def _modules_beside(missing: str) -> list[str]:
    package = missing.rpartition(".")[0]
    if not package:
        return [module.name for module in pkgutil.iter_modules()]
    folders = getattr(sys.modules.get(package), "__path__", [])
    return [module.name for module in pkgutil.iter_modules(folders, f"{package}.")]


def is_dotted_name(text: str) -> bool:
    """Tell my_module.MyClass from a word, a number and a file."""
    parts = text.split(".")
    is_file = parts[-1].lower() in _FILE_SUFFIXES or os.path.exists(text)
    return len(parts) > 1 and all(part.isidentifier() for part in parts) and not is_file


def arguments_taken(setting: str, name: str) -> set[str] | None:
    """The arguments that a config can give to what `name` names. None if that is no class or takes its path alone."""
    found = _named_by(setting, name)
    is_built_by_a_function = setting == "model.network" or setting.startswith("data.")
    if inspect.isclass(found) or (callable(found) and is_built_by_a_function):
        return set(parameter_types(found)) | set(add_arguments(ArgumentParser(exit_on_error=False), found))
    return None


def takes_plain_mapping(setting: str, name: str, argument: str) -> bool:
    """Whether this argument of a class is a dict, or may be one since it has no type."""
    hint = parameter_types(_named_by(setting, name)).get(argument)
    kinds = [get_origin(option) or option for option in (hint, *get_args(hint))]
    return hint in (None, Any) or any(inspect.isclass(kind) and issubclass(kind, Mapping) for kind in kinds)


def _named_by(setting: str, name: str) -> Any:
    """None for a data set's name, a file, and a mistake, which the speller will name."""
    with contextlib.suppress(InputError):
        if name.strip().isidentifier() or is_dotted_name(name):
            return find_class(setting, name, lambda candidate: True)
    return None


def add_arguments(parser: ArgumentParser, found: Any) -> list[str]:
    """Add the arguments of a class or a function, and return their names. The parser also follows **kwargs."""
    if inspect.isclass(found):
        added = parser.add_class_arguments(found, fail_untyped=False)
    elif inspect.ismethod(found) and inspect.isclass(found.__self__):
        added = parser.add_method_arguments(found.__self__, found.__name__, fail_untyped=False)
    else:
        added = parser.add_function_arguments(found, fail_untyped=False) if inspect.isfunction(found) else []
    return [name.partition(".")[0] for name in added]  # a dataclass's fields have dotted names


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


def describe(error: BaseException, module: str) -> str:
    """Give an error's class and whole text in one line, with the last line of `module` that ran, and the very last."""
    text = " ".join(str(error).split())
    summary = f"{type(error).__name__}: {text}" if text else type(error).__name__
    frames = list(traceback.walk_tb(error.__traceback__))[1:]  # the first is the caller's own
    steps = [(frame.f_globals.get("__name__", ""), frame.f_code, line) for frame, line in frames]
    steps = [step for step in steps if not step[0].startswith("importlib")]
    in_module = [step for step in steps if step[0] == module]
    places = [f"{_short(code.co_filename)}, line {line}" for _, code, line in [*in_module[-1:], *steps[-1:]]]
    if isinstance(error, SyntaxError) or not places:  # the former names its own line
        return summary
    return f"{summary} (at {', then '.join(dict.fromkeys(places))})"


def _short(path: str) -> str:
    """Name a file as an import would find it."""
    folders = [os.path.join(os.path.abspath(folder), "") for folder in sys.path]
    return min((path.removeprefix(folder) for folder in folders), key=len, default=path)
