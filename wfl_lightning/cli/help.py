"""`wfl fit --help`: examples, the presets, and one line for each setting."""

import argparse
import textwrap
from typing import Any

from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser

from wfl_lightning.cli.parser import FitCLI
from wfl_lightning.config.arguments import Arguments, preset_names, split_flags
from wfl_lightning.config.stage_classes import GROUPS
from wfl_lightning.rounds.stage_table import STAGES
from wfl_lightning.support.jsonargparse_private import actions_of, type_of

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


def _stage_asked_about(words: list[str]) -> tuple[str, str] | None:
    """The stage and the class in `--channel.help CLASS`."""
    for position, word in enumerate(words):
        stage, asked, _ = word.removeprefix("--").partition(".help")
        if asked and stage in GROUPS:
            flag = [word] if "=" in word else words[position : position + 2]
            [(_, name)] = split_flags(flag)
            return stage, name
    return None


class _Unparsed(FitCLI):
    """Has the parser, with no values. So a class may be asked about although it lacks an argument."""

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = Namespace(seed_everything=False)


def print_help(words: list[str]) -> None:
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
