"""The files that a run or a sweep stores, in each version of their format."""

import csv
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from wfl_lightning.support.errors import InputError, first_line
from wfl_lightning.support.files import read_text, write_atomically, write_csv
from wfl_lightning.support.rules import OLDEST_RULES

FORMAT_VERSION = 5

# For each earlier format, the settings that it lacks and that keep its runs what they were.
_IMPLIED_SETTINGS: dict[int, dict[str, dict[str, Any]]] = {
    1: {"model": {"engine": "torch", "rules": OLDEST_RULES}, "data": {"share_remainder": False}},
    2: {"model": {"rules": OLDEST_RULES}},
}

SCORED_ROUNDS = 20
"""The paper scores a run by its mean test accuracy over this many final rounds."""

_NOTABLE_SILENCE = 0.1
"""The share of rounds without a transmission from which a run says so."""

ROSTER = Path("logs", "runs.json")
STALE = "stale"
"""The folder, beside a sweep's runs, for those that their sources have outdated."""

Row = dict[str, float]


def check_version(what: object, version: object) -> None:
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{what} has format version {version}, but this release reads up to {FORMAT_VERSION}. "
            "Upgrade wfl-lightning."
        )


def upgrade_config(source: object, config: dict[str, Any]) -> dict[str, Any]:
    """Return a config without its version, and with whatever keeps an earlier format's run what it was."""
    config = dict(config)
    version = config.pop("format_version", FORMAT_VERSION)  # people write none
    check_version(source, version)
    for group, settings in _IMPLIED_SETTINGS.get(version, {}).items():
        if isinstance(own := config.get(group, {}), dict):
            config[group] = own | {key: value for key, value in settings.items() if key not in own}
    return config


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = path / "config.yaml"
        self.metrics = path / "metrics.csv"
        self.held_out = path / "held_out.csv"
        self.link_budget = path / "link_budget.csv"
        self.layout = path / "layout.csv"
        self.device_costs = path / "device_costs.csv"
        self.summary = path / "summary.json"
        self.sources = path / "sources.json"
        self.checkpoint = path / "checkpoints" / "last.ckpt"
        self.figure = path / "figure.png"
        self.lock = path / ".lock"

    def is_free(self) -> bool:
        """True if starting a run here would overwrite nothing. Hidden files are a killed run's leftovers."""
        if not self.path.exists():
            return True
        return self.path.is_dir() and all(child.name.startswith(".") for child in self.path.iterdir())

    def read_rows(self, starts: tuple[str, ...] = ("",)) -> list[Row]:
        """Return the CSV's whole rows, with the cells that are not empty and whose names have one of the `starts`.

        A kill can leave a last line unfinished.
        """
        if not self.metrics.exists():
            return []
        rows = _parse(self.metrics, ("round", *starts))
        if [row.get("round") for row in rows] != list(range(1, len(rows) + 1)):
            raise InputError(f"{self.metrics} is damaged: its rounds do not count up from 1.")
        return rows

    def count_rows(self) -> int:
        return max(self.metrics.read_bytes().count(b"\n") - 1, 0) if self.metrics.exists() else 0

    def write_device_scores(self, scores: dict[int, Row]) -> None:
        """One row for each device that has been scored on its own held-out samples, if any has."""
        if not scores:
            return
        names = list(dict.fromkeys(name for row in scores.values() for name in row))
        rows = ([device, *(row.get(name, math.nan) for name in names)] for device, row in scores.items())
        write_csv(self.held_out, ["device", *names], rows)

    def write_stage_tables(self, stages: Sequence[object]) -> None:
        """Write what the stages describe, if any does: each device's link and costs, and the links of a topology."""
        costs: dict[str, Any] = {}
        for stage in stages:
            if hasattr(stage, "describe_devices"):
                _write_by_device(self.link_budget, stage.describe_devices())
            if hasattr(stage, "describe_costs"):
                costs |= stage.describe_costs()
            if hasattr(stage, "describe_layout"):
                columns = stage.describe_layout()
                write_csv(self.layout, list(columns), zip(*(each.tolist() for each in columns.values()), strict=True))
        _write_by_device(self.device_costs, costs)

    def read_summary(self) -> dict[str, Any]:
        if not self.summary.exists():
            return {}
        try:
            summary = dict(json.loads(read_text(self.summary, max_megabytes=8)))
        except (ValueError, TypeError) as error:
            raise InputError(f"{self.summary} is damaged: {first_line(error)}.") from error
        check_version(self.summary, summary.get("format_version"))
        return summary

    def write_summary(self, facts: dict[str, Any]) -> None:
        """Write `facts`, with the figures that the CSV gives."""
        rows = self.read_rows(("test/", "val/", "held_out/", "time/round", "devices/selected"))
        summary = {
            "format_version": FORMAT_VERSION,
            "rounds_completed": len(rows),
            "accuracy_last20": _mean(rows[-SCORED_ROUNDS:], "test/accuracy"),
            "test_loss_last20": _mean(rows[-SCORED_ROUNDS:], "test/loss"),
            "evaluations_last20": sum("test/loss" in row for row in rows[-SCORED_ROUNDS:]),
            **_other_scores(rows[-SCORED_ROUNDS:]),
            "seconds_per_round": _mean(rows, "time/round"),
            "silent_rounds": _count_silent(rows),
            "warning": describe_silence(rows),
        }
        write_atomically(self.summary, json.dumps(summary | facts, indent=2) + "\n")


