"""Every built-in scheme and the user's own, on the same fading and seeds."""

import json
import re
from collections.abc import Sequence

from wfl_lightning.config.arguments import load_config, preset_names
from wfl_lightning.experiments.sweep_file import Point, Sweep, read_sweep
from wfl_lightning.support.errors import check_choice
from wfl_lightning.support.files import shipped_folder, user_path

BASELINE = "scheme/ideal"
_CASES = {"iid": "iid", "noniid": "class_pairs"}
_NOISE = "channel.downlink_noise_std"
_QUICK = ["--config", "demo", "--rounds=10"]


def leaderboard_sweep(
    cases: list[str] | None, schemes: list[str] | None, seeds: list[int] | None, added: Sequence[str], quick: bool
) -> Sweep:
    """The shipped grid, cut down to some cases and schemes, with the `added` classes and configs.

    It goes seed by seed, so that a leaderboard that is stopped early has whole seeds to show.
    """
    shipped = read_sweep(shipped_folder("sweeps") / "leaderboard.yaml")
    entrants = {point["config"].removeprefix("scheme/"): point["config"] for point in shipped.points}
    names = [check_choice("--schemes", name.removeprefix("scheme/"), entrants) for name in schemes or entrants]
    own = list(map(_as_config, added))
    configs = dict.fromkeys([BASELINE, *own, *(entrants[name] for name in names)])
    partitions = [_CASES[check_choice("--cases", case, _CASES)] for case in cases or _CASES]
    seeds = seeds or ([0] if quick else sorted({point["seed"] for point in shipped.points}))
    settings = [
        point
        for point in shipped.points
        if (point["config"], point["seed"]) == (BASELINE, 0) and point["data.partition"] in partitions
    ]
    points: list[Point] = [
        setting | {"config": config, "seed": seed}
        for seed in seeds
        for config in configs
        for setting in settings
        if config != BASELINE or setting[_NOISE] == settings[0][_NOISE]  # it meets no noise
    ]
    command = [*_QUICK, "${args}"] if quick else shipped.command
    return Sweep(command, points, [next(point for point in points if point["config"] == config) for config in own])


def _as_config(entrant: str) -> str:
    """What `--config` takes for a file, a preset or the path of a power-control class."""
    is_config = user_path(entrant).is_file() or entrant in preset_names() or entrant.endswith((".yaml", ".yml"))
    if not is_config and re.fullmatch(r"[\w.]+", entrant):
        return json.dumps({"power": {"class_path": entrant}})
    load_config(entrant)  # says what is wrong with it
    return entrant
