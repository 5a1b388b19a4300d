"""A sweep's runs, and the folder of each."""

import hashlib
import itertools
import json
import logging
import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from wfl_lightning.config.arguments import load_config, read_arguments, read_config, split_flags
from wfl_lightning.experiments.sweep_file import Point, Sweep, as_text, setting_of
from wfl_lightning.runs.folder import RunFolder
from wfl_lightning.runs.identity import essential_settings
from wfl_lightning.runs.roster import Entry, read_roster, write_roster
from wfl_lightning.runs.sources import Digests, names_a_file
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.rules import LATEST_RULES, OLDEST_RULES
from wfl_lightning.support.setting_units import comparable
from wfl_lightning.support.settings import flat_settings, map_texts

logger = logging.getLogger(__name__)

_VARIABLE = re.compile(r"\$\{oc\.env:(\w+)[^}]*\}")


@dataclass
class SweepRun:
    words: list[str]
    folder: RunFolder
    settings: dict[str, Any]
    """As they were written, without the defaults."""
    family: str
    """The same for runs that differ only in their seed."""
    content: str
    """The same for runs that differ only in where their files lie."""
    vital: bool = False
    command: str = "fit"
    error: str | None = None
    changes: list[str] = field(default_factory=list)
    """What has changed since the run in the folder was made."""

    @property
    def rounds(self) -> int | None:
        return self.count("draws" if self.command == "radio" else "rounds")

    def count(self, key: str, default: int | None = None) -> int | None:
        text = str(self.settings.get(key, default))
        return int(text) if text.isdecimal() else None

    @property
    def log(self) -> Path:
        return self.folder.path.parent / "logs" / f"{self.folder.path.name}.log"

    @property
    def outcome(self) -> str:
        """finished, diverged or unfinished. A diverged run would only diverge again, so it is not repeated."""
        try:
            summary = {} if self.changes else self.folder.read_summary()
        except InputError:  # the run itself will say what is wrong
            return "unfinished"
        if summary.get("status") == "finished" and self.rounds in (None, summary["rounds"]):
            return "finished"
        return "diverged" if summary.get("status") == "diverged" else "unfinished"


def with_variables(text: str) -> str:
    """Fill in each ${oc.env:NAME} that is set."""
    return _VARIABLE.sub(lambda match: os.environ.get(match[1], match[0]), text)


def stored_rules(folder: RunFolder) -> int | None:
    """The version of the rules that a folder's run follows. None if it has no config that can be read."""
    try:
        return int(flat_settings(read_config(folder.config)).get("model.rules", LATEST_RULES))
    except (InputError, ValueError, TypeError):
        return None


def plan_runs(
    sweep: Sweep,
    overrides: list[str],
    out: Path,
    digests: Digests | None = None,
    have_unknown_settings: Callable[[list[list[str]]], list[bool]] | None = None,
) -> list[SweepRun]:
    """Name each run's folder after its settings, so that a run with other settings never takes its place.

    Args:
        sweep: The command and its points.
        overrides: Flags for every run, which win over the sweep's.
        out: The folder of the runs' folders.
        digests: Reads the files that the settings name.
        have_unknown_settings: Tells, for the words of several commands, which the parser refuses for an unknown key.
    """
    overridden = {key for key, _ in split_flags(overrides)} - {"config"}
    if overridden & {"run_dir", "resume"}:
        raise InputError("A sweep sets --run_dir and --resume itself. Give --out.")
    points = [{key: value for key, value in point.items() if key not in overridden} for point in sweep.points]
    varied = [key for key in points[0] if len({as_text(point[key]) for point in points}) > 1]
    command = "radio" if sweep.is_radio or "draws" in overridden else "fit"

    def describe(number: int, without: Collection[str] = ()) -> _Description:
        point = {key: value for key, value in points[number].items() if key not in without}
        words = sweep.words(point) + overrides
        if without:
            words = [f"--{key}={text}" for key, text in split_flags(words) if key not in without]
        return _describe(command, words, {key: point[key] for key in varied if key in point})

    described = [describe(number) for number in range(len(points))]
    if have_unknown_settings is not None:
        keys = dict.fromkeys([*points[0], *(key for key, _ in split_flags(overrides))])
        for number, foreign in _foreign_arguments(keys, described, describe, have_unknown_settings).items():
            described[number] = describe(number, foreign)
    folders = _Folders(out, digests or Digests(), described)
    runs: dict[Path, SweepRun] = {}
    for run, point in zip(described, sweep.points, strict=True):
        content = folders.content_of(run)
        folder = RunFolder(folders.find(run, content))
        family = run.digest(comparable(run.identity) | {"seed": None})
        is_vital = point in sweep.vital
        runs.setdefault(folder.path, SweepRun(run.words, folder, run.settings, family, content, is_vital, command))
    return list(runs.values())


def _foreign_arguments(
    keys: Iterable[str],
    runs: "list[_Description]",
    describe: "Callable[[int, Collection[str]], _Description]",
    have_unknown_settings: Callable[[list[list[str]]], list[bool]],
) -> dict[int, set[str]]:
    """By the number of a run, the keys that its class does not take, though that of another run does."""
    # For each key whose class differs among the runs, the numbers of the runs with each class.
    groups = {key: _numbers_by_class(_owner(key), runs) for key in keys}
    groups = {key: by_class for key, by_class in groups.items() if len(by_class) > 1}
    foreign = defaultdict(set)
    for key, by_class in groups.items():
        # One run of each class is tried with this key alone, and with none, which shows whether the key is at fault.
        with_it = have_unknown_settings([describe(first, groups.keys() - {key}).words for first, *_ in by_class])
        without = have_unknown_settings([describe(first, groups.keys()).words for first, *_ in by_class])
        refusing = [numbers for at, numbers in enumerate(by_class) if with_it[at] and not without[at]]
        if 0 < len(refusing) < len(by_class):
            logger.warning("%s goes only to the runs whose %s takes it.", key, _owner(key))
            for number in itertools.chain(*refusing):
                foreign[number].add(key)
    return foreign


