import json
import os
import subprocess
import sys
import time
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import torch
from PIL import Image
from torch import nn
from torch.utils.data import TensorDataset

from wfl_lightning import FederatedData, FederatedModule, LocalSGD, Round
from wfl_lightning.callbacks import (
    AirCompAggregation,
    ClosedFormPowerControl,
    RoundCallback,
    WirelessChannel,
    communicate,
    finish_round,
)

PROJECT = Path(__file__).parents[1]
TINY = ["--config", str(PROJECT / "tests/fixtures/tiny.yaml")]
SCHEMES = sorted(path.stem for path in (PROJECT / "configs/scheme").glob("*.yaml"))


class SmallTestSet(torch.utils.data.Dataset):
    def __init__(self):
        self.images = torch.linspace(-2, 2, 20 * 784).sin().view(20, 1, 28, 28)

    def __len__(self):
        return 20

    def __getitem__(self, index):
        return self.images[index], index % 10


class Keep(RoundCallback):
    """Keeps every round's record."""

    def __init__(self):
        self.records = []

    def on_round_end(self, record):
        self.records.append(record)

    def metric(self, name):
        return np.array([record.metrics.get(name, np.nan) for record in self.records])


def blobs(samples=120, seed=0):
    generator = torch.Generator().manual_seed(seed)
    labels = torch.arange(samples) % 3
    return TensorDataset(torch.randn(samples, 6, generator=generator) + 2 * torch.eye(3, 6)[labels], labels)


def small_network(*middle):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 8), *middle, nn.Tanh(), nn.Linear(8, 3))


def wireless(power=None, send="model", **channel):
    return [WirelessChannel(**channel), power or ClosedFormPowerControl(), AirCompAggregation(send)]


def quiet_trainer(rounds, callbacks=(), **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
    return lightning.Trainer(
        max_epochs=rounds, callbacks=list(callbacks), enable_model_summary=False, **quiet | options
    )


def fit(network=None, callbacks=(), rounds=3, data=None, trainer=None, ckpt_path=None, **options):
    """Fit under a real Trainer, and return the network and its rounds."""
    options = {"local": LocalSGD(2, 8, 0.001), "workers": 1} | options
    module = FederatedModule(small_network() if network is None else network, **options)
    keep = Keep()
    data = data or FederatedData(blobs(), blobs(30, seed=1), devices=4, balanced=False)
    quiet_trainer(rounds, [*callbacks, keep], **trainer or {}).fit(module, data, ckpt_path=ckpt_path)
    return module.network, keep


def play(callbacks, devices=4, parameters=50, number=1, sizes=None, **options):
    """One round with no Trainer, in which each device adds a fixed random step to what it receives."""
    generator = torch.Generator().manual_seed(1)
    model, *steps = torch.randn(devices + 1, parameters, generator=generator, dtype=torch.float64)
    record = Round(number, model, sizes or list(range(10, 10 + devices)), 0.001, 5, **options)
    communicate(record, callbacks, lambda record: record.received + 0.1 * torch.stack(steps))
    finish_round(record, callbacks)
    return record


def fixed(downlink, uplink):
    return lambda round_number, devices, rng: np.array([downlink, uplink])


def write_colour_images():
    for split in ("train", "test"):
        for label in range(10):
            Path(f"cifar/{split}/{label}").mkdir(parents=True)
            for number in range(4):
                Image.new("RGB", (32, 32), (label, number, 9)).save(f"cifar/{split}/{label}/{number}.png")


def read_metrics(folder):
    """Every column that is not a timing, to the last bit."""
    # Through Python's float, which reads every digit back in any version of pandas.
    cells = pd.read_csv(Path(folder, "metrics.csv"), dtype=object)
    return cells.map(float).filter(regex="^(?!time/)")


def read_summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def read_weights(folder):
    return torch.load(Path(folder, "checkpoints/last.ckpt"), weights_only=True)["state_dict"]


def assert_identical(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def start(*words, **options):
    environment = os.environ | {"PYTHONPATH": str(PROJECT)}
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([sys.executable, *map(str, words)], env=environment, **output, **options)


def wait_for_round(folder, number, process):
    metrics = Path(folder, "metrics.csv")
    deadline = time.monotonic() + 180
    while not (metrics.exists() and metrics.read_text().count("\n") > number):
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.01)
