"""Pooling the runs that differ only in their seed, and labelling them by what else differs."""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from wfl_lightning.experiments.report.declarations import declaration
from wfl_lightning.experiments.report.defaults import fill_in_defaults
from wfl_lightning.experiments.report.labels import Part, is_of_the_scheme, joined, parts_of
from wfl_lightning.experiments.report.runs import Run
from wfl_lightning.experiments.report.settings import identity, is_optional, material, root, uplink_name
from wfl_lightning.experiments.report.versions import tell_versions_apart
from wfl_lightning.experiments.report.wording import as_setting, on_an_axis
from wfl_lightning.support.rules import LATEST_RULES, rules_may_matter


@dataclass(eq=False)
class Group:
    """Runs with the same settings, one for each seed."""

    settings: dict[str, Any]
    identity: dict[str, Any]
    rules: int | None
    """The version of the rules that its runs follow. None if every version gives the same."""
    runs: list[Run] = field(default_factory=list)
    left_behind: list[Run] = field(default_factory=list)
    """Seeds that it lacks, and that finished with fewer rounds."""
    differences: dict[str, Any] = field(default_factory=dict)
    stages: dict[str, dict[str, str]] = field(default_factory=dict)
    """The label and role of each stage whose class the settings name."""
    parts: list[Part] = field(default_factory=list)
    place: float = math.inf
    """That of its scheme in the user's legend."""
    case_place: float = math.inf
    """That of its setting."""

    @property
    def finished(self) -> list[Run]:
        return [run for run in self.runs if run.status == "finished"]

    def has_seed(self, seed: int) -> bool:
        return any(run.seed == seed for run in self.runs)

    def scores(self, key: str) -> list[float]:
        return [run.summary[key] for run in self.finished if run.summary.get(key) is not None]

    @property
    def is_ideal(self) -> bool:
        return self.role("power") == "ideal" and not uplink_name(self.settings)

    def role(self, stage: str) -> str | None:
        return self.stages.get(stage, {}).get("role")

    def add_note(self, note: str) -> None:
        self.parts.append(Part(note, note))

    def scheme(self, without: Collection[str] = (), in_words: bool = False) -> str:
        """What is compared. `without` names settings to leave out, and `in_words` spells the rest as a paper would."""
        return joined((part for part in self.parts if part.of_scheme and part.key not in without), in_words)

    def case(self, without: Collection[str] = (), in_words: bool = False) -> str:
        """The setting in which it is compared."""
        return joined((part for part in self.parts if not part.of_scheme and part.key not in without), in_words)

    def label(self, without: Collection[str] = (), in_words: bool = False) -> str:
        return ", ".join(filter(None, [self.scheme(without, in_words), self.case(without, in_words)]))


def dataset_names(groups: list[Group]) -> str:
    return ", ".join(dict.fromkeys(as_setting("data.dataset", group.settings["data.dataset"]) for group in groups))


def group_runs(runs: list[Run]) -> list[Group]:
    fill_in_defaults(runs)
    tell_versions_apart(runs)
    groups: list[Group] = []
    for run in runs:
        wanted, rules = identity(run.settings), run.rules if rules_may_matter(run.settings) else None
        # A repeat of a seed is no new sample, so it starts a group of its own.
        same = (group for group in groups if (group.identity, group.rules) == (wanted, rules))
        home = next((group for group in same if not group.has_seed(run.seed)), None)
        if home is None:
            groups.append(home := Group({}, wanted, rules))
        home.settings |= material(run.settings)
        home.runs.append(run)
    groups = _carry_seeds_forward(groups)

    for group in groups:
        named = [key for key, value in group.settings.items() if "." not in key and isinstance(value, str)]
        group.stages = {stage: declaration(group.runs, stage) for stage in named}
    _note_differences(groups)
    groups.sort(key=_reading_order)
    _label(groups)
    return groups


def _label(groups: list[Group]) -> None:
    everyones, classes = defaultdict(list), defaultdict(set)
    for group in groups:
        for key, value in group.differences.items():
            everyones[key].append(value)
        for stage, declared in group.stages.items():
            classes[stage, declared["label"]].add(group.settings[stage])
    for group in groups:
        labels = {  # classes that share a label go by their paths
            stage: declared["label"] if len(classes[stage, declared["label"]]) == 1 else group.settings[stage]
            for stage, declared in group.stages.items()
        }
        group.parts = parts_of(group.settings, group.differences, labels, everyones)
    if len({group.rules for group in groups} - {None}) > 1:
        for group in groups:
            if group.rules not in (None, LATEST_RULES):
                group.add_note(f"rules={group.rules}")
    texts = Counter(group.label() for group in groups)
    words = Counter(group.label(in_words=True) for group in groups)
    for group in groups:
        names = {run.settings.get("name") for run in group.runs}
        is_named = len(names) == 1 and None not in names
        if is_named or texts[group.label()] > 1 or words[group.label(in_words=True)] > 1:
            group.add_note(group.runs[0].name)
    repeated = Counter(group.label(in_words=True) for group in groups)
    for group in groups:  # folders of one name, in different places
        if repeated[group.label(in_words=True)] > 1:
            group.add_note(str(group.runs[0].path))