def _owner(key: str) -> str:
    return setting_of(key).rpartition(".")[0]


def _numbers_by_class(owner: str, runs: "list[_Description]") -> list[list[int]]:
    numbers = defaultdict(list)
    for number, run in enumerate(runs):
        numbers[as_text(run.settings.get(owner, run.settings.get(f"{owner}.class_path")))].append(number)
    return list(numbers.values())


def beaten_configs(sweep: Sweep, overrides: list[str]) -> dict[str, list[str]]:
    """For each --config among the overrides, the settings in which it loses to another value of the sweep's."""
    given, swept = split_flags(overrides), defaultdict(set)
    for words in map(sweep.words, sweep.points):
        for key, text in split_flags(words):
            swept[setting_of(key)].add(text)
    for key, _ in given:
        swept.pop(setting_of(key), None)
    beaten = {}
    for name in (text for key, text in given if key == "config"):
        own = {setting_of(key): as_text(value) for key, value in flat_settings(load_config(name)).items()}
        if keys := [key for key, text in own.items() if swept.get(key, set()) - {text}]:
            beaten[name] = keys
    return beaten


class _Description(NamedTuple):
    words: list[str]
    settings: dict[str, Any]
    as_written: dict[str, Any]
    """The settings that tell it from other runs."""
    appended: list[tuple[str, str]]
    label: str

    @property
    def identity(self) -> dict[str, Any]:
        return dict(map_texts(self.as_written, lambda key, text: with_variables(text)))

    @property
    def meaning(self) -> str:
        """The same for runs that differ only in how they spell a quantity, such as 20 dBm and 100 mW."""
        return self.digest(comparable(self.identity))

    def digest(self, identity: dict[str, Any]) -> str:
        """Stored sweeps are found by this, so it must not change."""
        texts = {key: as_text(value) for key, value in identity.items()}
        return hashlib.sha256(json.dumps([texts, self.appended], sort_keys=True).encode()).hexdigest()[:10]


def _describe(command: str, words: list[str], varied: Point) -> _Description:
    try:
        arguments = read_arguments(words)
        settings = arguments.settings()
        appended = [flag for flag in arguments.flags if flag[0].startswith("trainer.callbacks")]
    except InputError:  # this run alone will fail, and say why
        settings, appended = {"words": words}, []
    # More rounds extend a run, unless the rounds are what is swept.
    swept = {key: value for key, value in varied.items() if key != "config"}
    identity = {"seed": 0} | essential_settings(settings) | {"rounds": None} | swept
    if command != "fit":
        identity["command"] = command
    label = "_".join(f"{key.split('.')[-1]}={as_text(value)}" for key, value in varied.items()) or "run"
    return _Description(words, settings, identity, appended, re.sub(r"[^A-Za-z0-9_.=+]+", "-", label)[:120])


class _Folders:
    """Finds each run the folder that an earlier command gave it, or else a new one."""

    def __init__(self, out: Path, digests: Digests, runs: list[_Description]) -> None:
        self._out, self._digests = out, digests
        self._by_digest = {path.name.rpartition("-")[2]: path for path in out.glob("*-*") if path.is_dir()}
        taken = [(run.meaning, path) for run in runs if (path := self._by_digest.get(run.digest(run.identity)))]
        self._by_meaning = dict(taken)
        self._free = set(self._by_digest.values()) - {path for _, path in taken}
        roster = read_roster(out)
        self._by_content = {entry.content: out / name for name, entry in roster.items() if out / name in self._free}

    def content_of(self, run: _Description) -> str:
        return run.digest(map_texts(comparable(run.identity), self._digest_if_a_file))

    def find(self, run: _Description, content: str) -> Path:
        if run.meaning not in self._by_meaning:
            new = self._out / f"{run.label}-{run.digest(run.identity)}"
            earlier = self._by_content.pop(content, None)
            self._by_meaning[run.meaning] = earlier or self._named_otherwise(run) or new
        return self._by_meaning[run.meaning]

    def _digest_if_a_file(self, key: str, text: str) -> str:
        if names_a_file(key, text, self._out):
            return self._digests.of_file(text) or text
        return text

    def _named_otherwise(self, run: _Description) -> Path | None:
        """Find a run whose folder was named without model.rules, or by a release that did not fill in variables."""
        wanted = run.identity.get("model.rules")
        others = {key: value for key, value in run.as_written.items() if key != "model.rules"}
        path = self._by_digest.get(run.digest(others))
        if path is None or path not in self._free:
            return None
        return path if str(stored_rules(RunFolder(path))) == str(wanted or OLDEST_RULES) else None


def enrol(runs: list[SweepRun]) -> None:
    """Write the runs into their sweep's roster. An earlier command's failure stays while its other seeds matter."""
    out = runs[0].folder.path.parent
    earlier = read_roster(out)
    planned = {
        run.folder.path.name: Entry(run.count("seed", default=0), run.rounds, run.family, run.content, run.error)
        for run in runs
    }
    started = {name: entry for name, entry in earlier.items() if (out / name).is_dir()}
    families = {entry.family for entry in (started | planned).values()}
    failed = {name: entry for name, entry in earlier.items() if entry.error and entry.family in families}
    if (roster := started | failed | planned) != earlier:
        write_roster(out, roster)
