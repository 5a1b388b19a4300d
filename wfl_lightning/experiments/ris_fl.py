"""RIS-FL, by Liu, Yuan and Zhang (arXiv:2011.10282): their channel, data and network, for the preset ris_fl.

Their setting and results are from github.com/liuhang1994/RIS-FL, at commit 60ed829.
"""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import nn
from torch.utils.data import TensorDataset

from wfl_lightning.callbacks import Links, RoundCallback, WirelessChannel
from wfl_lightning.config.arguments import read_config
from wfl_lightning.data.datasets import read_named
from wfl_lightning.data.settings import Request
from wfl_lightning.rounds.record import Round
from wfl_lightning.runs.folder import RunFolder
from wfl_lightning.runs.identity import settings_of
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.files import user_path, write_csv
from wfl_lightning.support.rules import LATEST_RULES
from wfl_lightning.support.streams import stream
from wfl_lightning.wireless.arrays import Complexes
from wfl_lightning.wireless.channels.links import Cascade
from wfl_lightning.wireless.surface_phases import max_min_surface

_DEVICES, _ANTENNAS, _ELEMENTS, _BATCH = 40, 5, 40, 128
_WAVELENGTH, _ANTENNA_GAIN = 3e8 / 915e6, 10**0.5
_NOISE_OVER_POWER = 1e-10 / 0.1

_THEIR_OBJECTIVES = (2.760e-4, 2.798e-4, 4.431e-4, 2.851e-4, 3.213e-4)
_ROUNDS = (10, 20, 50, 100)
# Per cent after each of _ROUNDS, as the mean of five trials.
_THEIR_ACCURACY = {"With the surface": (66.36, 73.59, 78.21, 82.46), "Noiseless": (66.12, 73.51, 78.16, 82.55)}
_DEPARTURES = """Departures from the authors' code:
- Only seed 1 has a channel of theirs, that of the first trial. Other seeds draw from the same law.
- Each seed has its own first weights and samples. Their trials share the first weights.
- All 40 devices send, as in J. They also search over the devices to select.
- The beam and the phases come from max_min_surface in every round, for that round's signal powers. They fix them once.
- An epoch has as many steps as theirs, but on shuffled batches of 128. Theirs are fixed, and share out the remainder.
- BatchNorm's running statistics are averaged free of noise. They send them over the air.
- No entry of an update is clipped, and a signal's variance has no floor.
Our network learns faster than theirs, also with no noise, and we have not found why: see docs/surfaces.md."""


class Trial(NamedTuple):
    """The devices' numbers of samples, their direct channel, shape (K, N), and their cascade, shape (K, N, L)."""

    sizes: NDArray[np.int64]
    direct: Complexes
    cascade: Complexes


def draw_trial(seed: int) -> Trial:
    """Draw as the authors do, and in their order, so that seed 1 gives their first trial."""
    rng, half = np.random.RandomState(seed), _DEVICES // 2

    def fading(*shape: int) -> Complexes:
        return (rng.randn(*shape) + 1j * rng.randn(*shape)) / np.sqrt(2)

    near = 20 * rng.rand(half) - 20
    sizes, small = rng.randint(1000, 2001, _DEVICES), rng.randint(100, 201, half)
    sizes[rng.choice(_DEVICES, half, replace=False)] = small
    places = np.column_stack([np.append(near, 100 + 20 * rng.rand(half)), 20 * rng.rand(_DEVICES) - 10, 0 * sizes])
    to_server, to_surface = (np.linalg.norm(places - [x, 0, 10], axis=1) for x in (-50, 0))
    direct_gains = _ANTENNA_GAIN * (_WAVELENGTH / (4 * np.pi * to_server)) ** 3.76
    aperture = _ANTENNA_GAIN * _ELEMENTS * _WAVELENGTH**2 / 10
    reflected_gains = (aperture / (to_surface * 50)) ** 2 / (64 * np.pi**3)
    direct = fading(_ANTENNAS, _DEVICES) * np.sqrt(direct_gains)
    server_hop, device_hops = fading(_ANTENNAS, _ELEMENTS), fading(_ELEMENTS, _DEVICES) * np.sqrt(reflected_gains)
    return Trial(sizes, direct.T, server_hop * device_hops.T[:, None])


def objective(trial: Trial, bits: int | None = None) -> float:
    """Their J = (noise power/P) max_k q_k²/|fᴴh_k|², with all devices, at our beam and phases."""
    shares = trial.sizes / trial.sizes.sum()
    direct, cascade = trial.direct / shares[:, None], trial.cascade / shares[:, None, None]
    beam, phases = max_min_surface(direct, cascade, bits)
    return float(_NOISE_OVER_POWER / np.min(np.abs((direct + cascade @ phases) @ beam.conj()) ** 2))


