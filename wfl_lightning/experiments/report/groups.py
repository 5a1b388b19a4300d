"""Loading runs, pooling those that differ only in their seed, and labelling them by what else differs."""

import statistics
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from wfl_lightning.config.arguments import read_config
from wfl_lightning.experiments.report.settings import (
    LATER_DEFAULTS,
    class_name,
    identity,
    is_optional,
    material,
    root,
    uplink_name,
)
from wfl_lightning.runs.folder import RunFolder
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.settings import escaped, flat_settings

_SCHEME_NAMES = {
    "IdealFedAvg": "Ideal FedAvg",
    "SDRPowerControl": "Proposed (SDR)",
    "MSEThreshold": "MSE threshold",
    "TruncatedInversion": "Truncated inversion",
    "ClosedFormPowerControl": "Proposed (closed form)",
    "ChannelInversion": "Channel inversion",
    "FullPower": "Full power",
    "MSEOptimal": "MSE-optimal",
    "COTAF": "COTAF",
}
_WORDS = {
    ("data.dataset", "mnist_sample"): "MNIST sample",
    ("data.dataset", "mnist"): "MNIST",
    ("data.dataset", "fashion_mnist"): "Fashion-MNIST",
    ("data.dataset", "cifar10"): "CIFAR-10",
    ("data.dataset", "cifar100"): "CIFAR-100",
    ("data.dataset", "emnist"): "EMNIST",
    ("data.dataset", "svhn"): "SVHN",
    ("data.partition", "iid"): "i.i.d.",
    ("data.partition", "class_pairs"): "non-i.i.d.",
    ("aggregation.send", "model"): "",
    ("channel.broadcast", "model"): "",
    ("data.balanced", "True"): "balanced",
    ("data.balanced", "False"): "unbalanced",
}


class Run:
    def __init__(self, folder: RunFolder) -> None:
        self.path = folder.path
        self.settings = flat_settings(escaped(read_config(folder.config), undo=True))
        if not {"power", "seed", "data.dataset"} <= self.settings.keys():
            raise InputError(f"{folder.config} is not the config of a run.")
        self.summary = folder.read_summary()
        rows = folder.read_rows()
        self.metrics = pd.DataFrame(rows, index=range(1, len(rows) + 1))
        status = self.summary.get("status")
        self.status = status if status in ("finished", "diverged") else "unfinished"
        self.name = str(self.settings.get("name") or folder.path.name)

    def column(self, name: str) -> pd.Series:
        return self.metrics[name].dropna() if name in self.metrics else pd.Series(dtype=float)


@dataclass(eq=False)
class Group:
    """Runs with the same settings, one for each seed."""

    settings: dict[str, Any]
    identity: dict[str, Any]
    runs: list[Run] = field(default_factory=list)
    differences: dict[str, Any] = field(default_factory=dict)
    note: str = ""

    @property
    def finished(self) -> list[Run]:
        return [run for run in self.runs if run.status == "finished"]

    def scores(self, key: str) -> list[float]:
        return [run.summary[key] for run in self.finished if run.summary.get(key) is not None]

    def scheme(self, without: tuple[str, ...] = ()) -> str:
        own = {key: value for key, value in self.differences.items() if _is_of_the_scheme(key)}
        name = class_name(self.settings, "power")
        details = _describe(own, (*without, "power", "aggregation"))
        return ", ".join(filter(None, [_SCHEME_NAMES.get(name, name), uplink_name(self.settings), details, self.note]))

    def case(self, without: tuple[str, ...] = ()) -> str:
        return _describe({key: value for key, value in self.differences.items() if not _is_of_the_scheme(key)}, without)

    def label(self, without: tuple[str, ...] = ()) -> str:
        return ", ".join(filter(None, [self.scheme(without), self.case(without)]))


def _is_of_the_scheme(key: str) -> bool:
    return root(key) in ("power", "aggregation", "beams") or key == "channel.broadcast"


def _describe(settings: dict[str, Any], without: tuple[str, ...] = ()) -> str:
    last_words = [key.split(".")[-1] for key in settings]
    parts = []
    for (key, value), word in zip(settings.items(), last_words, strict=True):
        text = f"{value:.6g}" if isinstance(value, float) else str(value)
        text = text.rpartition(".")[2] if text.startswith(("wfl_lightning.", "torch.")) else text
        if key not in without and value is True and "." not in key:
            parts.append(key)
        elif key not in without:
            parts.append(_WORDS.get((key, text), f"{word if last_words.count(word) == 1 else key}={text}"))
    return ", ".join(filter(None, parts))


