"""The LightningCLI behind `wfl fit`: its keys, the objects that it builds, and the config that it stores."""

import functools
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Number
from pathlib import Path
from typing import Any, get_args, get_origin

import yaml
from jsonargparse import ArgumentError, Namespace
from jsonargparse.typing import register_type
from lightning import Callback, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from omegaconf.errors import OmegaConfBaseException
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import Dataset

from wfl_lightning.callbacks import PowerControl
from wfl_lightning.callbacks.receiver_noise import PAPER_NOISE_STD
from wfl_lightning.config.arguments import Arguments
from wfl_lightning.config.merge import merge
from wfl_lightning.config.objects import ObjectMaker, keeping_errors, with_real_paths
from wfl_lightning.config.spelling import FOLLOWING, Speller, check_key
from wfl_lightning.config.stage_classes import (
    choose_classes,
    drop_network_settings,
    for_the_parser,
    warn_of_replacements,
    with_class_paths,
)
from wfl_lightning.data.datamodule import FederatedData
from wfl_lightning.module import FederatedModule
from wfl_lightning.runs.folder import FORMAT_VERSION
from wfl_lightning.runs.interpolation import expressions_in, followers, with_expressions
from wfl_lightning.runs.slurm import check_launch
from wfl_lightning.runs.wandb_logger import WandbRunLogger
from wfl_lightning.support.errors import InputError, check_count, first_line
from wfl_lightning.support.files import user_path
from wfl_lightning.support.jsonargparse_private import actions_of, set_type, stop_reading_files, type_of
from wfl_lightning.support.setting_units import plain_value
from wfl_lightning.support.settings import escaped, flat_settings, key_below, parse_yaml
from wfl_lightning.support.stage_settings import STAGE_SETTINGS

_LINKS = ("downlink", "uplink")
_parsers: dict[tuple[type, ...], LightningArgumentParser] = {}
"""By the classes of the stages."""