class TrialChannel(WirelessChannel):
    """Has the uplink of the seed's trial in every round."""

    label = "RIS-FL's channel"

    def draw(self, record: Round) -> Links:
        links, trial = super().draw(record), draw_trial(record.seed)
        drawn, direct, cascade = links.uplink.cascade, trial.direct[record.devices], trial.cascade[record.devices]
        if drawn is None or drawn.coefficients.shape != cascade.shape or self.uplink_csi_error:
            raise InputError(f"RIS-FL's trials have {_ANTENNAS} antennas, {_ELEMENTS} elements and no CSI error.")
        reflected = Cascade(cascade, cascade, drawn.bits)
        return replace(links, uplink=replace(links.uplink, coefficients=direct, estimates=direct, cascade=reflected))


class WholeBatches(RoundCallback):
    """Leaves out the short batch at the end of an epoch, so that a device takes as many steps as the authors' do."""

    def on_round_start(self, record: Round) -> None:
        record.device_steps = np.maximum(np.asarray(record.sizes) // _BATCH, 1)


def network() -> nn.Module:
    """Their network: (batch, 1, 28, 28) to (batch, 10)."""
    return nn.Sequential(
        *(nn.Conv2d(1, 10, 5), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Conv2d(10, 20, 5), nn.BatchNorm2d(20), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(320, 50), nn.ReLU(), nn.Dropout(0.5), nn.Linear(50, 10)),
    )


def device_data(root: str, seed: int) -> list[TensorDataset]:
    """Random samples of Fashion-MNIST, as many for each device as the seed's trial has."""
    inputs, labels = _fashion_mnist(root, "train")
    order, sizes = stream(seed, "ris_fl samples").permutation(len(labels)), draw_trial(seed).sizes
    if sizes.sum() > len(labels):
        raise InputError(f"RIS-FL's devices need {sizes.sum():,} samples, but {root} has {len(labels):,}.")
    return [TensorDataset(inputs[own], labels[own]) for own in np.split(order, np.cumsum(sizes))[:-1]]


def server_data(root: str) -> TensorDataset:
    """Fashion-MNIST's test set."""
    return TensorDataset(*_fashion_mnist(root, "test"))


def _fashion_mnist(root: str, split: str) -> tuple[torch.Tensor, torch.Tensor]:
    """With pixels from −1 to 1."""
    raw = read_named("fashion_mnist", user_path(root), Request(LATEST_RULES))[split]
    pixels = torch.tensor(np.asarray(raw.inputs)).reshape(-1, 1, 28, 28)
    return pixels.float().div_(127.5).sub_(1), torch.tensor(np.asarray(raw.labels)).long()


def read_scores(folders: list[Path]) -> pd.DataFrame:
    """Return a row for each run: its case and seed, J, and the accuracy in per cent after the authors' rounds."""
    rows = []
    for folder in map(RunFolder, folders):
        settings = settings_of(read_config(folder.config))
        is_noiseless, seed = settings["power"].endswith("IdealFedAvg"), settings["seed"]
        accuracy = {row["round"]: row.get("test/accuracy", np.nan) for row in folder.read_rows()}
        value = np.nan if is_noiseless else objective(draw_trial(seed), settings.get("channel.surface.bits"))
        case = "Noiseless" if is_noiseless else "With the surface"
        rows.append([case, seed, value, *(100 * accuracy.get(number, np.nan) for number in _ROUNDS)])
    return pd.DataFrame(rows, columns=["Case", "Seed", "J", *(f"Round {number}" for number in _ROUNDS)])


def compare(folders: list[Path], path: Path) -> str:
    """Write the runs' scores to `path`, and return them as text beside the authors'."""
    scores = read_scores(folders)
    write_csv(path, scores.columns, scores.astype(object).where(scores.notna(), None).itertuples(index=False))
    ours = ", ".join(f"{1e4 * row.J:.3f} (seed {row.Seed})" for row in scores.dropna(subset="J").itertuples())
    lines = [f"10⁴ J, ours:   {ours}", "10⁴ J, theirs: " + ", ".join(f"{1e4 * J:.3f}" for J in _THEIR_OBJECTIVES), ""]
    lines.append(f"{'Accuracy in %':<36}" + "".join(f"{name:<15}" for name in scores.columns[3:]))
    for case, own in scores.groupby("Case", sort=False):
        cells = [_mean_and_deviation(own[name].dropna()) for name in scores.columns[3:]]
        lines.append(f"{f'{case}, ours (seeds: {len(own)})':<36}" + "".join(f"{cell:<15}" for cell in cells))
        lines.append(f"{f'{case}, theirs':<36}" + "".join(f"{value:<15.2f}" for value in _THEIR_ACCURACY[str(case)]))
    lines += [f"± is the standard deviation over the seeds. Each run's scores are in {path}.", "", _DEPARTURES]
    return "\n".join(line.rstrip() for line in lines)


def _mean_and_deviation(values: pd.Series) -> str:
    if values.empty:
        return "-"
    return f"{values.mean():.2f}" + (f" ± {values.std():.2f}" if len(values) > 1 else "")
