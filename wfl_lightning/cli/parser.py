"""The LightningCLI behind `wfl fit`: its keys, its help, and the objects it builds."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import yaml
from jsonargparse import ArgumentError, Namespace
from lightning import Callback, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from omegaconf.errors import OmegaConfBaseException

from wfl_lightning.callbacks import PowerControl, RoundCallback
from wfl_lightning.cli.help import for_help, print_help
from wfl_lightning.cli.launchers import check_launch
from wfl_lightning.cli.parser_types import adjust_types
from wfl_lightning.config.arguments import TEXT_KEYS, Arguments
from wfl_lightning.config.classes import imported, parameter_types
from wfl_lightning.config.failures import keeping_errors
from wfl_lightning.config.functions import Builder, with_real_paths
from wfl_lightning.config.noise import drop_replaced_levels, show_default_levels
from wfl_lightning.config.replacements import warn_of_replacements
from wfl_lightning.config.spelling import LINKS, Speller, check_key
from wfl_lightning.config.stage_classes import choose_classes, with_class_paths
from wfl_lightning.data.datamodule import FederatedData
from wfl_lightning.module import FederatedModule
from wfl_lightning.runs.formats import FORMAT_VERSION
from wfl_lightning.runs.wandb_logger import WandbRunLogger
from wfl_lightning.support.errors import InputError, check_count, first_line
from wfl_lightning.support.files import user_path
from wfl_lightning.support.jsonargparse_private import actions_of, type_of
from wfl_lightning.support.settings import dump_yaml, escaped, flat_settings, parse_yaml


def _without_network_settings(config: dict[str, Any], network: str, stage: type[RoundCallback]) -> dict[str, Any]:
    """Drop a config's `model` if it holds only the stage's `network_settings`, and the network cannot take them."""
    if not stage.network_settings or config.get("model") != {"network": {"init_args": stage.network_settings}}:
        return config
    if stage.network_settings.keys() <= parameter_types(imported("model.network", network)).keys():
        return config
    return {key: value for key, value in config.items() if key != "model"}


def _known_keys(parser: LightningArgumentParser) -> set[str]:
    """The keys of all settings, without the parser's own flags and the names of groups."""
    flags = [option for action in actions_of(parser) for option in action.option_strings]
    keys = {flag.removeprefix("--") for flag in flags if flag.startswith("--") and not flag.endswith((".help", "+"))}
    groups = {name for name in parser.groups or {} if "." not in name and name != "power"}
    return keys - groups - {"help", "config", "print_config", "print_shtab"}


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