def _carry_seeds_forward(groups: list[Group]) -> list[Group]:
    """A seed that was not extended with the others still belongs to their row. Drop the groups that this empties."""
    by_length = sorted(groups, key=lambda group: -group.identity.get("rounds", 0))
    carried = set()
    for position, longer in enumerate(by_length):
        for shorter in by_length[position + 1 :]:
            if _is_extended_by(shorter, longer):
                for run in shorter.runs:
                    if longer.has_seed(run.seed) or any(run.seed == other.seed for other in longer.left_behind):
                        continue
                    if run.status == "finished":
                        longer.left_behind.append(run)
                    else:
                        longer.runs.append(run)
                        carried.add(run)
    for group in groups:
        group.runs.sort(key=lambda run: run.seed)
    return [group for group in groups if not carried.issuperset(group.runs)]


def _is_extended_by(shorter: Group, longer: Group) -> bool:
    if shorter.rules != longer.rules or shorter.identity.get("rounds") == longer.identity.get("rounds"):
        return False
    return shorter.identity | {"rounds": 0} == longer.identity | {"rounds": 0}


def ranked(groups: list[Group]) -> list[Group]:
    """The best first within each setting. A group with a seed that diverged or failed comes after those without.

    A setting is the data and the noise. Whatever else an entrant changes becomes part of its name.
    """
    ideal = next((group for group in groups if group.is_ideal), groups[0])
    for group in groups:
        for part in [part for part in group.parts if not part.of_scheme]:
            if root(part.key) != "data" and not part.key.endswith(("_noise_std", "snr_db")):
                group.parts.remove(part)
                departs = is_optional(part.key) or group.identity.get(part.key) != ideal.identity.get(part.key)
                if departs and part.text:
                    group.parts.append(part._replace(of_scheme=True))
    cases = list(dict.fromkeys(group.case() for group in groups))

    def place(group: Group) -> tuple[int, bool, float]:
        broke_down = any(run.status in ("diverged", "failed") for run in group.runs)
        return cases.index(group.case()), broke_down, -statistics.fmean(group.scores("accuracy_last20") or [0])

    return sorted(groups, key=place)


def _note_differences(groups: list[Group]) -> None:
    keys = list(dict.fromkeys(key for group in groups for key in group.settings))
    for name in dict.fromkeys(map(root, keys)):
        # A stage is named only if its class is not the default, and an optional one is saved only if it is on.
        on = [group for group in groups if any(root(key) == name for key in group.settings)]
        for group in on:
            if name in group.settings and any(name not in other.settings for other in groups):
                group.differences[name] = group.settings[name]
            elif is_optional(name) and len(on) < len(groups):
                group.differences[name] = True
    for key in keys:
        values = _values_of(key, groups)
        if len(set(map(repr, values.values()))) > 1 and not _sets_only_the_ideal_apart(key, values):
            for group, value in values.items():
                group.differences[key] = value
    for group in groups:  # it comes with the uplink, so it is no other setting to compare schemes in
        if uplink_name(group.settings) and group.role("channel") == "uplink":
            group.differences.pop("channel", None)


def _sets_only_the_ideal_apart(key: str, values: dict[Group, Any]) -> bool:
    """Whether a setting of the channel differs only between ideal FedAvg and the rest.

    Ideal FedAvg meets no channel, so a channel that all the others share is its setting too.
    """
    if not key.startswith("channel.") or is_of_the_scheme(key):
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
    papers_order = (
        str(settings["data.dataset"]),
        not settings.get("data.balanced"),
        settings.get("data.partition") != "iid",
    )
    case = [sortable(value) for key, value in group.differences.items() if not is_of_the_scheme(key)]
    return (
        *papers_order,
        case,
        uplink_name(settings),
        group.role("power") != "ideal",
        group.stages.get("power", {}).get("label", "").casefold(),
        list(map(sortable, group.differences.values())),
    )
