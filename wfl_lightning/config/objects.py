"""Making the objects that a config names, by calling their classes or functions.

The parser takes a function only if it is annotated to return one nn.Module or one Dataset. So each function gets a
stand-in: a class with the same arguments, which the parser checks, merges and saves as it does any other.
"""

import functools
import inspect
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ClassVar

from jsonargparse import ArgumentParser
from torch import nn
from torch.utils.data import Dataset

from wfl_lightning.config.classes import add_arguments, describe
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.jsonargparse_private import actions_of, type_of
from wfl_lightning.support.machine import is_out_of_memory
from wfl_lightning.support.rules import Correction
from wfl_lightning.support.settings import map_texts
from wfl_lightning.support.streams import seeded_globals, stream

_STAND_IN_PATH = re.compile(rf"{re.escape(__name__)}\.(StandIn\d+)")
_stand_ins: dict[tuple[str, str, Callable[..., Any]], type["StandIn"]] = {}
_inside_the_parser = ContextVar("inside_the_parser", default=False)


class StandIn(nn.Module, Dataset):
    """Passes for a network or a data set in the parser. It is never built: `ObjectMaker` calls its function."""

    setting: ClassVar[str]
    path: ClassVar[str]
    function: ClassVar[Callable[..., Any]]
    own_defaults: ClassVar[set[str]]
    """Arguments whose defaults a config cannot hold. There, null stands for the default."""
    tuples: ClassVar[set[str]]
    """Arguments whose defaults are tuples, which a config holds as lists."""


def stand_in_for(setting: str, path: str, function: Callable[..., Any]) -> str:
    """Return the class path that stands for this function in this setting."""
    key = (setting, path, function)
    if key not in _stand_ins:
        name = f"StandIn{len(_stand_ins)}"
        members = {"__module__": __name__, "setting": setting, "path": path, "function": staticmethod(function)}
        _stand_ins[key] = type(name, (StandIn,), members | _arguments_of(function))
        setattr(sys.modules[__name__], name, _stand_ins[key])  # the parser imports it by its path
    return f"{__name__}.{_stand_ins[key].__name__}"


def _arguments_of(function: Callable[..., Any]) -> dict[str, Any]:
    """Return a stand-in's members that describe the arguments."""
    parser = ArgumentParser(exit_on_error=False)
    declared = inspect.signature(function).parameters
    names = [name for name, one in declared.items() if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)]
    names += add_arguments(parser, function)
    parameters = [inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)]
    own_defaults, tuples = set(), set()
    for name in dict.fromkeys(names):
        action = next((action for action in actions_of(parser) if action.dest == name), None)
        hint = type_of(action) or getattr(action, "basetype", None) or Any
        default = declared[name].default if name in declared else getattr(action, "default", None)
        if default is inspect.Parameter.empty:
            if declared[name].annotation is inspect.Parameter.empty:
                hint = Any  # the parser's own type for it would let it be left out
        elif not _is_plain(default):
            own_defaults.add(name)
            default = None
        elif isinstance(default, tuple):
            tuples.add(name)
            default = list(default)
        parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=hint))

    def __init__(self: StandIn) -> None:
        raise TypeError("A stand-in is never built.")

    __init__.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    __init__.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters[1:]}
    return {"__init__": __init__, "own_defaults": own_defaults, "tuples": tuples}


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    if type(value) is dict:
        return all(map(_is_plain, [*value, *value.values()]))
    return value is None or type(value) in (bool, int, float, str)


def with_real_paths(value: Any) -> Any:
    """Put each function's own path in place of its stand-in's, in a config or a message."""

    def real_path(found: re.Match[str]) -> str:
        return str(getattr(sys.modules[__name__], found[1]).path)

    return map_texts(value, lambda key, text: _STAND_IN_PATH.sub(real_path, text))


class ObjectMaker:
    """Makes each object that a config names, for the parser.

    A network's function draws from the global generators as a class would, so both give the same first weights. Each
    call of a function for data has a stream of its own, so that runs with different networks meet the same data.
    """

    def __init__(self, seed: int, rules: int) -> None:
        self._seed, self._rules = seed, rules
        self._calls: Counter[str] = Counter()

    def __call__(self, named: type, /, *arguments: Any, **keywords: Any) -> Any:
        if not issubclass(named, StandIn):
            return _call_named(named, *arguments, **keywords)
        for name, value in list(keywords.items()):
            if value is None and name in named.own_defaults:
                del keywords[name]
            elif isinstance(value, list) and name in named.tuples:
                keywords[name] = tuple(value)
        if named.setting.startswith("data."):
            return self._data(named, keywords)
        network = _call_named(named.function, **keywords)
        if not isinstance(network, nn.Module):
            kind = "None" if network is None else f"a {type(network).__name__}"
            raise _carried(InputError(f"{named.setting}: {named.path} returned {kind}, not an nn.Module."))
        return network

    def _data(self, named: type[StandIn], keywords: dict[str, Any]) -> Any:
        number = self._calls[named.setting]  # a list may name a function for each device
        self._calls[named.setting] += 1
        if not Correction.SEEDED_DATA_FUNCTIONS.holds_under(self._rules):
            data = _call_and_collect(named.function, keywords)
        else:
            with seeded_globals(stream(self._seed, named.setting, device=number)):
                data = _call_and_collect(named.function, keywords)
        if data is None:
            raise _carried(InputError(f"{named.setting}: {named.path} returned None, not data."))
        if isinstance(data, tuple) and len(data) == 2 and all(isinstance(part, Dataset) for part in data):
            advice = "For two devices, return a list. For a test set, name another function as data.test_dataset."
            raise _carried(InputError(f"{named.setting}: {named.path} returned a pair of data sets. {advice}"))
        return data


def _call_and_collect(function: Callable[..., Any], keywords: dict[str, Any]) -> Any:
    """Call a function, and read a generator to its end at once, while it is seeded and its errors are reported."""
    data = _call_named(function, **keywords)
    if not inspect.isgenerator(data):
        return data

    @functools.wraps(function)
    def collect() -> list[Any]:
        return list(data)

    return _call_named(collect)


class _PastTheParser(BaseException):
    """Carries an error through jsonargparse, which takes any Exception to mean that the value has another type."""

    def __init__(self, error: Exception) -> None:
        self.error = error


@contextmanager
def keeping_errors() -> Iterator[None]:
    """While the parser builds objects, let what `_call_named` raises come out as it is."""
    token = _inside_the_parser.set(True)
    try:
        yield
    except _PastTheParser as carrier:
        raise carrier.error from carrier.error.__cause__
    finally:
        _inside_the_parser.reset(token)


def _call_named(named: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Call a class or a function that a config names. Its failure becomes an InputError that says where it was."""
    try:
        return named(*arguments, **keywords)
    except (Exception, SystemExit) as error:
        if isinstance(error, InputError):
            raise _carried(error) from error.__cause__
        if is_out_of_memory(error):
            raise _carried(MemoryError(str(error))) from error
        name = getattr(named, "__qualname__", repr(named))
        failure = InputError(f"{name} raised {describe(error, getattr(named, '__module__', ''))}")
        failure.__cause__ = error
        raise _carried(failure) from error


def _carried(error: Exception) -> BaseException:
    """Return what to raise for `error` to reach the user. An optimiser is built later, with no parser in between."""
    return _PastTheParser(error) if _inside_the_parser.get() else error
