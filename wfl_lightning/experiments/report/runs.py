"""Reading run folders into a DataFrame with a row for each run, also for those that a sweep planned in vain."""

import csv
import importlib
import inspect
import io
from collections import Counter, defaultdict
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from wfl_lightning.config.arguments import read_config
from wfl_lightning.rounds.stage_table import STAGES
from wfl_lightning.runs.folder import (
    ROSTER,
    SCORED_ROUNDS,
    STALE,
    RosterEntry,
    RunFolder,
    describe_silence,
    read_roster,
)
from wfl_lightning.runs.identity import Settings, is_optional, material, settings_for_any_seed, tell_versions_apart
from wfl_lightning.runs.sources import Sources, read_sources
from wfl_lightning.support.errors import InputError, first_line
from wfl_lightning.support.files import read_text, spreadsheet_text
from wfl_lightning.support.rules import LATEST_RULES
from wfl_lightning.support.setting_units import spell_alike

# A report imports none of the user's code. If one of their classes gained an argument, its code changed anyway.
_IMPORTABLE = ("wfl_lightning.", "torch.", "torchmetrics.")
# Before version 3.1, pandas' default parser can miss a number's last digit.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


class Run(NamedTuple):
    """A row of the frame. `labels.labelled` adds the column `group`.

    Attributes:
        status: finished, diverged, failed or unfinished.
        settings: Empty for a planned run of which no seed left a folder. Only its name tells what it was.
        metrics: Its metrics.csv, indexed by round.
        undefined: For each metric, how many of the scored rounds logged it as NaN.
        doubts: Why its score may mislead, though it counts.
    """

    path: Path
    name: str
    seed: Any
    status: str
    settings: Settings
    sources: Sources
    summary: dict[str, Any]
    metrics: pd.DataFrame
    undefined: dict[str, int]
    doubts: tuple[str, ...]


def root(key: str) -> str:
    return key.partition(".")[0]


def rules_of(run: Run) -> int:
    return run.settings.get("model.rules", LATEST_RULES)


def is_of_draws(settings: Settings) -> bool:
    """True for a run of `wfl radio`, whose rounds are draws with no training."""
    return "draws" in settings


def scored_rounds(settings: Settings) -> slice:
    return slice(None if is_of_draws(settings) else -SCORED_ROUNDS, None)


def logged(run: Run, metric: str) -> pd.Series:
    """The metric's values, by the rounds that have one."""
    return run.metrics[metric].dropna() if metric in run.metrics else pd.Series(dtype=float)


def any_logs(runs: pd.DataFrame, *metrics: str) -> bool:
    return any(name in table and table[name].notna().any() for table in runs["metrics"] for name in metrics)


def read_runs(paths: list[Path]) -> pd.DataFrame:
    """Return a row for each run at or below the paths, with the columns of `Run` and settings that can be compared."""
    planned = _planned_runs(paths)
    found: dict[Path, Path] = {}
    for path in paths:
        folders = run_folders(path)
        if not folders and path.resolve() not in planned and not read_roster(path):
            raise InputError(f"{path} holds no run folder." if path.exists() else f"{path} does not exist.")
        found |= {folder.resolve(): folder for folder in folders}
    if not found:
        raise InputError(f"No run in {paths[0]} has started. The sweep's logs/ folder says why.")
    runs = _as_planned({key: read_run(RunFolder(folder)) for key, folder in found.items()}, planned)
    known, lost = [run for run in runs if run.settings], [run for run in runs if not run.settings]
    known = [run._replace(settings=settings) for run, settings in zip(known, _comparable(known), strict=True)]
    return pd.DataFrame(known + lost, dtype=object)


def run_folders(path: Path) -> list[Path]:
    """Those at or below a path. A sweep's stale runs count only if the path names their folder."""

    def is_set_aside(folder: Path) -> bool:
        above = folder.parent
        return above.name == STALE and path in above.parents and (above.parent / ROSTER).exists()

    folders = (file.parent for file in sorted(path.rglob("metrics.csv")))
    return [folder for folder in folders if RunFolder(folder).config.exists() and not is_set_aside(folder)]


def read_run(folder: RunFolder) -> Run:
    settings = settings_for_any_seed(read_config(folder.config))
    if not {"power", "seed"} <= settings.keys() or not ("data.dataset" in settings or is_of_draws(settings)):
        raise InputError(f"{folder.config} is not the config of a run.")
    summary = folder.read_summary()
    metrics, undefined = _read_metrics(folder.metrics, scored_rounds(settings))
    return Run(
        path=folder.path,
        name=str(settings.get("name") or folder.path.name),
        seed=settings["seed"],
        status=summary["status"] if summary.get("status") in ("finished", "diverged", "failed") else "unfinished",
        settings=settings,
        sources=read_sources(folder),
        summary=summary,
        metrics=metrics,
        undefined=undefined,
        doubts=_doubts(summary, metrics),
    )


def _read_metrics(file: Path, scored: slice) -> tuple[pd.DataFrame, dict[str, int]]:
    """Read what `RunFolder.read_rows` does, several times as fast, and count the NaNs in the scored rounds."""
    text = read_text(file, max_megabytes=4096).rpartition("\n")[0]  # a kill can leave a last line unfinished
    header, *lines = text.split("\n")
    if not lines:
        return pd.DataFrame(), {}
    try:
        table = pd.read_csv(io.StringIO(text), dtype=float, **_EXACT)
    except ValueError as error:
        raise InputError(f"{file} is damaged: {first_line(error)}.") from error
    rounds = range(1, len(table) + 1)
    if list(table.get("round", ())) != list(rounds):
        raise InputError(f"{file} is damaged: its rounds do not count up from 1.")
    with_nan = csv.DictReader([header, *(line for line in lines[scored] if "nan" in line)])
    undefined = Counter(_as_logged(name) for row in with_nan for name, cell in row.items() if cell == "nan")
    return table.set_axis(rounds).rename(columns=_as_logged), dict(undefined)


