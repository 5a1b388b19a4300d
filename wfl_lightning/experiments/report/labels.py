"""The groups' labels: by what differs, then as a leaderboard, the paper or the user's legend would have them."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from wfl_lightning.experiments.report import wording
from wfl_lightning.experiments.report.groups import Group, LabelPart, is_of_the_scheme, pool, with_groups
from wfl_lightning.experiments.report.runs import root
from wfl_lightning.runs.identity import Settings, is_optional
from wfl_lightning.support.errors import InputError, nearest
from wfl_lightning.support.rules import LATEST_RULES

Legend = Mapping[str, str] | Iterable[str]
"""New names by old ones, or entries such as "OLD=NEW" and "OLD"."""

_ALWAYS_NAMED = ("power", "aggregation")
_AUTHORS = "Guo et al."
_NAMES_SHOWN = 12


def labelled(
    runs: pd.DataFrame, legend: Legend = (), as_entrants: bool = False, papers_words: bool = False
) -> pd.DataFrame:
    """Return the runs with their labelled groups.

    Args:
        runs: From `read_runs`.
        legend: The user's names and order.
        as_entrants: Let only the data and the noise make a case. Any other difference is part of a scheme's name.
        papers_words: Call Guo et al.'s scheme "Proposed", as their paper does.
    """
    groups = _told_apart(_by_what_differs(pool(runs)))
    if as_entrants:
        ideal = next((group for group in groups if group.is_ideal), groups[0])
        groups = [_as_entrant(group, ideal) for group in groups]
    if papers_words:
        groups = [replace(group, parts=tuple(map(_in_papers_words, group.parts))) for group in groups]
    return with_groups(runs, _with_legend(groups, legend))


def groups_called(name: str, groups: list[Group]) -> list[Group]:
    """Those whose whole scheme has this name, or else those with such a part, as a legend's entry would find them."""
    found = {group: parts for group in groups if (parts := _matching(name, group.parts))}
    whole = [group for group, parts in found.items() if all(p in parts for p in group.parts if p.of_scheme and p.words)]
    return whole or list(found)


def dataset_names(groups: list[Group]) -> str:
    """Empty for draws with no training."""
    datasets = (group.settings["data.dataset"] for group in groups if "data.dataset" in group.settings)
    return ", ".join(dict.fromkeys(wording.as_setting("data.dataset", dataset) for dataset in datasets))


def _by_what_differs(groups: list[Group]) -> list[Group]:
    all_values, classes = defaultdict(list), defaultdict(set)
    for group in groups:
        for key, value in group.differences.items():
            all_values[key].append(value)
        for stage, declared in group.stages.items():
            classes[stage, declared["label"]].add(group.settings[stage])
    shared_labels = {label for label, paths in classes.items() if len(paths) > 1}
    return [replace(group, parts=_parts(group, all_values, shared_labels)) for group in groups]


def _parts(
    group: Group, all_values: dict[str, list[Any]], shared_labels: set[tuple[str, str]]
) -> tuple[LabelPart, ...]:
    """`all_values` has each differing setting's values. A class goes by its path if others share its label."""

    def stage_part(stage: str, text: str | None = None) -> LabelPart:
        path, label = group.settings[stage], group.stages[stage]["label"]
        words = path if (stage, label) in shared_labels else label
        return LabelPart(text or words, words, is_of_the_scheme(stage), stage, (path, path.rpartition(".")[2]))

    parts = [stage_part(stage) for stage in _ALWAYS_NAMED if stage in group.stages]
    for key, value in group.differences.items():
        if key in _ALWAYS_NAMED:
            continue
        text = wording.as_setting(key, value, all_values)
        if key in group.stages:
            parts.append(stage_part(key, text))
        else:
            parts.append(LabelPart(text, _in_words(key, group.differences, all_values), is_of_the_scheme(key), key))
    absent = [stage for stage in all_values if stage in ("attack", "privacy") and stage not in group.differences]
    return (*parts, *(LabelPart("", f"no {stage}", False, stage) for stage in absent))


def _in_words(key: str, differences: Settings, all_values: dict[str, list[Any]]) -> str:
    value, digits = differences[key], wording.digits_to_tell_apart(all_values[key])
    if value is True and any(other.startswith(f"{key}.") for other in differences):
        return ""  # its settings show that the stage is on
    both = wording.for_both_links(key)
    links = [other for other in differences if other != both and wording.for_both_links(other) == both]
    if key in links and len(links) == 2 and differences[links[0]] == differences[links[1]]:
        return wording.in_words(both, value, digits=digits) if key == links[0] else ""
    return wording.in_words(key, value, all_values, digits)


def _told_apart(groups: list[Group]) -> list[Group]:
    """Where settings do not make labels differ, add the rules, then the run's name, and then its path."""

    def noted(group: Group, note: str) -> Group:
        return replace(group, parts=(*group.parts, LabelPart(note, note)))

    if len({group.rules for group in groups} - {None}) > 1:
        old = [group for group in groups if group.rules not in (None, LATEST_RULES)]
        groups = [noted(group, f"rules={group.rules}") if group in old else group for group in groups]
    alike = _alike(groups, in_words=True) | _alike(groups, in_words=False)
    groups = [noted(group, group.name) if group.is_named or group in alike else group for group in groups]
    alike = _alike(groups, in_words=True)
    return [noted(group, str(group.paths[0])) if group in alike else group for group in groups]