class FitCLI(LightningCLI):
    """Parses on construction. Nothing is built until `build`, so that cheap checks can come first."""

    def __init__(self, arguments: Arguments | list[str]) -> None:
        self._help_words = None
        if isinstance(arguments, list):
            self._help_words, arguments = arguments, for_help(arguments)
        self._as_given = arguments
        self._stages, self._arguments = choose_classes(arguments)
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

    def add_default_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        super().add_default_arguments_to_parser(parser)
        parser.add_argument("--rounds", type=int, default=400, help="The number of communication rounds.")
        parser.add_argument("--seed", type=int, default=0, help="Keys every random draw.")
        parser.add_argument("--run_dir", type=str | None, help="The run's folder. Default: a new one under runs/.")
        parser.add_argument(
            "--resume", type=bool, default=False, help="Continue the run in --run_dir, if there is one."
        )
        parser.add_argument("--workers", type=int | None, help="CPU cores to use. Default: all that are allowed.")
        parser.add_argument("--name", type=str | None, help="The run's name in W&B and in reports.")

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        # A class's arguments become plain keys, so flags and ${channel.noise} mean the same whichever class it is.
        (first, channel), *others = self._stages.items()
        parser.add_lightning_class_args(channel, first)
        parser.add_lightning_class_args(PowerControl, "power", subclass_mode=True, required=False)
        for stage, chosen in others:
            parser.add_lightning_class_args(chosen, stage)
        parser.add_class_arguments(WandbRunLogger, "wandb", skip={"name", "save_dir"}, instantiate=False)
        adjust_types(parser)
        show_default_levels(parser)
        for target, source in LINKS.items():
            parser.link_arguments(source, target)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        if self._help_words is not None:
            print_help(parser, self._help_words)
            raise SystemExit(0)
        known = _known_keys(parser)
        speller = Speller({action.dest: type_of(action) for action in actions_of(parser)})
        try:
            self.config = parser.parse_args(self._words(speller, known))
        except ArgumentError as error:
            raise InputError(speller.explain(error, known)) from error
        except OmegaConfBaseException as error:
            raise InputError(f"{error.full_key}: {first_line(error)}.") from error
        check_count("rounds", self.config.rounds)
        if check_count("seed", self.config.seed, low=0) >= 2**32:
            raise InputError(f"seed is {self.config.seed}, but must be below 2**32.")
        if self.config.power is None:
            raise InputError("A stage is missing: power is null. For plain FedAvg, use --config scheme/ideal.")
        drop_replaced_levels(self.config.get("channel") or {}, self._as_given)
        local = self.config.model.local
        has_default_lr = "optimizer.init_args.lr" in local and "model.local.optimizer.lr" not in speller.written
        if local.learning_rate is not None and has_default_lr:
            local.optimizer.init_args.lr = local.learning_rate  # or the class's default would count as a second rate
        data = self.config.data
        data.root = str(user_path(data.root).absolute())
        if data.train_transform is not None and not isinstance(data.train_transform, list):
            data.train_transform = [data.train_transform]  # one form, so that equal runs have equal configs

    def _words(self, speller: Speller, known: set[str]) -> list[str]:
        defaults = {
            "model": {"network": {"class_path": "MnistCNN"}},
            "power": {"class_path": "SDRPowerControl"},
        }
        words, network = [], ""
        for config in [defaults, *self._arguments.configs]:
            for key in flat_settings(config):
                check_key(key, known)
            spelt = speller.respell("", config)
            network = flat_settings(spelt).get("model.network", network)
            for stage in self._stages.values():
                spelt = _without_network_settings(spelt, network, stage)
            if spelt:
                words.append(f"--config={dump_yaml(spelt)}")
        for key, text in self._arguments.flags:
            check_key(key, known)
            if key in TEXT_KEYS and text != "null":  # as typed, even if it looks like a number or a list
                words.append(f"--config={dump_yaml({key: escaped(text)})}")
            elif text.lstrip().startswith(("{", "[")):
                value = speller.respell(key, parse_yaml(text, f"--{key}"))
                if key in ("data.dataset", "data.test_dataset"):  # as a flag, a wrong one would pass for a file's name
                    words.append(f"--config={dump_yaml({key: value})}")
                else:
                    words.append(f"--{key}={json.dumps(value)}")
            else:
                value = speller.respell(key, text)
                words.append(f"--{key}={value if isinstance(value, str) else json.dumps(value)}")
        return words

    def instantiate_classes(self) -> None:
        """Deferred to `build`."""

    def build_objects(self) -> list[Callback]:
        """Build `model` and `datamodule`, with no Trainer. Return the stages and the config's other callbacks."""
        callbacks = self._instantiate(self.config)
        self.model, self.datamodule = self.config_init.model, self.config_init.data
        return callbacks

    def build_stages(self) -> list[Callback]:
        """Build only the stages and the config's other callbacks."""
        config = self.config.clone()
        del config["model"], config["data"]
        return self._instantiate(config, left_out=(FederatedModule, FederatedData))

    def _instantiate(self, config: Namespace, left_out: tuple[type, ...] = ()) -> list[Callback]:
        warn_of_replacements(self._as_given)
        skipping = [(lambda *arguments, **keywords: None, kind, False) for kind in left_out]
        builder = Builder(self.config.seed, self.config.model.rules)
        with _as_input_errors(), keeping_errors():
            self.config_init = self.parser.instantiate(config, instantiators=[*skipping, (builder, object, True)])
        stages = [self.config_init[stage] for stage in self.parser.callback_keys]
        return [*_as_list(self.config_init.trainer.callbacks), *stages]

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

    def saved_config(self) -> dict[str, Any]:
        """Return all our settings, and those of Lightning that were set. Later defaults then cannot change the run."""
        # In the dialect that wrote it: ours would read the name 1e3 as a number.
        config = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))
        defaults: Namespace = self.parser.get_defaults().trainer
        config["trainer"] = {key: value for key, value in config["trainer"].items() if value != defaults.get(key)}
        kept = {key: value for key, value in config.items() if key not in ("run_dir", "resume")}
        return {"format_version": FORMAT_VERSION, **escaped(with_class_paths(with_real_paths(kept), self._stages))}
