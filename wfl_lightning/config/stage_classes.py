"""The class that the merged settings choose for each stage, and what a stage's choice means for other settings."""

import inspect
import re
from typing import Any

from wfl_lightning import callbacks
from wfl_lightning.callbacks import RoundCallback
from wfl_lightning.config.classes import arguments_taken, find_class, path_of
from wfl_lightning.config.merge import DEFAULTS, FLAGS, MergedKey
from wfl_lightning.config.spelling import UnknownSettingError
from wfl_lightning.rounds.stage_table import STAGES
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.support.settings import map_texts

Classes = dict[str, type[RoundCallback]]

GROUPS = [stage for stage in STAGES if stage != "power"]
"""The stages whose arguments are plain keys of the parser. A stored config names their class only if it is not the
default, whereas it always names the power control."""
_INIT_ARGS = re.compile(rf"(\$\{{(?:{'|'.join(GROUPS)}))\.init_args\.")
_POWERS_ARGUMENT = re.compile(r"\$\{power\.(?!init_args\.|class_path\b)")


def default_class(stage: str) -> type[RoundCallback] | None:
    return getattr(callbacks, STAGES[stage].default or "", None)


def choose_classes(settings: MergedKey) -> Classes:
    """Return the class of each of the GROUPS that is on."""
    if settings.below["power"].value is None:
        raise InputError("A stage is missing: power is null. For plain FedAvg, use --config scheme/ideal.")
    classes = {}
    for stage in GROUPS:
        setting = settings.below.get(stage)
        if setting is not None and setting.value is None and STAGES[stage].required:
            raise InputError(f"'{stage}' is a stage that every run needs. For no radio, use --config scheme/ideal.")
        if STAGES[stage].required or (setting is not None and setting.value is not None):
            classes[stage] = _class_of(stage, setting or MergedKey())
    return classes


def _class_of(stage: str, setting: MergedKey) -> type[RoundCallback]:
    _check_defence_kept(stage, [_find_owner(stage, name) for name, layer in setting.names if layer != FLAGS])
    if setting.has_value:
        return _find_owner(stage, str(setting.value))
    if (default := default_class(stage)) is None:
        raise UnknownSettingError(f"{stage} has settings but no class. Name one with --{stage} CLASS.")
    return default


def _find_owner(stage: str, name: str) -> type[RoundCallback]:
    found = find_class(stage, name, lambda candidate: getattr(candidate, "stage", None) == stage)
    if not (inspect.isclass(found) and issubclass(found, RoundCallback) and found.stage == stage):
        raise InputError(f"{stage}: {name} is not a RoundCallback that owns the {stage} stage.")
    return found


def _check_defence_kept(stage: str, named_by_configs: list[type[RoundCallback]]) -> None:
    defences = [named for named in named_by_configs if named.is_defence]
    if defences and not named_by_configs[-1].is_defence:
        raise InputError(
            f"A later config replaces the defence {defences[-1].__name__} with {named_by_configs[-1].__name__}. "
            f"Both own the {stage} stage, so leave one of them out."
        )


def drop_network_settings(settings: MergedKey, classes: Classes) -> None:
    """Drop what a stage's preset gives the network, such as privacy's batch_norm, if the network has no such switch."""
    network = settings.below["model"].below.get("network") or MergedKey()
    for stage in classes.values():
        for name, value in stage.network_settings.items():
            given = network.below.get(name)
            is_the_presets = given is not None and given.value == value and given.layer != FLAGS
            if is_the_presets and name not in (arguments_taken(network.key, str(network.value)) or ()):
                del network.below[name]


def for_the_parser(settings: MergedKey, classes: Classes) -> dict[str, Any]:
    """The settings without the classes of the GROUPS. In ${…}, a stage's argument may have init_args or not."""
    config = {key: value for key, value in settings.arguments().items() if key not in GROUPS}
    config |= {stage: settings.below[stage].arguments() for stage in classes if stage in settings.below}

    def respell(key: str, text: str) -> str:
        return _POWERS_ARGUMENT.sub("${power.init_args.", _INIT_ARGS.sub(r"\1.", text))

    return {key: map_texts(value, respell) for key, value in config.items() if key not in GROUPS or value}


def with_class_paths(config: dict[str, Any], classes: Classes) -> dict[str, Any]:
    """Name, in a config to be saved, each class that is not its stage's default."""
    named = {
        stage: {"class_path": path_of(chosen), "init_args": config.get(stage) or {}}
        for stage, chosen in classes.items()
        if chosen is not default_class(stage)
    }
    return config | named


def warn_of_replacements(settings: MergedKey) -> None:
    """Warn of each stage's class that a config names and a later config replaces: two presets read as if both held.

    A flag names its setting, so it replaces without a word. The exception is --aggregation: nothing in it says that
    the class it replaces may be the run's defence.
    """
    # A task such as ridge names the closed form only because the default scheme's solver is too slow for it.
    tasks_default = ("ClosedFormPowerControl", settings.layer_of("data.dataset"))
    for setting in settings.walk():
        if setting.key.partition(".")[0] in STAGES:
            silent = (DEFAULTS,) if setting.key == "aggregation" else (DEFAULTS, FLAGS)
            chosen = [(name.strip().rpartition(".")[2], layer) for name, layer in setting.names if layer not in silent]
            names = [name for name, _ in (chosen[1:] if chosen[:1] == [tasks_default] else chosen)]
            if lost := dict.fromkeys(name for name in names if name.lower() != names[-1].lower()):
                warn(
                    f"{setting.key} is {names[-1]}, in place of {' and '.join(lost)} from an earlier config. "
                    "A run has only one."
                )