def read_table(path: Path) -> list[Row]:
    """The rows of one of a folder's tables, without the empty cells. A run has only the tables that apply to it."""
    return _parse(path) if path.exists() else []


def _write_by_device(table: Path, columns: Mapping[str, Iterable[float]]) -> None:
    """One row for each device, if there is any column. NaN becomes an empty cell."""
    if not columns:
        return
    cells = ([None if math.isnan(value) else float(value) for value in column] for column in columns.values())
    write_csv(table, ["device", *columns], ([device, *row] for device, row in enumerate(zip(*cells, strict=True))))


def _parse(table: Path, starts: tuple[str, ...] = ("",)) -> list[Row]:
    lines = read_text(table, max_megabytes=4096).split("\n")[:-1]
    try:
        header, *rows = [cells for cells in csv.reader(lines) if cells] or [[]]
        if any(len(cells) > len(header) for cells in rows):
            raise ValueError("a row has more cells than the header")
        columns = [(at, name) for at, name in enumerate(header) if name.startswith(starts)]
        return [{name: float(cells[at]) for at, name in columns if at < len(cells) and cells[at]} for cells in rows]
    except (ValueError, csv.Error) as error:
        raise InputError(f"{table} is damaged: {first_line(error)}.") from error


def _other_scores(rows: list[Row]) -> dict[str, float | None]:
    """The mean of each score of the validation split and of the devices: val/loss as val_loss_last20, and so on."""
    names = dict.fromkeys(name for row in rows for name in row if name.startswith(("val/", "held_out/")))
    return {f"{name.replace('/', '_')}_last20": _mean(rows, name) for name in names}


def _count_silent(rows: list[Row]) -> int:
    return sum(row.get("devices/selected") == 0 for row in rows)


def describe_silence(rows: list[Row]) -> str | None:
    """Say so if no device transmitted in many rounds, since the scores then say little about the scheme."""
    silent = _count_silent(rows)
    if not silent or silent / len(rows) < _NOTABLE_SILENCE:
        return None
    if silent == len(rows):
        return "nobody ever transmitted"
    return f"nobody transmitted in {silent} of {len(rows)} rounds"


def _mean(rows: list[Row], name: str) -> float | None:
    values = [row[name] for row in rows if name in row]
    return math.fsum(values) / len(values) if values and all(map(math.isfinite, values)) else None


class RosterEntry(NamedTuple):
    """One of a sweep's runs. By the list of these, a report knows of the runs that left no folder."""

    seed: int | None
    rounds: int | None
    """What the latest command asked for, if it said."""
    family: str
    """The same for runs that differ only in their seed."""
    content: str
    """The same for runs that differ only in where their files lie."""
    error: str | None


def read_roster(out: Path) -> dict[str, RosterEntry]:
    """Return a sweep's entries by their runs' folders: none if `out` is no sweep, or one of format 1 or 2."""
    path = out / ROSTER
    if not path.is_file():
        return {}
    try:
        stored = json.loads(read_text(path, max_megabytes=256))
        fields = RosterEntry._fields
        return {Path(name).name: RosterEntry(*(entry[field] for field in fields)) for name, entry in stored.items()}
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {first_line(error)}. Delete it, and repeat the sweep.") from error


def write_roster(out: Path, roster: dict[str, RosterEntry]) -> None:
    stored = {name: entry._asdict() for name, entry in roster.items()}
    write_atomically(out / ROSTER, json.dumps(stored, indent=2) + "\n")
