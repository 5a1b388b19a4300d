"""Pooling the runs that differ only in their seed, and finding the settings that tell the pools apart."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from wfl_lightning.experiments.report.runs import Run, is_of_draws, root, rules_of
from wfl_lightning.experiments.report.wording import on_an_axis
from wfl_lightning.rounds.stage_table import STAGES
from wfl_lightning.runs.identity import Settings, experiment, is_optional, material
from wfl_lightning.support.rules import rules_may_matter

_PLACES = tuple(f"channel.path_loss{name}" for name in ("", ".positions", ".min_distance", ".max_distance"))


class LabelPart(NamedTuple):
    """A piece of a label: the power control, the uplink, or a setting that tells a group from the others."""

    text: str
    """For the full tables, as in "snr_db=-5"."""
    words: str
    """For figures and LaTeX, as in "SNR = −5 dB"."""
    of_scheme: bool = True
    """Otherwise it is of the case: the setting in which schemes are compared."""
    key: str = ""
    aliases: tuple[str, ...] = ()
    """What else a legend may call it."""


@dataclass(frozen=True, eq=False)
class Group:
    """What some runs share that differ only in their seed. It is one row of a table, and one line of a figure.

    Attributes:
        paths: Its runs' folders, by seed. `finished` counts those that finished.
        rules: The version of the rules that they follow. None if every version gives the same.
        stages: The label and the role of each stage whose class the settings name.
        name: The first run's. `is_named` says whether the user gave that name to all of them.
        left_behind: For each seed that it lacks and that finished with fewer rounds, those rounds.
        differences: The settings that differ between the groups of a report.
        place: That of its scheme in the user's legend. `case_place` is that of its case.
    """

    paths: tuple[Path, ...]
    finished: int
    settings: Settings
    rules: int | None
    stages: dict[str, dict[str, str]]
    name: str
    is_named: bool
    left_behind: dict[int, int]
    differences: Settings = field(default_factory=dict)
    parts: tuple[LabelPart, ...] = ()
    place: float = math.inf
    case_place: float = math.inf

    @cached_property
    def experiment(self) -> Settings:
        return experiment(self.settings)

    @property
    def uplink(self) -> str:
        """The name of its class. Empty for the paper's, which a stored config does not name."""
        return str(self.settings.get("aggregation") or "").rpartition(".")[2]

    @property
    def is_ideal(self) -> bool:
        """With a scheduler or a clock, FedAvg over perfect links is a scheme like any other."""
        waits_for_all = not any(root(key) in ("scheduling", "timing") for key in self.settings)
        return self.role("power") == "ideal" and not self.uplink and waits_for_all

    @property
    def places(self) -> Settings:
        """The channel's settings that decide who averages whom, and so matter even to ideal FedAvg.

        A radius joins devices by their places. So do cells with no members listed, unless the devices and the servers
        both stand as by default: each device is then nearest its own server, and they are divided in order.
        """
        given = {key: value for key, value in self.experiment.items() if value is not None}
        are_moved = given.keys() & {"topology.spacing", "topology.positions", "channel.path_loss.positions"}
        join_the_nearest = "topology.access" in given and "topology.members" not in given and are_moved
        return {key: given[key] for key in _PLACES if key in given and (join_the_nearest or "topology.radius" in given)}

    def role(self, stage: str) -> str | None:
        return self.stages.get(stage, {}).get("role")

    def phrases(self, of_scheme: bool, without: Collection[str] = (), in_words: bool = False) -> list[str]:
        """Half of its label. `without` names settings to leave out, and `in_words` spells the rest as a paper would."""
        parts = (part for part in self.parts if part.of_scheme == of_scheme and part.key not in without)
        return list(filter(None, (part.words if in_words else part.text for part in parts)))

    def scheme(self, without: Collection[str] = (), in_words: bool = False) -> str:
        """What is compared."""
        return ", ".join(self.phrases(True, without, in_words))

    def case(self, without: Collection[str] = (), in_words: bool = False) -> str:
        """The setting in which it is compared."""
        return ", ".join(self.phrases(False, without, in_words))

    def label(self, without: Collection[str] = (), in_words: bool = False) -> str:
        return ", ".join(filter(None, [self.scheme(without, in_words), self.case(without, in_words)]))


