"""What makes two runs the same run, for resuming, for a sweep's folders and for a report's rows.

Two runs are the same if their essential settings are equal, with quantities compared by amount and files by content.
"""

import hashlib
from collections import defaultdict
from collections.abc import Collection
from typing import Any, Literal, NamedTuple

from wfl_lightning.runs.interpolation import as_used, expressions_in, followers
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.own_code import Module
from wfl_lightning.support.setting_units import comparable
from wfl_lightning.support.settings import escaped, flat_settings, map_texts, texts_in

Settings = dict[str, Any]
"""By their flags' dotted names."""
Kind = Literal["code", "file", "data"]

_IN_EVERY_RUN = ("rounds", "model", "data", "trainer", "channel", "power", "aggregation", "gap", "cost")
# Sharing the remainder adds less than one sample to each device. A report compares the rules only where they matter.
_POOLED = ("seed", "channel.export", "data.share_remainder", "model.rules")
_DIGITS = 6


class Source(NamedTuple):
    """Something that a setting names, known by its content."""

    kind: Kind
    """code: the user's own. file: a file or a folder. data: a named data set, which lies somewhere in data.root."""
    digest: str
    modules: tuple[Module, ...] = ()
    """The user's files that the run imported for this code. A run of format 3 has only the digest."""


Sources = dict[str, Source]
"""By the key of the setting that names each. A list's entries are numbered, as in trainer.callbacks.0."""


def settings_of(config: dict[str, Any]) -> Settings:
    """The settings of a stored config, with the values that the run used."""
    return flat_settings(escaped(as_used(config), undo=True))


def settings_for_any_seed(config: dict[str, Any]) -> Settings:
    """The same, but a setting that follows the seed or an incidental setting, such as ${run_dir}, stays as written."""
    return flat_settings(escaped(as_used(config, but=lambda key: key == "seed" or is_incidental(key)), undo=True))


def is_incidental(key: str) -> bool:
    """True for settings that say where and how fast a run goes, and change its results by rounding at most."""
    placement = ("devices", "num_nodes", "accelerator", "strategy", "enable_progress_bar", "max_time")
    return (
        key in ("format_version", "run_dir", "resume", "name", "workers", "figure", "data.root")
        or key in ("model.engine", "model.spill")
        or key.startswith("wandb.")
        or (key.startswith("trainer.") and key.split(".")[1] in placement)
    )


def essential_settings(flat: dict[str, Any]) -> dict[str, Any]:
    """The settings that tell one experiment from another. An image folder has no name but its path."""
    root_matters = str(flat.get("data.dataset")).lower() == "image_folder"
    return {
        key: value for key, value in flat.items() if not is_incidental(key) or (root_matters and key == "data.root")
    }


def is_optional(key: str) -> bool:
    """True in a group such as privacy, which a config has only when it is on."""
    return key.partition(".")[0] not in _IN_EVERY_RUN


def material(settings: Settings) -> Settings:
    """The essential settings, without the seed and the others in which the runs of one experiment may differ."""
    return {key: value for key, value in essential_settings(settings).items() if key not in _POOLED}


def experiment(settings: Settings) -> Settings:
    """Equal for runs that differ only in their seed. A null in an optional group shows that the group is on."""
    return {key: value for key, value in material(settings).items() if is_optional(key) or value is not None}


def check_same_run(where: object, saved: dict[str, Any], config: dict[str, Any], movable: Collection[str] = ()) -> None:
    """Refuse to continue a run with another config. The `movable` settings name files that are known by content."""

    expressions = expressions_in(config)
    free = {*movable, *followers(expressions, lambda key: key == "run_dir")}
    before, now = (
        map_texts(comparable(settings_of(side)), lambda key, text: "a file" if key in free else text)
        for side in (saved, config)
    )
    keys = [key for key in before | now if key not in ("rounds", "until") and not is_incidental(key)]
    if changed := [key for key in keys if before.get(key) != now.get(key)]:
        changes = "; ".join(f"{key} was {before.get(key)}, now {now.get(key)}" for key in changed)
        following = [key for key in changed if key in expressions]
        hints = "".join(f" {key} is {expressions[key]}: to go on, give it its earlier value." for key in following)
        raise InputError(f"Cannot resume {where} with other settings: {changes}.{hints}")


def tell_versions_apart(runs: list[tuple[Settings, Sources]]) -> list[Settings]:
    """Return each run's settings such that they are equal only where the sources hold the same, wherever those lay.

    A source with several versions adds a setting with the start of its digest, as power.code or data.content. A run of
    format 1 or 2 has no sources, so it passes for the others' version unless they have several.
    """
    all_settings = _with_one_path_for_each_content(runs)
    named = [_named_sources(settings, sources) for settings, (_, sources) in zip(all_settings, runs, strict=True)]
    digests, module_digests = defaultdict(set), defaultdict(set)
    for name, source in (pair for sources in named for pair in sources.items()):
        digests[name].add(source.digest)
        for module in source.modules:
            module_digests[name, source.digest, module.name].add(module.digest)
    for settings, sources in zip(all_settings, named, strict=True):
        for name, source in sources.items():
            # Only a module that two runs both imported can set them apart.
            edited = sorted(
                module.digest for module in source.modules if len(module_digests[name, source.digest, module.name]) > 1
            )
            if edited or len(digests[name]) > 1:
                digest = hashlib.sha256(repr((source.digest, edited)).encode()).hexdigest() if edited else source.digest
                mark = f"{name.key}.code" if source.kind == "code" else f"{name.key.rpartition('.')[0]}.content"
                settings[mark] = settings.get(mark, "") + digest[:_DIGITS]  # a class may name several files
    return all_settings


class _SourceName(NamedTuple):
    key: str
    text: str
    seed: int | None
    """For a path that follows the seed, and so may hold something else for each."""


def _named_sources(settings: Settings, sources: Sources) -> dict[_SourceName, Source]:
    """A named data set goes by its name, and not by data.root."""
    texts = {"data.root": str(settings.get("data.dataset"))} | texts_in(essential_settings(settings))
    return {
        _SourceName(key, texts[key], settings.get("seed") if "${" in texts[key] else None): source
        for key, source in sources.items()
        if key in texts
    }


def _with_one_path_for_each_content(runs: list[tuple[Settings, Sources]]) -> list[Settings]:
    """Give a file that was only moved the first of its paths, also in runs that have no sources."""
    first_paths: dict[tuple[str, str], str] = {}
    aliases: dict[tuple[str, str], str] = {}
    own_paths: list[dict[str, str]] = []
    for settings, sources in runs:
        own_paths.append({})
        for name, source in _named_sources(settings, sources).items():
            if source.kind != "code" and name.seed is None and name.key in texts_in(essential_settings(settings)):
                own_paths[-1][name.key] = first_paths.setdefault((name.key, source.digest), name.text)
                aliases.setdefault((name.key, name.text), own_paths[-1][name.key])
    renamed = []
    for (settings, _), paths in zip(runs, own_paths, strict=True):
        by_alias = {key: aliases.get((key, text), text) for key, text in texts_in(settings).items()}
        renamed.append(map_texts(settings, (by_alias | paths).get))
    return renamed