class FitCLI(LightningCLI):
    """Parses on construction. Nothing is built until it is asked for, so that cheap checks can come first."""

    def __init__(self, arguments: Arguments) -> None:
        self._settings = merge(arguments)
        self._classes = choose_classes(self._settings)
        self._expressions: dict[str, str] = {}
        super().__init__(
            FederatedModule,
            FederatedData,
            save_config_callback=None,
            trainer_defaults={"devices": 1, "enable_model_summary": False, "use_distributed_sampler": False},
            seed_everything_default=0,
            parser_kwargs={"prog": "wfl fit", "parser_mode": "omegaconf+", "exit_on_error": False},
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def setup_parser(self, *arguments: Any, **keywords: Any) -> None:
        """Reuse the parser, which takes longer to build than to run. A sweep builds it once for all its runs."""
        classes = tuple(self._classes.values())
        if classes not in _parsers:
            super().setup_parser(*arguments, **keywords)
            _parsers[classes] = self.parser
        self.parser = _parsers[classes]

    def add_default_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        super().add_default_arguments_to_parser(parser)
        parser.add_argument("--rounds", type=int, default=400, help="The number of communication rounds.")
        parser.add_argument(
            "--until", type=str | None, help="Stop early once a running total gets there, as in cost/seconds=100."
        )
        parser.add_argument("--draws", type=int | None, help="For `wfl radio`, in place of the rounds.")
        parser.add_argument("--seed", type=int, default=0, help="Keys every random draw.")
        parser.add_argument("--run_dir", type=str | None, help="The run's folder. Default: a new one under runs/.")
        parser.add_argument(
            "--resume", type=bool, default=False, help="Continue the run in --run_dir, if there is one."
        )
        parser.add_argument("--workers", type=int | None, help="CPU cores to use. Default: all that are allowed.")
        parser.add_argument("--name", type=str | None, help="The run's name in W&B and in reports.")
        parser.add_argument("--figure", type=bool, default=True, help="Draw figure.png. A sweep's runs do not.")

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        (first, channel), *others = self._classes.items()
        parser.add_lightning_class_args(channel, first)
        parser.add_lightning_class_args(PowerControl, "power", subclass_mode=True, required=False)
        for stage, chosen in others:
            parser.add_lightning_class_args(chosen, stage)
        parser.add_class_arguments(WandbRunLogger, "wandb", skip={"name", "save_dir"}, instantiate=False)
        _adjust_actions(parser)
        for target, source in FOLLOWING.items():
            parser.link_arguments(source, target)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        known = _known_keys(parser)
        drop_network_settings(self._settings, self._classes)
        written = for_the_parser(self._settings, self._classes)
        for key in flat_settings(written):
            check_key(key, known)
        speller = Speller({action.dest: type_of(action) for action in actions_of(parser)})
        spelt = speller.respell("", written)
        self._expressions = expressions_in(spelt)
        try:
            self.config = parser.parse_object(spelt)
        except ArgumentError as error:
            raise speller.explain(error, known) from error
        except OmegaConfBaseException as error:
            raise InputError(f"{error.full_key}: {first_line(error)}.") from error
        check_count("rounds", self.config.rounds)
        if check_count("seed", self.config.seed, low=0) >= 2**32:
            raise InputError(f"seed is {self.config.seed}, but must be below 2**32.")
        self._let_snrs_replace_levels()
        self._keep_one_learning_rate()
        for key in ("data.root", "model.initial_weights"):  # a run may be resumed from any folder
            if self.config[key] is not None:
                self._amend(key, str(user_path(self.config[key]).absolute()))

    def _let_snrs_replace_levels(self) -> None:
        """Clear each noise level that was written before its link's SNR. The channel refuses any other such pair."""
        for key in ("channel.snr_db", *(f"channel.{link}_snr_db" for link in _LINKS)):
            if isinstance(self.config.get(key), str):  # as a number, W&B can put it on an axis
                self.config[key] = plain_value(key, self.config[key])
        for link in _LINKS:
            level, layer_of = f"channel.{link}_noise_std", self._settings.layer_of
            snrs = [key for key in (f"channel.{link}_snr_db", "channel.snr_db") if self.config.get(key) is not None]
            if snrs and level in self.config and layer_of(level) < layer_of(snrs[0]):
                self._amend(level, None)

    def _keep_one_learning_rate(self) -> None:
        """Keep the default lr of an optimiser's class from counting as a second rate."""
        local = self.config.model.local
        has_default_lr = "optimizer.init_args.lr" in local and not self._settings.find("model.local.optimizer.lr")
        if local.learning_rate is not None and has_default_lr:
            local.optimizer.init_args.lr = local.learning_rate

    def _amend(self, key: str, value: Any) -> None:
        """Change a parsed value. A ${…} in it or of it would now read otherwise, so its value is stored instead."""
        if value != self.config[key]:
            self.config[key] = value
            for outdated in (key, *followers(self._expressions, key.__eq__)):
                self._expressions.pop(outdated, None)

    def instantiate_classes(self) -> None:
        """Deferred to the methods below."""

    def build_stages(self) -> list[Callback]:
        """Build only the stages and the config's other callbacks."""
        config = self.config.clone()
        del config["model"], config["data"]
        return self._instantiate(config, left_out=(FederatedModule, FederatedData))

    def build_objects(self) -> list[Callback]:
        """Build `model` and `datamodule`, with no Trainer. Return the stages and the config's other callbacks."""
        callbacks = self._instantiate(self.config)
        self.model, self.datamodule = self.config_init.model, self.config_init.data
        return callbacks

    def build(self, callbacks: list[Any], loggers: list[Any], plugins: list[Any], root: str) -> Trainer:
        """Build the module, the data and the Trainer, with our additions beside any that the config lists."""
        self.config.trainer.default_root_dir = root
        self.build_objects()
        ours = {"callbacks": callbacks, "logger": loggers, "plugins": plugins}
        both = {key: [*_as_list(self.config_init.trainer[key]), *added] for key, added in ours.items()}
        with _as_input_errors():
            self.trainer = self.instantiate_trainer(**both)
        check_launch(self.trainer)
        return self.trainer

    def _instantiate(self, config: Namespace, left_out: tuple[type, ...] = ()) -> list[Callback]:
        warn_of_replacements(self._settings)
        skipping = [(lambda *arguments, **keywords: None, kind, False) for kind in left_out]
        maker = ObjectMaker(self.config.seed, self.config.model.rules)
        with _as_input_errors(), keeping_errors():
            self.config_init = self.parser.instantiate(config, instantiators=[*skipping, (maker, object, True)])
        stages = [self.config_init[stage] for stage in self.parser.callback_keys]
        return [*_as_list(self.config_init.trainer.callbacks), *stages]

    def saved_config(self) -> dict[str, Any]:
        """Return all our settings, and those of Lightning that were set. Later defaults then cannot change the run."""
        # In the dialect that wrote it: ours would read the name 1e3 as a number.
        config = yaml.safe_load(self.parser.dump(self.config, skip_unset=False, skip_validation=True))
        trainer = config["trainer"].items()
        config["trainer"] = {key: value for key, value in trainer if value != self.parser.get_default(f"trainer.{key}")}
        left_out = ["run_dir", "resume", "figure", *(key for key in ("until", "draws") if self.config[key] is None)]
        kept = {key: value for key, value in config.items() if key not in left_out}
        resolved = escaped(with_class_paths(with_real_paths(_without_unset(kept)), self._classes))
        return {"format_version": FORMAT_VERSION, **with_expressions(resolved, self._expressions)}


def _without_unset(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Leave out the settings that are saved only if they are set."""
    kept = {}
    for name, value in config.items():
        key = key_below(prefix, name)
        if not ((value is None or value is False) and key in STAGE_SETTINGS and STAGE_SETTINGS[key].saved_if_set):
            kept[name] = _without_unset(value, key) if isinstance(value, dict) else value
    return kept


def _known_keys(parser: LightningArgumentParser) -> set[str]:
    """The keys of all settings, without the parser's own flags and the names of groups."""
    flags = [option for action in actions_of(parser) for option in action.option_strings]
    variants = (".help", "+", ":keep", ":discard")
    keys = {flag.removeprefix("--") for flag in flags if flag.startswith("--") and not flag.endswith(variants)}
    groups = {name for name in parser.groups or {} if "." not in name and name != "power"}
    return keys - groups - {"help", "config", "print_config", "print_shtab"}


def _adjust_actions(parser: LightningArgumentParser) -> None:
    """Change how the parser reads the settings whose types it would misread, though they are right in Python."""
    _register_numbers()
    for action in actions_of(parser):
        options = get_args(type_of(action))
        if action.dest in (f"channel.{link}_noise_std" for link in _LINKS) and action.default is None:
            action.default = PAPER_NOISE_STD  # so that the help, ${…} and the saved config all have a number
        elif Dataset in options:
            if not action.dest.endswith(".help"):
                stop_reading_files(action)
            if Path in options:  # as a str, a class with a wrong argument would pass for a file's name
                set_type(action, _union([option for option in options if option is not str]))
        elif Callable in options and list[Callable] in options:
            set_type(action, list[Callable] | None)  # one form, so that equal runs have equal configs
        elif any(map(_builds_an_optimizer_or_scheduler, options)):
            set_type(action, _union([*options, Callable]))  # a function need not be annotated to return one


def _builds_an_optimizer_or_scheduler(option: Any) -> bool:
    return get_origin(option) is Callable and get_args(option)[-1] in (Optimizer, LRScheduler)


def _union(options: list[Any]) -> Any:
    return functools.reduce(operator.or_, options)


@functools.cache
def _register_numbers() -> None:
    """Torchvision annotates angles as Number, which the parser would take for a class to be named."""
    register_type(Number, serializer=_number, deserializer=_number, type_check=isinstance)


def _number(value: Any) -> Any:
    number = parse_yaml(value, "A number") if isinstance(value, str) else value
    if not isinstance(number, Number):
        raise ValueError(f"{value!r} is not a number")
    return number


def _as_list(value: Any) -> list[Any]:
    """The Trainer takes a list, a single entry, or true, false or null for none of one's own."""
    if value is None or isinstance(value, bool):
        return []
    return value if isinstance(value, list) else [value]


@contextmanager
def _as_input_errors() -> Iterator[None]:
    """Report what a constructor raises, from beneath the layers that jsonargparse wraps it in."""
    try:
        yield
    except (ValueError, TypeError, OSError, RuntimeError, ImportError, MisconfigurationException) as error:
        cause: BaseException = error
        while not isinstance(cause, InputError) and cause.__cause__ is not None:
            cause = cause.__cause__
        raise InputError(" ".join(str(cause).split())) from error
