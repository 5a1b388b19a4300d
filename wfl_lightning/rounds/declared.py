"""A stage's settings, which meet the same checks in its constructor and later, as in `power.budget = "20 dBm"`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from wfl_lightning.rounds.record import Plan
from wfl_lightning.state.trees import SCALARS
from wfl_lightning.support.errors import InputError, nearest
from wfl_lightning.support.stage_settings import STAGE_SETTINGS

Value = TypeVar("Value")


class Setting(Generic[Value]):
    """An attribute of a stage that is checked whenever it is set.

    Args:
        key: Its entry in support/stage_settings.py.
        convert: Turns the checked value into the one that the stage keeps.
    """

    def __init__(self, key: str, convert: Callable[[Any], Value] = lambda value: value) -> None:
        self.key, self.declared, self.convert = key, STAGE_SETTINGS[key], convert
        self.name = key.rpartition(".")[2]

    if TYPE_CHECKING:  # with no __get__, Python reads the value straight from the stage

        def __get__(self, stage: object, kind: type | None = None) -> Value: ...

    def __set__(self, stage: "HasSettings", given: Any) -> None:
        value, fit = self.convert(self.declared.read(self.key, given)), stage._fit
        if fit is not None and self.declared.fixed and _contents(value) != fit.contents[self.name]:
            raise InputError(f"{self.key} cannot be changed during a fit. Give it to {type(stage).__name__}.")
        before = dict(vars(stage))
        vars(stage).update({self.name: value, "_fit": None})
        try:
            if stage._settings.keys() <= vars(stage).keys():  # or the constructor has more to set
                stage._settle()
            if fit is not None:
                stage.check_plan(fit.plan)
                begin_fit(stage, fit.plan)
        except Exception:
            stage.__dict__ = before
            raise


class _Fit(NamedTuple):
    plan: Plan
    contents: dict[str, Any]
    """Of each setting, when it was last checked."""


class HasSettings:
    """Has `Setting`s as class attributes. The attributes that a user's subclass adds are plain."""

    _settings: ClassVar[dict[str, Setting[Any]]] = {}
    _fit: _Fit | None = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        members = [member for kind in cls.__mro__ for member in vars(kind).values()]
        cls._settings = {member.name: member for member in members if isinstance(member, Setting)}

    def _settle(self) -> None:
        """Check the settings against each other, and derive what follows from them. Keep what the stage remembers.

        It runs once the constructor has set the last of them, and after each later change.
        """

    def check_plan(self, plan: Plan) -> None:
        """Raise an InputError if this callback cannot serve the fit."""

    if not TYPE_CHECKING:  # or a type checker would take any misspelt attribute for a real one

        def __setattr__(self, name: str, value: Any) -> None:
            if name in self._settings:  # also where a subclass has a class attribute of that name
                self._settings[name].__set__(self, value)
                return
            # Lightning attaches its logging functions to every callback.
            is_stray = not (name.startswith("_") or hasattr(type(self), name) or callable(value))
            if is_stray and self._fit is not None and is_ours(type(self)):
                raise InputError(
                    f"{type(self).__name__} has no setting '{name}', so it cannot be set during a fit."
                    f"{nearest(name, self._settings)}"
                )
            super().__setattr__(name, value)


def is_ours(kind: type) -> bool:
    """Whether a class is one of the package's stages or their parts, and not a user's subclass of one."""
    return kind.__module__.startswith(("wfl_lightning.callbacks.", "wfl_lightning.rounds.", "wfl_lightning.wireless."))


def begin_fit(stage: HasSettings, plan: Plan) -> None:
    """From now on, check each change of a setting against this plan too."""
    stage._fit = _Fit(plan, {name: _contents(vars(stage).get(name)) for name in stage._settings})


def end_fit(stage: HasSettings) -> None:
    stage._fit = None


def check_edits_in_place(stage: HasSettings) -> None:
    """Treat `power.budget[0] = 1` as an assignment, and refuse `channel.fading.k_factor = 1`."""
    for name, contents in stage._fit.contents.items() if stage._fit else ():
        value = vars(stage).get(name)
        if value is contents or _contents(value) == contents:
            continue
        if not isinstance(value, list | np.ndarray):
            key = stage._settings[name].key
            raise InputError(
                f"An attribute of {key} was changed during the fit, where it would not be checked. "
                f"Set {key} to a new {type(value).__name__} instead."
            )
        setattr(stage, name, value)


def _contents(value: Any) -> Any:
    """What an edit in place could change: a list's entries, or the public attributes of one of our objects."""
    if isinstance(value, np.ndarray):
        return value.tobytes()
    if isinstance(value, list):
        return list(value)
    if is_ours(type(value)):
        public = {name: inner for name, inner in vars(value).items() if not name.startswith("_")}
        return {name: inner if isinstance(inner, SCALARS) else id(inner) for name, inner in public.items()}
    return value
