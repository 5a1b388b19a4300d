"""What the commands that take the flags of `wfl fit` share: the process, the settings and the run's folder."""

import glob
import logging
import os
import secrets
import sys
import time
import warnings
from typing import Any

from lightning.pytorch.utilities import LightningEnum
from lightning.pytorch.utilities.rank_zero import rank_zero_only
from yaml.representer import SafeRepresenter

from wfl_lightning.cli.help import print_help
from wfl_lightning.cli.parser import FitCLI
from wfl_lightning.config.arguments import Arguments, load_config, read_arguments, read_config
from wfl_lightning.runs.folder import RunFolder
from wfl_lightning.runs.interpolation import as_used, as_written
from wfl_lightning.runs.own_code import watch_executed_files
from wfl_lightning.runs.slurm_launch import launcher_config
from wfl_lightning.support import slurm
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.files import user_path
from wfl_lightning.support.machine import keep_freed_memory
from wfl_lightning.support.settings import dump_yaml


def answer_questions(words: list[str]) -> None:
    """Begin a command. If the words ask for --help or --print_config, print that and exit."""
    prepare_process()
    watch_executed_files()
    if any(word in ("-h", "--help") or word.partition("=")[0].endswith(".help") for word in words):
        print_help(words)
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
    cli = FitCLI(Arguments([demo, launcher_config(), *configs], flags, saved and as_written(saved)))
    if saved is not None and saved.get("model", {}).get("engine") == "torch":
        if cli.config.model.engine == "native":
            raise InputError("Cannot resume with other settings: model.engine was torch, now native.")
        cli.config.model.engine = "torch"
    return cli


def find_folder(words: list[str]) -> tuple[RunFolder, bool]:
    """Return the run's folder, and whether a run that is there is to be continued."""
    settings = read_arguments(words).settings()
    resume = str(settings.get("resume")).lower() in ("true", "yes")
    run_dir = settings.get("run_dir")
    if run_dir in (None, "null"):
        if resume:
            raise InputError("--resume needs the --run_dir of the run to continue.")
        run_dir = _default_run_dir(words)
    return RunFolder(user_path(str(run_dir))), resume or slurm.was_requeued()


def stored_config(folder: RunFolder, resume: bool) -> dict[str, Any] | None:
    """The config of the run to be continued, if there is one."""
    return read_config(folder.config) if resume and folder.config.exists() else None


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
