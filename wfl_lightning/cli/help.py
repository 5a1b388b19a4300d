"""`wfl fit --help`: examples, the presets, and one line for each setting."""

import argparse
import textwrap

from wfl_lightning.config.arguments import preset_names

_DESCRIPTION = """\
Train one model by federated learning over a wireless channel.

  wfl fit                                    a quick demonstration on a bundled sample of MNIST
  wfl fit --config mnist                     the paper's setting, on full MNIST
  wfl fit --config mnist --config data/noniid --config scheme/ideal --run_dir runs/a
  wfl fit --run_dir runs/a --resume          continue a run that was stopped
  wfl fit --config mnist --print_config      show every setting, and run nothing

Later configs win over earlier ones, and flags win over configs. Presets:
{presets}

A setting that takes a class has its arguments below it, as in --power.constraint sum;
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


def print_help(parser: argparse.ArgumentParser) -> None:
    presets = textwrap.fill(", ".join(preset_names()), 100, initial_indent="  ", subsequent_indent="  ")
    print(_DESCRIPTION.format(presets=presets))
    section = None
    for action in sorted(parser._actions, key=lambda action: action.dest.startswith("trainer")):
        group, _, key = action.dest.partition(".")
        hidden = key.endswith("help") or (group == "trainer" and action.dest not in _OUR_WORDS)
        is_setting = hasattr(action, "_typehint") and action.help not in (None, argparse.SUPPRESS)
        if hidden or not is_setting:
            continue
        if section != (section := group if key or group == "power" else "run"):
            print(f"{section}:")
        text = _OUR_WORDS.get(action.dest, " ".join(str(action.help).replace("%%", "%").split()))
        default = "" if action.default is None else f" [{action.default}]"
        print(textwrap.fill(text + default, 110, initial_indent=f"  --{action.dest:<31} ", subsequent_indent=" " * 36))