def _as_logged(column: str) -> str:
    """Return a column's name without the apostrophe that keeps a spreadsheet from running it."""
    return column[1:] if column == spreadsheet_text(column[1:]) else column


def _doubts(summary: dict[str, Any], metrics: pd.DataFrame) -> tuple[str, ...]:
    doubts = [describe_silence([{"devices/selected": count} for count in metrics.get("devices/selected", ())])]
    if summary.get("stuck"):
        doubts.append("stuck at chance")
    if span := summary.get("rounds_in_doubt"):
        first, last = span
        doubts.append(f"round {first} in doubt" if first == last else f"rounds {first} to {last} in doubt")
    return tuple(filter(None, doubts))


def _planned_runs(paths: list[Path]) -> dict[Path, RosterEntry]:
    """The entries of the sweeps below the paths, and of the runs that a path names itself."""
    planned: dict[Path, RosterEntry] = {}
    named = defaultdict(set)
    for path in map(Path.resolve, paths):
        named[path.parent].add(path.name)
        for file in sorted(path.rglob(ROSTER.as_posix())):
            out = file.parents[len(ROSTER.parts) - 1]
            planned |= {out / name: entry for name, entry in read_roster(out).items()}
    for out, names in named.items():
        planned |= {out / name: entry for name, entry in read_roster(out).items() if name in names}
    return {path.resolve(): entry for path, entry in planned.items()}


def _as_planned(found: dict[Path, Run], planned: dict[Path, RosterEntry]) -> list[Run]:
    """Add the planned runs that left no folder. Each takes its settings from another seed, if one has a folder."""
    siblings = {(path.parent, entry.family): found[path] for path, entry in planned.items() if path in found}
    runs = dict(found)
    for path, entry in planned.items():
        run = found.get(path) or _absent_run(path, entry, siblings.get((path.parent, entry.family)))
        if run.settings and run.status != "finished" and entry.rounds is not None:
            run = run._replace(settings=run.settings | {"rounds": entry.rounds})  # its sweep was extended without it
        runs[path] = run
    return list(runs.values())


def _absent_run(path: Path, entry: RosterEntry, sibling: Run | None) -> Run:
    settings, sources = {}, {}
    if sibling and entry.seed is not None:
        settings, sources = sibling.settings | {"seed": entry.seed}, sibling.sources
    name, status = str(settings.get("name") or path.name), "failed" if entry.error else "unfinished"
    return Run(path, name, entry.seed, status, settings, sources, {}, pd.DataFrame(), {}, ())


def _comparable(runs: list[Run]) -> list[Settings]:
    """The runs' settings, written so that they are equal wherever the runs did the same."""
    stored = [dict(run.settings) for run in runs]
    spell_alike(stored)
    in_use = {(key, _kind_of_owner(key, settings)) for settings in stored for key in material(settings)}
    in_order = sorted(in_use, key=repr)
    return tell_versions_apart(
        [(_with_defaults(settings, in_order), run.sources) for settings, run in zip(stored, runs, strict=True)]
    )


def _kind_of_owner(key: str, settings: Settings) -> tuple[Any, bool]:
    """Runs in which this is equal have the same arguments beside `key`."""
    return settings.get(key.rpartition(".")[0]), is_of_draws(settings)


def _with_defaults(settings: Settings, in_use: list[tuple[str, Any]]) -> Settings:
    """Add the settings that other runs have for the same classes. A run that is older than one had its default."""
    roots, defaults = set(map(root, settings)), {}
    for key, owners_kind in in_use:
        is_on = root(key) in roots or not is_optional(key)
        if key not in settings and is_on and _kind_of_owner(key, settings) == owners_kind:
            owner, _, name = key.rpartition(".")
            default = _defaults_of(_class_of(owner, settings)).get(name, inspect.Parameter.empty)
            if default is None or isinstance(default, str | int | float | tuple):
                defaults[key] = list(default) if isinstance(default, tuple) else default
    return settings | defaults


def _class_of(key: str, settings: Settings) -> Any:
    """The class whose arguments lie below a key, or None. The Trainer's are saved only if set, so it needs none."""
    if not key or root(key) == "trainer":
        return None
    if isinstance(path := settings.get(key), str):
        return _imported(path) if path.startswith(_IMPORTABLE) else None
    if "." in key:  # a group such as model.local
        owner, _, name = key.rpartition(".")
        return type(_defaults_of(_class_of(owner, settings)).get(name))
    # These import torch, which a report does without unless its runs come from different releases.
    paths = {"model": "FederatedModule", "data": "FederatedData"}
    paths |= {name: f"callbacks.{stage.default}" for name, stage in STAGES.items() if stage.default}
    return _imported(f"wfl_lightning.{paths[key]}") if key in paths else None


def _imported(path: str) -> Any:
    module, _, name = path.rpartition(".")
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


@cache
def _defaults_of(found: Any) -> dict[str, Any]:
    """Return a class's default arguments, with those that it passes on to its bases."""
    defaults: dict[str, Any] = {}
    for base in getattr(found, "__mro__", ()):
        if inspect.isfunction(constructor := vars(base).get("__init__")):
            parameters = inspect.signature(constructor).parameters.values()
            defaults = {parameter.name: parameter.default for parameter in parameters} | defaults
    return defaults