def with_groups(runs: pd.DataFrame, groups: list[Group]) -> pd.DataFrame:
    """Return the runs with the column `group`, in the order of the groups. Runs without settings come last, with None.

    A seed that broke off before its sweep was extended can belong to two groups, and then has a row in each.
    """
    members: list[tuple[Path, Group | None]] = [(path, group) for group in groups for path in group.paths]
    members += [(run.path, None) for run in runs.itertuples() if not run.settings]
    rows = {path: row for row, path in enumerate(runs["path"])}
    ordered = runs.iloc[[rows[path] for path, _ in members]].reset_index(drop=True)
    return ordered.assign(group=pd.Series([group for _, group in members], dtype=object))


def by_group(runs: pd.DataFrame) -> dict[Group, pd.DataFrame]:
    return dict(iter(runs.groupby("group", sort=False)))


def groups_of(runs: pd.DataFrame) -> list[Group]:
    return list(runs["group"].dropna().unique())


def finished(runs: pd.DataFrame) -> pd.DataFrame:
    return runs[runs["status"] == "finished"]


def lost(runs: pd.DataFrame) -> pd.DataFrame:
    """The planned runs of which no seed left a folder."""
    return runs[runs["group"].isna()]


def is_of_the_scheme(key: str) -> bool:
    return (root(key) in STAGES and STAGES[root(key)].is_scheme) or key == "channel.broadcast"


def pool(runs: pd.DataFrame) -> list[Group]:
    """Return the groups in the order of reading, as yet without labels."""
    pools: list[_Pool] = []
    for run in runs.itertuples():
        if not run.settings:
            continue
        rules = rules_of(run) if not is_of_draws(run.settings) and rules_may_matter(run.settings) else None
        wanted = experiment(run.settings)
        # A repeat of a seed is no new sample, so it starts a group of its own.
        same = (other for other in pools if (other.experiment, other.rules) == (wanted, rules))
        home = next((other for other in same if run.seed not in other.runs), None)
        if home is None:
            pools.append(home := _Pool(wanted, rules))
        home.settings |= material(run.settings)
        home.runs[run.seed] = run
    groups = [_as_group(found) for found in _carry_seeds_forward(pools)]
    differences = _differences(groups)
    return sorted((replace(group, differences=differences[group]) for group in groups), key=_reading_order)


@dataclass
class _Pool:
    """A group while its runs are gathered."""

    experiment: Settings
    rules: int | None
    settings: Settings = field(default_factory=dict)
    runs: dict[int, Run] = field(default_factory=dict)
    left_behind: dict[int, int] = field(default_factory=dict)

    def is_extended_by(self, other: "_Pool") -> bool:
        same_but_for_rounds = self.experiment | {"rounds": 0} == other.experiment | {"rounds": 0}
        return same_but_for_rounds and self.rules == other.rules and self.experiment != other.experiment


def _carry_seeds_forward(pools: list[_Pool]) -> list[_Pool]:
    """A seed that was not extended with the others still belongs to their row. Drop the pools that this empties."""
    by_length = sorted(pools, key=lambda found: -found.experiment.get("rounds", 0))
    carried = set()
    for position, longer in enumerate(by_length):
        shorter = (other for other in by_length[position + 1 :] if other.is_extended_by(longer))
        for run in (run for other in shorter for run in other.runs.values()):
            if run.seed in longer.runs or run.seed in longer.left_behind:
                continue
            if run.status == "finished":
                longer.left_behind[run.seed] = len(run.metrics)
            else:
                longer.runs[run.seed] = run
                carried.add(run.path)
    return [found for found in pools if not all(run.path in carried for run in found.runs.values())]