def _alike(groups: list[Group], in_words: bool) -> set[Group]:
    counts = Counter(group.label(in_words=in_words) for group in groups)
    return {group for group in groups if counts[group.label(in_words=in_words)] > 1}


def _as_entrant(group: Group, ideal: Group) -> Group:
    kept, moved = [], []
    for part in group.parts:
        if part.of_scheme or root(part.key) == "data" or part.key.endswith(("_noise_std", "snr_db")):
            kept.append(part)
        elif part.text and (is_optional(part.key) or group.experiment.get(part.key) != ideal.experiment.get(part.key)):
            moved.append(part._replace(of_scheme=True))
    return replace(group, parts=(*kept, *moved))


def _in_papers_words(part: LabelPart) -> LabelPart:
    if part.key != "power" or not part.text.startswith(_AUTHORS):
        return part
    name = part.text.replace(_AUTHORS, "Proposed")
    return part._replace(text=name, words=name, aliases=(*part.aliases, part.text))


class _Entry(NamedTuple):
    old: str
    new: str | None


def _with_legend(groups: list[Group], legend: Legend) -> list[Group]:
    """Rename the parts of labels that the legend names, and give each group the place of its entry."""
    if isinstance(legend, Mapping):
        entries = [_Entry(_known(str(old), groups), str(new).strip()) for old, new in legend.items()]
    else:
        entries = [_read(text, groups) for text in ([legend] if isinstance(legend, str) else legend)]
    outcomes = [_renamed(group, entries) for group in groups]
    for position, entry in enumerate(entries):
        if not any(entry in used for _, used in outcomes) or entry in entries[:position]:
            raise InputError(f"The legend's '{entry.old}' names only what its other entries have named.")
    renamed = [group for group, _ in outcomes]
    _check_distinct(groups, renamed)
    return renamed


def _read(text: str, groups: list[Group]) -> _Entry:
    """Read an entry OLD=NEW. Old names such as "budget=2" hold equals signs too, so take the longest that exists."""
    for end in reversed([index for index, character in enumerate(text + "=") if character == "="]):
        old = text[:end].strip()
        if any(_matching(old, group.parts) for group in groups):
            return _Entry(old, text[end + 1 :].strip() if end < len(text) else None)
    return _Entry(_known(text.rpartition("=")[0].strip() or text, groups), None)


def _known(old: str, groups: list[Group]) -> str:
    if any(_matching(old, group.parts) for group in groups):
        return old
    schemes = list(dict.fromkeys(group.scheme(in_words=True) for group in groups))
    names = {name for group in groups for part in group.parts for name in _names(part)}
    shown = "; ".join(schemes[:_NAMES_SHOWN])
    raise InputError(f"The legend names '{old}', which no run has.{nearest(old, names)} The schemes are: {shown}.")


def _names(part: LabelPart) -> list[str]:
    return [name for name in (part.text, part.words, *part.aliases) if name]


def _matching(old: str, parts: Sequence[LabelPart]) -> list[LabelPart]:
    """The parts whose names, with commas between them, make up `old`. Empty if there are none."""
    found, rest = [], _comparable(old) + ","
    for part in sorted(parts, key=lambda part: not part.of_scheme):
        for name in map(_comparable, _names(part)):
            if rest.startswith(f"{name},"):
                found.append(part)
                rest = rest.removeprefix(f"{name},")
                break
    return [] if rest else found


def _comparable(name: str) -> str:
    return "".join(name.replace("−", "-").casefold().split())


def _renamed(group: Group, entries: list[_Entry]) -> tuple[Group, list[_Entry]]:
    """Also return the entries that apply. One that names more parts comes first, and no part is named twice."""
    parts, free, used = list(group.parts), list(group.parts), []
    place = case_place = math.inf
    for entry in sorted(entries, key=lambda entry: -len(_matching(entry.old, group.parts))):
        if not (named := _matching(entry.old, free)):
            continue
        free = [part for part in free if part not in named]
        first, *others = named
        if not first.of_scheme:
            case_place = min(case_place, entries.index(entry))
        elif place == math.inf:
            place = entries.index(entry)
        if entry.new is not None:
            key, aliases = ("", ()) if others else (first.key, tuple(_names(first)))
            new = LabelPart(entry.new, entry.new, first.of_scheme, key, aliases)
            parts = [new if part == first else part for part in parts if part not in others]
        used.append(entry)
    return replace(group, parts=tuple(parts), place=place, case_place=case_place), used


def _check_distinct(groups: list[Group], renamed: list[Group]) -> None:
    """Refuse two schemes of one name, which would be drawn as one line."""
    old_names: dict[str, str] = {}
    labels = set()
    for before, after in zip(groups, renamed, strict=True):
        scheme, label = after.scheme(in_words=True), after.label(in_words=True)
        if not scheme:
            raise InputError(f"The legend leaves '{before.scheme()}' without a name.")
        if label in labels or old_names.setdefault(scheme, before.scheme()) != before.scheme():
            raise InputError(f"The legend gives the name '{scheme}' to runs that differ. Give each its own.")
        labels.add(label)
