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

from filelock import FileLock, Timeout

from wfl_lightning.config.arguments import load_config, read_arguments, read_config, split_flags
from wfl_lightning.experiments.sweep_file import Point, Sweep, as_text, setting_of
from wfl_lightning.runs.folder import STALE, RosterEntry, RunFolder, read_roster, write_roster
from wfl_lightning.runs.identity import essential_settings, settings_of
from wfl_lightning.runs.sources import Digests, changed_sources, names_a_file, read_sources
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.rules import LATEST_RULES, OLDEST_RULES
from wfl_lightning.support.setting_units import comparable
from wfl_lightning.support.settings import flat_settings, map_texts, texts_in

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

    @property
    def ranks(self) -> int | None:
        """None if the run picks its own GPUs."""
        return self.count("trainer.devices", default=1)

    @property
    def may_use_a_gpu(self) -> bool:
        return self.command == "fit" and str(self.settings.get("trainer.accelerator")).lower() != "cpu"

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


class _Description(NamedTuple):
    words: list[str]
    settings: dict[str, Any]
    as_written: dict[str, Any]
    """The settings that tell it from other runs."""
    appended: list[tuple[str, str]]
    label: str

    @property
    def identity(self) -> dict[str, Any]:
        return dict(map_texts(self.as_written, lambda key, text: _with_variables(text)))

    @property
    def meaning(self) -> str:
        """The same for runs that differ only in how they spell a quantity, such as 20 dBm and 100 mW."""
        return self.digest(comparable(self.identity))

    def digest(self, identity: dict[str, Any]) -> str:
        """Stored sweeps are found by this, so it must not change."""
        texts = {key: as_text(value) for key, value in identity.items()}
        return hashlib.sha256(json.dumps([texts, self.appended], sort_keys=True).encode()).hexdigest()[:10]


def _with_variables(text: str) -> str:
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
    runs: list[_Description],
    describe: Callable[[int, Collection[str]], _Description],
    have_unknown_settings: Callable[[list[list[str]]], list[bool]],
) -> dict[int, set[str]]:
    """By the number of a run, the keys that its class does not take, though that of another run does."""
    # For each key whose class differs among the runs, the numbers of the runs with each class.
    groups = {key: _numbers_by_class(_owner(key), runs) for key in keys}
    groups = {key: by_class for key, by_class in groups.items() if len(by_class) > 1}
    foreign = defaultdict(set)
    for key, by_class in groups.items():
        # One run of each class is tried with this key alone, and with none, which shows whether the key is at fault.
        left_out = (groups.keys() - {key}, groups.keys())
        refused = have_unknown_settings([describe(first, some).words for first, *_ in by_class for some in left_out])
        refusing = [numbers for at, numbers in enumerate(by_class) if refused[2 * at] and not refused[2 * at + 1]]
        if 0 < len(refusing) < len(by_class):
            logger.warning("%s goes only to the runs whose %s takes it.", key, _owner(key))
            for number in itertools.chain(*refusing):
                foreign[number].add(key)
    return foreign


def _owner(key: str) -> str:
    return setting_of(key).rpartition(".")[0]


def _numbers_by_class(owner: str, runs: list[_Description]) -> list[list[int]]:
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
        run.folder.path.name: RosterEntry(run.count("seed", default=0), run.rounds, run.family, run.content, run.error)
        for run in runs
    }
    started = {name: entry for name, entry in earlier.items() if (out / name).is_dir()}
    families = {entry.family for entry in (started | planned).values()}
    failed = {name: entry for name, entry in earlier.items() if entry.error and entry.family in families}
    if (roster := started | failed | planned) != earlier:
        write_roster(out, roster)


def find_stale(runs: list[SweepRun], digests: Digests) -> None:
    """Set `changes` on each stale run. If a change was undone, bring back the run that it had outdated."""
    restored = 0
    for run in runs:
        run.changes = _changes(run, run.folder, digests)
        if run.folder.config.exists() and not run.changes:
            continue
        versions = map(RunFolder, sorted((run.folder.path.parent / STALE).glob(f"{run.folder.path.name}.*")))
        valid = next((old for old in versions if old.sources.exists() and not _changes(run, old, digests)), None)
        if valid is not None:
            if run.folder.path.exists():
                _move_aside(run)
            valid.path.rename(run.folder.path)
            run.changes = []
            restored += 1
    if restored:
        logger.warning("A change was undone, so %d of the stale runs came back into use.", restored)


def set_aside(runs: list[SweepRun]) -> None:
    """Move stale runs away, so that they start afresh."""
    if not runs:
        return
    changes = dict.fromkeys(change for run in runs for change in run.changes)
    for run in runs:
        _move_aside(run)
        run.changes = []
    logger.warning(
        "%s out of date, because %s changed. The old results are kept in %s.",
        "1 run is" if len(runs) == 1 else f"{len(runs)} runs are",
        " and ".join(changes),
        runs[0].folder.path.parent / STALE,
    )


def _changes(run: SweepRun, folder: RunFolder, digests: Digests) -> list[str]:
    """Compare a folder's sources with those that the run's command names now."""
    try:
        recorded = read_sources(folder)
        saved = settings_of(read_config(folder.config)) if recorded else {}
    except InputError as error:
        raise InputError(f"Cannot tell whether {folder.path} is up to date. {error}") from error
    # The saved paths may be those of before a move. The saved class paths are the full ones.
    written = texts_in({"data.root": "data"} | run.settings)
    paths = {key: written[key] for key, source in recorded.items() if source.kind != "code" and key in written}

    def current(key: str, saved_text: str) -> str:
        text = _with_variables(paths.get(key, saved_text))
        return saved_text if "${" in text else text

    return list(changed_sources(recorded, map_texts(saved, current), digests).values())


def _move_aside(run: SweepRun) -> None:
    try:
        with FileLock(run.folder.lock, timeout=3):
            pass
    except Timeout:
        raise InputError(f"Another run is using {run.folder.path}.") from None
    aside = run.folder.path.parent / STALE
    aside.mkdir(exist_ok=True)
    places = (aside / f"{run.folder.path.name}.{number}" for number in itertools.count(1))
    run.folder.path.rename(next(place for place in places if not place.exists()))
