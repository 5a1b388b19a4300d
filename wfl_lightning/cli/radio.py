"""`wfl radio`: draws of the channel with no training."""

import math
import sys
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

from filelock import FileLock
from lightning import Callback
from tqdm import tqdm

from wfl_lightning.cli.main import Options
from wfl_lightning.cli.run import answer_questions, find_run, parse
from wfl_lightning.config.arguments import read_arguments
from wfl_lightning.data.datamodule import USUAL_DEVICES
from wfl_lightning.rounds.stage_table import STAGES
from wfl_lightning.rounds.stages import Stages
from wfl_lightning.runs.folder import Row, RunFolder, describe_silence
from wfl_lightning.runs.identity import check_same_run, is_incidental, settings_of
from wfl_lightning.runs.interpolation import as_used
from wfl_lightning.runs.recorder import acquire, check_free
from wfl_lightning.runs.sources import SourceKeeper
from wfl_lightning.simulation.radio import USUAL_DRAWS, play_draws
from wfl_lightning.support.errors import InputError, check_count, first_line, warn
from wfl_lightning.support.files import write_atomically, write_csv
from wfl_lightning.support.settings import dump_yaml

_WITHOUT_EFFECT = ("gap",)  # which `wfl fit` always has; any other stage that needs models is refused by its name
_SETTINGS = ("draws", "seed", "data.devices", "model.cohort", "trainer.callbacks")
_FLAGS = """It takes these flags of `wfl fit`, whose --help describes them: --config, --seed, --run_dir, --resume,
--name, --data.devices, --model.cohort, --trainer.callbacks, and those of {stages}."""


def radio(words: list[str]) -> int:
    if {"-h", "--help"} & set(words):
        stage_flags = [f"--{name}" for name, stage in STAGES.items() if not stage.needs_models]
        options = Options("radio", _FLAGS.format(stages=", ".join(stage_flags)))
        options.add_argument("--draws", metavar="N", help=f"How many. Default: {USUAL_DRAWS}.")
        options.parse_args(["--help"])
    prints_config, words = "--print_config" in words, [word for word in words if word != "--print_config"]
    answer_questions(words)
    folder, saved = find_run(words)
    if saved is not None and "draws" not in saved:
        raise InputError(f"{folder.path} holds a fit. Continue it with `wfl fit`, or choose another --run_dir.")
    cli = parse(words, saved or {"draws": USUAL_DRAWS})
    _check_all_take_effect(words)
    config = _radio_part(cli.saved_config())
    if prints_config:
        print(dump_yaml(as_used(config)), end="")
        return 0
    sources = SourceKeeper(folder, settings_of(config))
    if saved is None:
        check_free(folder)
    else:
        check_same_run(folder.path, saved, config, sources.movable_keys())
        if folder.read_summary().get("status") == "finished":
            sources.check_unchanged(will_play=False)
            return _close(folder, folder.read_rows())

    stages = [stage for stage in cli.build_stages() if getattr(stage, "stage", None) not in _WITHOUT_EFFECT]
    devices = cli.config.data.devices
    devices = USUAL_DEVICES if devices is None else check_count("data.devices", devices)
    draws = play_draws(stages, devices, cli.config.draws, cli.config.seed, cli.config.model.cohort)
    rows = [next(draws)]  # a refusal comes by now, and leaves no folder
    lock = FileLock(folder.lock)
    acquire(lock)
    try:
        if saved is None:
            check_free(folder)
        write_atomically(folder.config, dump_yaml(config))
        sources.record()
        is_quiet = cli.config.trainer.enable_progress_bar is False or not sys.stderr.isatty()
        with tqdm(draws, "Draws", cli.config.draws, initial=1, disable=is_quiet) as counted:
            _record(folder, stages, rows, iter(counted), cli.config.draws)
        sources.update()
    finally:
        draws.close()
        lock.release()
    return _close(folder, rows)


def _takes_effect(key: str) -> bool:
    names = (*_SETTINGS, *STAGES.keys() - _WITHOUT_EFFECT)
    return is_incidental(key) or any(f"{key.removesuffix('+')}.".startswith(f"{name}.") for name in names)


def _check_all_take_effect(words: list[str]) -> None:
    """Refuse a flag that only a fit could use. A config may serve both, so its other settings get a warning."""
    arguments = read_arguments(words)
    for key, _ in arguments.flags:
        if not _takes_effect(key):
            remedy = "Set --draws instead." if key == "rounds" else "Leave it out, or run `wfl fit`."
            raise InputError(f"{key} has no effect on draws with no training. {remedy}")
    settings = arguments.settings()
    unused = [key for key in settings if not _takes_effect(key) and not key.startswith("resolved.")]
    if settings.get("wandb.mode") == "online":
        unused.append("wandb.mode")
    if unused:
        warn(f"These settings have no effect on draws with no training: {', '.join(unused)}.")


def _radio_part(config: dict[str, Any]) -> dict[str, Any]:
    """The part of a fit's config that draws use."""
    kept = {key: value for key, value in config.items() if _takes_effect(key) or key == "resolved"}
    for group, _, key in (setting.partition(".") for setting in _SETTINGS if "." in setting):
        if key in config[group]:
            kept[group] = {key: config[group][key]}
    if kept["data"]["devices"] is None:
        kept["data"]["devices"] = USUAL_DEVICES
    return kept


def _record(folder: RunFolder, stages: list[Callback], rows: list[Row], draws: Iterator[Row], count: int) -> None:
    """Add the remaining draws to `rows`, and write the folder however that ends."""
    facts = {
        "rounds": count,
        "draws": count,
        "stages": {stage: owner.declaration() for stage, owner in Stages(stages).owners.items()},
        "versions": {name: version(name) for name in ("wfl-lightning", "numpy", "cvxpy", "scs")},
    }
    folder.metrics.unlink(missing_ok=True)  # draws that were cut short start again
    folder.write_summary({"status": "running", **facts})
    outcome = {"status": "interrupted"}
    try:
        for row in draws:
            rows.append(row)
        outcome = {"status": "finished"}
    except Exception as error:
        outcome = {"status": "failed", "error": first_line(error)}
        raise
    finally:
        names = list(dict.fromkeys(name for row in rows for name in row))
        write_csv(folder.metrics, names, ([_cell(row.get(name)) for name in names] for row in rows))
        folder.write_stage_tables(stages)
        folder.write_summary(outcome | facts)


def _cell(value: float | None) -> float | None:
    """A plain number, since a callback may log a tensor."""
    return value if value is None or type(value) is int else float(value)


def _close(folder: RunFolder, rows: list[Row]) -> int:
    print(f"Finished {len(rows)} draws. Their means:")
    for name in ("mse", "nmse", "misalignment", "noise"):
        values = [value for row in rows if not math.isnan(value := row.get(f"aggregation/{name}", math.nan))]
        print(f"  aggregation/{name:<14}{math.fsum(values) / len(values) if values else math.nan:.4g}")
    if silence := describe_silence(rows):
        print(f"But {silence}: see devices/selected.")
    print(f"Results are in {folder.path}: metrics.csv, summary.json, config.yaml")
    return 0
