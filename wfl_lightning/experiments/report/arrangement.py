"""Which groups go together: a scheme and its baseline, the lines of a panel, and the columns of a compact table."""

from collections import Counter
from collections.abc import Collection, Iterable

from wfl_lightning.experiments.report.groups import Group
from wfl_lightning.experiments.report.runs import root
from wfl_lightning.experiments.report.wording import Quantity, for_both_links, on_an_axis, quantity
from wfl_lightning.runs.identity import Settings
from wfl_lightning.support.errors import InputError

Cases = dict[str, list[Group]]
"""The groups that are compared in each setting, by its words."""

# Any other group of settings, such as an attack, is an extra.
_LEARNING = ("rounds", "draws", "model", "data", "trainer")
RADIO = ("channel", "power", "beams", "aggregation", "gap", "cost", "energy", "scheduling", "timing", "until")
_RADIO_OF_CELLS = ("topology.access", "topology.plan_for_interference", "topology.backhaul_")


def find_baselines(groups: list[Group], named: Collection[Group] = ()) -> dict[Group, Group]:
    """Give each group the nearest baseline that fits: one of the `named` groups, or else an ideal FedAvg."""
    if len(schemes := sorted({group.scheme() for group in named})) > 1:
        raise InputError(f"--baseline holds several schemes ({'; '.join(schemes)}). Name one, or a run of one.")
    baselines = [group for group in groups if (group in named if named else group.is_ideal)]
    found = {}
    for group in groups:
        fitting = [baseline for baseline in baselines if _fits(baseline, group)]
        if named and not fitting:  # it was asked for, so its training may differ
            fitting = [baseline for baseline in baselines if len(baselines) == 1 or _data(baseline) == _data(group)]
        if group not in baselines and (nearest := _nearest(fitting, group)):
            found[group] = nearest
    return found


def _ideal_for(group: Group, groups: list[Group]) -> Group | None:
    """The ideal FedAvg that does the same as this group but for the radio, which it does not meet."""
    ideals = (other for other in groups if other.is_ideal and _fits(other, group))
    return _nearest([ideal for ideal in ideals if _extras(ideal) == _extras(group)], group)


def _fits(baseline: Group, group: Group) -> bool:
    """The task must be the same, but not the radio. An attack, say, must be the same or absent."""
    same_task = _learning(baseline) == _learning(group) and _same_rules(baseline, group)
    return same_task and _extras(baseline) in ({}, _extras(group))


def _nearest(baselines: list[Group], group: Group) -> Group | None:
    def distance(baseline: Group) -> tuple[bool, bool, int, int]:
        ours, theirs = group.experiment, baseline.experiment
        apart = sum(ours.get(key) != theirs.get(key) for key in ours | theirs)
        return not _same_rules(baseline, group), _extras(baseline) != _extras(group), apart, -baseline.finished

    return min(baselines, key=distance, default=None)


def _same_rules(baseline: Group, group: Group) -> bool:
    """A side that no correction touches stands for its like under any rules."""
    return baseline.rules == group.rules or None in (baseline.rules, group.rules)


def _learning(group: Group) -> Settings:
    return {key: value for key, value in group.experiment.items() if root(key) in _LEARNING}


def _data(group: Group) -> Settings:
    return {key: value for key, value in group.experiment.items() if root(key) in ("data", "rounds", "draws")}


def _extras(group: Group) -> Settings:
    extras = {key: value for key, value in group.experiment.items() if root(key) not in (*_LEARNING, *RADIO)}
    return {key: value for key, value in extras.items() if not key.startswith(_RADIO_OF_CELLS)} | group.places


def by_case(groups: list[Group], without: Collection[str] = ()) -> Cases:
    """Sort the groups by their setting.

    Ideal FedAvg meets no channel, so one run of it stands in every setting that differs only in the radio.
    """
    cases: Cases = {}
    for group in sorted(groups, key=lambda group: group.case_place):
        cases.setdefault(group.case(without, in_words=True), []).append(group)
    lent = set()
    for members in cases.values():
        if not any(group.is_ideal for group in members) and (ideal := _ideal_for(members[0], groups)):
            members.insert(0, ideal)
            lent.add(ideal)
    return {case: members for case, members in cases.items() if not lent.issuperset(members)}


def in_legend_order(groups: Iterable[Group]) -> list[Group]:
    """The user's order first. Then ideal FedAvg, and the rest as they come."""
    return sorted(groups, key=lambda group: (group.place, not group.is_ideal, group.case_place))


def swept_keys(groups: list[Group]) -> tuple[str, ...]:
    """The numeric setting to draw a score against, with any that always equal it. An SNR comes before the others."""
    values: dict[str, dict[Group, tuple[float, str]]] = {}
    for group in groups:
        for key, value in group.differences.items():
            if place := on_an_axis(value):
                values.setdefault(key, {})[group] = place
    values = {key: places for key, places in values.items() if len({unit for _, unit in places.values()}) == 1}
    options = [tuple(other for other in values if values[other] == values[key]) for key in values]

    def longest_line(keys: tuple[str, ...]) -> int:
        return max(Counter(group.label(keys) for group in values[keys[0]]).values())

    drawable = [keys for keys in options if longest_line(keys) > 1]
    return max(drawable, key=lambda keys: (keys[0].endswith("snr_db"), longest_line(keys)), default=())


def heading_of(keys: tuple[str, ...], groups: list[Group]) -> str:
    """The axis label for swept keys."""
    others = {key for group in groups for key in group.differences}
    shared = list(dict.fromkeys(map(for_both_links, keys)))
    names = [quantity(key) for key in shared] if len(shared) < len(keys) else [quantity(key, others) for key in keys]
    if units := [place[1] for group in groups if (place := on_an_axis(group.differences.get(keys[0]))) and place[1]]:
        names = [Quantity(name.name.removesuffix(" deviation"), units[0]) for name in names]
    return " = ".join(name.heading() for name in names)
