"""Reading the flags of `wfl fit`, for every command that takes them: into help, or into a run's settings and folder."""

import argparse
import glob
import logging
import os
import secrets
import sys
import textwrap
import time
import warnings
from typing import Any

from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.utilities import LightningEnum
from lightning.pytorch.utilities.rank_zero import rank_zero_only
from yaml.representer import SafeRepresenter

from wfl_lightning.cli.parser import FitCLI
from wfl_lightning.config.arguments import (
    Arguments,
    load_config,
    preset_names,
    read_arguments,
    read_config,
    split_flags,
)
from wfl_lightning.config.stage_classes import GROUPS
from wfl_lightning.rounds.stage_table import STAGES
from wfl_lightning.runs import slurm
from wfl_lightning.runs.folder import RunFolder
from wfl_lightning.runs.interpolation import as_used, as_written
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.files import user_path
from wfl_lightning.support.jsonargparse_private import actions_of, type_of
from wfl_lightning.support.machine import keep_freed_memory
from wfl_lightning.support.own_code import watch_executed_files
from wfl_lightning.support.settings import dump_yaml

_DESCRIPTION = """\
Train one model by federated learning over a wireless channel.

  wfl fit                                    a quick demonstration on a bundled sample of MNIST
  wfl fit --config mnist                     the paper's setting, on full MNIST
  wfl fit --config mnist --config data/noniid --config scheme/ideal --run_dir runs/a
  wfl fit --run_dir runs/a --resume          continue a run that was stopped
  wfl fit --config mnist --print_config      show every setting, and run nothing

Later configs win over earlier ones, and flags win over configs. Presets:
{presets}

Each of these takes one of our classes by name, or yours by its path:
{stages}
A class has its arguments below it, as in --power.constraint sum;
--power.help CLASS lists them. Every argument of lightning.Trainer is at --trainer.NAME.
"""
# The libraries' own words for these mislead here, where a device is a client. Other Trainer keys are not listed.
_OUR_WORDS = {
    "power": "The power-control scheme: one of our classes by name, or yours by its path. [SDRPowerControl]",
    "trainer.accelerator": "The hardware, such as cpu or gpu.",
    "trainer.devices": "The DDP processes on each machine. K is --data.devices.",
    "trainer.num_nodes": "The number of machines.",
    "trainer.precision": "32-true (the default), bf16-mixed or 64-true.",
    "trainer.callbacks": "More callbacks, as in --trainer.callbacks+=CLASS.",
    "trainer.max_time": "Stop after DD:HH:MM:SS, ready to resume.",
}


def answer_questions(words: list[str]) -> None:
    """Begin a command. If the words ask for --help or --print_config, print that and exit."""
    prepare_process()
    watch_executed_files()
    if any(word in ("-h", "--help") or word.partition("=")[0].endswith(".help") for word in words):
        _print_help(words)
        raise SystemExit(0)
    if "--print_config" in words:
        config = parse([word for word in words if word != "--print_config"]).saved_config()
        print(dump_yaml(as_used(config)), end="")
        raise SystemExit(0)


def parse(words: list[str], saved: dict[str, Any] | None = None) -> FitCLI:
    """Parse the flags of `wfl fit`, over the `saved` config of a run that resumes. Nothing is built yet."""
    prepare_process()
    configs, flags, _ = arguments = read_arguments(words)
    uses_the_sample = str(arguments.settings().get("data.dataset")).lower() in ("none", "mnist_sample")
    demo = load_config("demo") if uses_the_sample and saved is None else {}
    cli = FitCLI(Arguments([demo, slurm.launcher_config(), *configs], flags, saved and as_written(saved)))
    if saved is not None and saved.get("model", {}).get("engine") == "torch":
        if cli.config.model.engine == "native":
            raise InputError("Cannot resume with other settings: model.engine was torch, now native.")
        cli.config.model.engine = "torch"
    return cli