def _as_group(found: _Pool) -> Group:
    runs = [found.runs[seed] for seed in sorted(found.runs)]
    classes = {key: value for key, value in found.settings.items() if key in STAGES and isinstance(value, str)}
    names = {run.settings.get("name") for run in runs}
    return Group(
        paths=tuple(run.path for run in runs),
        finished=sum(run.status == "finished" for run in runs),
        settings=found.settings,
        rules=found.rules,
        stages={stage: _declaration(runs, stage, path) for stage, path in classes.items()},
        name=runs[0].name,
        is_named=len(names) == 1 and None not in names,
        left_behind=found.left_behind,
    )


def _declaration(runs: list[Run], stage: str, class_path: str) -> dict[str, str]:
    """The label and the role that a stage declares. A report imports none of the user's code to learn them."""
    for run in runs:
        if recorded := run.summary.get("stages", {}).get(stage):
            return recorded
    name = class_path.rpartition(".")[2]
    if class_path == name or class_path.startswith("wfl_lightning.callbacks."):  # formats 1 and 2 recorded nothing
        from wfl_lightning import callbacks  # imports torch, which newer runs do without

        if name in callbacks.__all__:
            return getattr(callbacks, name).declaration()
    return {"label": name}


def _differences(groups: list[Group]) -> dict[Group, Settings]:
    differences: dict[Group, Settings] = {group: {} for group in groups}
    keys = list(dict.fromkeys(key for group in groups for key in group.settings))
    for name in dict.fromkeys(map(root, keys)):
        # A stage is named only if its class is not the default, and an optional one is saved only if it is on.
        on = [group for group in groups if any(root(key) == name for key in group.settings)]
        for group in on:
            if name in group.settings and any(name not in other.settings for other in groups):
                differences[group][name] = group.settings[name]
            elif is_optional(name) and len(on) < len(groups):
                differences[group][name] = True
    for key in keys:
        values = _values_of(key, groups)
        if len(set(map(repr, values.values()))) > 1 and not _sets_only_the_ideal_apart(key, values):
            for group, value in values.items():
                differences[group][key] = value
    for group in groups:
        if group.uplink and group.role("channel") == "uplink":  # such a channel is part of the uplink, and no case
            differences[group].pop("channel", None)
    return differences


def _sets_only_the_ideal_apart(key: str, values: dict[Group, Any]) -> bool:
    """Whether a setting of the channel differs only between ideal FedAvg and the rest.

    Ideal FedAvg meets no channel, so a channel that all the others share is its setting too.
    """
    if not key.startswith("channel.") or is_of_the_scheme(key) or any(key in group.places for group in values):
        return False
    sides = ({repr(value) for group, value in values.items() if group.is_ideal == ideal} for ideal in (True, False))
    return all(len(side) == 1 for side in sides)


def _values_of(key: str, groups: list[Group]) -> dict[Group, Any]:
    """A class's own argument tells apart only the runs of such a class. The Trainer's are saved only if set."""
    values = {group: group.settings[key] for group in groups if key in group.settings}
    owner = key.rpartition(".")[0]
    if root(key) == "trainer":
        return {group: values.get(group, "default") for group in groups}
    if key.endswith("_noise_std"):  # null where an SNR stands in its place
        return {group: value for group, value in values.items() if value is not None}
    if not owner or is_optional(key):
        return values
    classes = [group.settings.get(owner) for group in values]
    peers = [group for group in groups if group.settings.get(owner) in classes]
    return {group: values.get(group) for group in peers}


def _reading_order(group: Group) -> tuple[Any, ...]:
    def sortable(value: Any) -> tuple[float, str]:
        return on_an_axis(value) or (0, str(value))

    settings = group.settings
    data = str(settings.get("data.dataset")), not settings.get("data.balanced"), settings.get("data.partition") != "iid"
    case = [sortable(value) for key, value in group.differences.items() if not is_of_the_scheme(key)]
    return (
        data,  # as in the paper: balanced first, and i.i.d. first
        case,
        group.uplink,
        group.role("power") != "ideal",
        group.stages.get("power", {}).get("label", "").casefold(),
        list(map(sortable, group.differences.values())),
    )
