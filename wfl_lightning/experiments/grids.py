"""The grids that `wfl reproduce` runs: the paper's cells, with the accuracy that it reports, and the leaderboard."""

import json
import re
from collections.abc import Sequence
from typing import Any

from wfl_lightning.config.arguments import load_config, preset_names
from wfl_lightning.experiments.sweep_file import Point, Sweep, read_sweep
from wfl_lightning.support.errors import check_choice
from wfl_lightning.support.files import shipped_folder, user_path

SCHEMES = {
    "ideal": "IdealFedAvg",
    "proposed": "SDRPowerControl",
    "mse_threshold": "MSEThreshold",
    "truncated_inversion": "TruncatedInversion",
}
# Each with its data.partition and data.balanced.
CASES = {
    "iid": ("iid", True),
    "noniid": ("class_pairs", True),
    "iid_unbalanced": ("iid", False),
    "noniid_unbalanced": ("class_pairs", False),
}
# Guo et al., section V: per cent over the last 20 rounds, in the order of SCHEMES.
_ACCURACY: dict[str, dict[str, tuple[float | str, ...]]] = {
    "mnist": {
        "iid": (93.09, 92.75, 89.14, 83.34),
        "noniid": (92.32, 90.87, 77.86, "unstable"),
        "iid_unbalanced": (93.11, 91.73, 89.74, 86.77),
        "noniid_unbalanced": (90.30, 88.97, 85.34, 83.91),
    },
    "cifar10": {
        "iid": (72.52, 71.52, 66.47, "fails"),
        "noniid": (66.94, 65.87, 62.97, "fails"),
        "iid_unbalanced": (72.39, 70.14, 65.05, "fails"),
        "noniid_unbalanced": (66.84, 65.02, 60.52, "fails"),
    },
}
BEST = "best"
"""The preset of our own best scheme, which may run beside the paper's."""
BASELINE = "scheme/ideal"
_LEADERBOARD_CASES = ("iid", "noniid")
_NOISE = "channel.downlink_noise_std"
_QUICK = ["--config", "demo", "--rounds=10"]


def paper_sweep(dataset: str, cases: list[str], schemes: list[str], seeds: list[int]) -> Sweep:
    """The shipped grid for `dataset`, cut down to some cases and schemes, for each seed."""
    sweep = read_sweep(shipped_folder("sweeps") / f"paper_{dataset}.yaml")
    wanted = [(CASES[case], SCHEMES[scheme]) for case in cases for scheme in schemes if scheme != BEST]
    cells = [point for point in sweep.points if _cell(point) in wanted]
    if BEST in schemes:
        best = {"config": BEST, "power": load_config(BEST)["power"]["class_path"]}
        cells += [{"data.balanced": CASES[case][1], "data.partition": CASES[case][0]} | best for case in cases]
    return Sweep(sweep.command, [point | {"seed": seed} for seed in seeds for point in cells])


def _cell(settings: dict[str, Any]) -> tuple[tuple[str, bool], str]:
    return (settings["data.partition"], settings["data.balanced"]), settings["power"].rpartition(".")[2]


def paper_accuracy(settings: dict[str, Any]) -> float | str | None:
    """What the paper reports for a run's data set, case and scheme."""
    for case, figures in _ACCURACY.get(str(settings["data.dataset"]), {}).items():
        for scheme, figure in zip(SCHEMES.values(), figures, strict=True):
            if _cell(settings) == (CASES[case], scheme):
                return figure
    return None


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
    cases = cases or list(_LEADERBOARD_CASES)
    partitions = [CASES[check_choice("--cases", case, _LEADERBOARD_CASES)][0] for case in cases]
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