def dataset_names(groups: list[Group]) -> str:
    return ", ".join(dict.fromkeys(_describe({"data.dataset": group.settings["data.dataset"]}) for group in groups))


def find_runs(paths: list[Path]) -> list[Run]:
    """Each path is a run folder, or has run folders somewhere below it."""
    folders: dict[Path, RunFolder] = {}
    for path in paths:
        found = [RunFolder(file.parent) for file in sorted(path.rglob("metrics.csv"))]
        found = [folder for folder in found if folder.config.exists()]
        if not found:
            raise InputError(f"{path} holds no run folder." if path.exists() else f"{path} does not exist.")
        folders |= {folder.path.resolve(): folder for folder in found}
    return [Run(folder) for folder in folders.values()]


def group_runs(runs: list[Run]) -> list[Group]:
    groups: list[Group] = []
    for run in runs:
        wanted = identity(run.settings)
        # A repeat of a seed is no new sample, so it starts a group of its own.
        same = [group for group in groups if group.identity == wanted]
        home = next((g for g in same if all(other.settings["seed"] != run.settings["seed"] for other in g.runs)), None)
        if home is None:
            groups.append(home := Group({}, wanted))
        home.settings |= material(run.settings)
        home.runs.append(run)

    _note_differences(groups)
    labels = [group.label() for group in groups]
    for group, label in zip(groups, labels, strict=True):
        names = {run.settings.get("name") for run in group.runs}
        if labels.count(label) > 1 or (len(names) == 1 and None not in names):
            group.note = group.runs[0].name
    return sorted(groups, key=_reading_order)


def ranked(groups: list[Group]) -> list[Group]:
    """The best first within each setting. A group with a seed that diverged comes after those without.

    A setting is the data and the noise. Whatever else an entrant changes becomes part of its name.
    """
    ideal = next((group for group in groups if class_name(group.settings, "power") == "IdealFedAvg"), groups[0])
    for group in groups:
        for key in [key for key in group.differences if not _is_of_the_scheme(key)]:
            if root(key) != "data" and not key.endswith("_noise_std"):
                value = group.differences.pop(key)
                if is_optional(key) or group.identity.get(key) != ideal.identity.get(key):
                    group.note = ", ".join(filter(None, [group.note, _describe({key: value})]))
    cases = list(dict.fromkeys(group.case() for group in groups))

    def place(group: Group) -> tuple[int, bool, float]:
        diverged = any(run.status == "diverged" for run in group.runs)
        return cases.index(group.case()), diverged, -statistics.fmean(group.scores("accuracy_last20") or [0])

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
        if len(set(map(repr, values.values()))) > 1:
            for group, value in values.items():
                group.differences[key] = value
    for group in groups:  # it comes with the uplink, so it is no other setting to compare schemes in
        if uplink_name(group.settings) and class_name(group.settings, "channel") == "OFDMChannel":
            group.differences.pop("channel", None)


def _values_of(key: str, groups: list[Group]) -> dict[Group, Any]:
    """A class's own argument tells apart only the runs of such a class. The Trainer's are saved only if set."""
    values = {group: group.settings[key] for group in groups if key in group.settings}
    owner = key.rpartition(".")[0]
    if root(key) == "trainer":
        return {group: values.get(group, "default") for group in groups}
    if not owner or is_optional(key):
        return values
    classes = [group.settings.get(owner) for group in values]
    peers = [group for group in groups if group.settings.get(owner) in classes]
    return {group: values.get(group, LATER_DEFAULTS.get(key)) for group in peers}


def _reading_order(group: Group) -> tuple[Any, ...]:
    def sortable(value: Any) -> tuple[float, str]:
        return (value, "") if isinstance(value, int | float) else (0, str(value))

    settings, schemes = group.settings, [*_SCHEME_NAMES, class_name(group.settings, "power")]
    papers_order = (
        str(settings["data.dataset"]),
        not settings.get("data.balanced"),
        settings.get("data.partition") != "iid",
    )
    case = [sortable(value) for key, value in group.differences.items() if not _is_of_the_scheme(key)]
    return (
        *papers_order,
        case,
        uplink_name(settings),
        schemes.index(schemes[-1]),
        list(map(sortable, group.differences.values())),
    )