def find_run(words: list[str]) -> tuple[RunFolder, dict[str, Any] | None]:
    """Return the run's folder, and its stored config if a run that is there is to be continued."""
    settings = read_arguments(words).settings()
    resume = str(settings.get("resume")).lower() in ("true", "yes")
    run_dir = settings.get("run_dir")
    if run_dir in (None, "null"):
        if resume:
            raise InputError("--resume needs the --run_dir of the run to continue.")
        run_dir = _default_run_dir(words)
    folder = RunFolder(user_path(str(run_dir)))
    continues = (resume or slurm.was_requeued()) and folder.config.exists()
    return folder, read_config(folder.config) if continues else None


def _default_run_dir(words: list[str]) -> str:
    tag = slurm.command_tag(words) if slurm.job() else secrets.token_hex(3)
    earlier = sorted(glob.glob(f"runs/*-{tag}")) if slurm.was_requeued() else []
    return earlier[-1] if earlier else f"runs/{time.strftime('%Y%m%d-%H%M%S')}-{tag}"


def prepare_process() -> None:
    """Set what only `wfl` may set, since it lasts: the allocator, the import path, logging and warnings."""
    keep_freed_memory()
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # so that class paths can name the user's own files
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module=r"lightning|jsonargparse|torchmetrics")
    # The parser writes a class's defaults out as YAML, and that of Lightning's Timer is an enum.
    SafeRepresenter.add_multi_representer(LightningEnum, lambda dumper, member: dumper.represent_str(member.value))
    shown: set[str] = set()

    def show_once(message: Warning | str, *details: Any, **more: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"Warning: {message}")

    warnings.showwarning = show_once


def is_rank_zero() -> bool:
    return getattr(rank_zero_only, "rank", 0) == 0


def say(message: str) -> None:
    if is_rank_zero():
        print(message, file=sys.stderr)


def _stage_asked_about(words: list[str]) -> tuple[str, str] | None:
    """The stage and the class in `--channel.help CLASS`."""
    for position, word in enumerate(words):
        stage, asked, _ = word.removeprefix("--").partition(".help")
        if asked and stage in GROUPS:
            [(_, name)] = split_flags([word] if "=" in word else words[position : position + 2])
            return stage, name
    return None


class _Unparsed(FitCLI):
    """Has the parser, with no values. So a class may be asked about although it lacks an argument."""

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = Namespace(seed_everything=False)


def _print_help(words: list[str]) -> None:
    asked = _stage_asked_about(words)
    every_stage_on: dict[str, Any] = {stage: {} for stage in GROUPS if STAGES[stage].default}
    parser = _Unparsed(Arguments([every_stage_on], [asked] if asked else [])).parser
    if asked:
        _print_settings([action for action in actions_of(parser) if action.dest.startswith(f"{asked[0]}.")])
        return
    if not {"-h", "--help"} & set(words):
        parser.parse_args(words)  # the help of one class
    presets = textwrap.fill(", ".join(preset_names()), 100, initial_indent="  ", subsequent_indent="  ")
    lines = "\n".join(f"  {f'--{stage} CLASS':<22}{STAGES[stage].words}" for stage in STAGES)
    print(_DESCRIPTION.format(presets=presets, stages=lines))
    _print_settings(actions_of(parser))


def _print_settings(actions: list[argparse.Action]) -> None:
    section = None
    for action in sorted(actions, key=lambda action: action.dest.startswith("trainer")):
        group, _, key = action.dest.partition(".")
        hidden = key.endswith("help") or (group == "trainer" and action.dest not in _OUR_WORDS)
        is_setting = type_of(action) is not None and action.help not in (None, argparse.SUPPRESS)
        if hidden or not is_setting:
            continue
        heading = group if key or group == "power" else "run"
        if heading != section:
            section = heading
            print(f"{section}:")
        text = _OUR_WORDS.get(action.dest, " ".join(str(action.help).replace("%%", "%").split()))
        default = "" if action.default is None else f" [{action.default}]"
        print(textwrap.fill(text + default, 110, initial_indent=f"  --{action.dest:<31} ", subsequent_indent=" " * 36))
