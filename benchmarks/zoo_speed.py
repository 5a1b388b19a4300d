"""Time whole rounds of the zoo's networks on one core, and print the table of docs/performance.md.

    python -m benchmarks.zoo_speed [NETWORK ...] [--contenders ours torch.compile pfl]

Each contender alternates with the plain loop, round by round, in this process. Times are CPU times.
"""

import argparse
import contextlib
import io
import logging
import statistics
import time
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import lightning
import pandas as pd
import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from benchmarks.baselines import StockCNN, run_pfl
from benchmarks.tables import markdown
from benchmarks.zoo import COLOUR, GREY, ZOO, Entry
from wfl_lightning import FederatedData, FederatedModule, LocalSGD
from wfl_lightning.callbacks import AirCompAggregation, ClosedFormPowerControl, WirelessChannel

RESULTS = Path(__file__).parents[1] / "docs" / "results" / "zoo_speed.csv"
STEPS, RATE, NOISE, SAMPLES, WARM_UP_ROUNDS = 5, 0.01, 1e-3, 200, 2
# The devices and the batch size. Any other network of the zoo gets those of the ResNets.
TIMED = {
    "logistic": (20, 32),
    "mcmahan_2nn": (20, 32),
    "flower_net": (10, 32),
    "shaoxiongji_cnn": (10, 32),
    "lenet5": (10, 32),
    "mcmahan_cnn": (3, 32),
    "pytorch_example": (3, 32),
    "resnet20_bn": (2, 32),
    "resnet20_gn": (2, 32),
    "radio_cnn1d": (5, 64),
}
PAPER = {
    "paper_mnist": Entry(partial(StockCNN, "mnist"), GREY),
    "paper_cifar10": Entry(partial(StockCNN, "cifar10"), COLOUR),
}
NETWORKS = ZOO | PAPER
SIZES = dict.fromkeys(ZOO, TIMED["resnet20_bn"]) | TIMED | {"paper_mnist": (20, 100), "paper_cifar10": (4, 100)}


class Setting(NamedTuple):
    entry: Entry
    devices: list[tuple[torch.Tensor, torch.Tensor]]
    batch_size: int
    rounds: int

    def play_plainly(self, network):
        plain_round(network, self.entry.loss, self.devices, STEPS, self.batch_size)


def plain_round(network, loss, devices, steps, batch_size):
    """FedAvg as it is usually written, with Gaussian noise on both links."""
    sent = parameters_to_vector(network.parameters()).detach()
    mean = torch.zeros_like(sent)
    for inputs, labels in devices:
        vector_to_parameters(sent + NOISE * torch.randn_like(sent), network.parameters())
        optimizer = torch.optim.SGD(network.parameters(), RATE)
        for rows in torch.randint(len(labels), (steps, batch_size), device=labels.device):
            optimizer.zero_grad()
            loss(network(inputs[rows]), labels[rows]).backward()
            optimizer.step()
        mean.add_(parameters_to_vector(network.parameters()).detach(), alpha=1 / len(devices))
    vector_to_parameters(mean + NOISE * torch.randn_like(mean), network.parameters())


class Race:
    """A contender calls it before its first round and after each. It then plays a round of the plain loop."""

    def __init__(self, setting):
        self.setting, self.network = setting, setting.entry.make()
        self.plain, self.contender, self.resumed = [], [], None

    def __call__(self):
        paused = time.process_time()
        if self.resumed is not None:
            self.contender.append(paused - self.resumed)
            self.setting.play_plainly(self.network)
            self.plain.append(time.process_time() - paused)
        self.resumed = time.process_time()

    def turns(self):
        return pd.DataFrame({"plain": self.plain, "seconds": self.contender})[WARM_UP_ROUNDS:]


def ours(setting, between_rounds):
    class TakeTurns(lightning.Callback):
        def on_train_epoch_start(self, trainer, module):
            between_rounds()

        def on_train_end(self, trainer, module):
            between_rounds()

    local = LocalSGD(STEPS, setting.batch_size, RATE)
    module = FederatedModule(setting.entry.make(), setting.entry.loss, local=local, workers=1)
    channel = WirelessChannel(downlink_noise_std=NOISE, uplink_noise_std=NOISE)
    callbacks = [channel, ClosedFormPowerControl(), AirCompAggregation(), TakeTurns()]
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=setting.rounds, callbacks=callbacks, enable_model_summary=False, **quiet
    )
    pooled = tuple(map(torch.cat, zip(*setting.devices, strict=True)))
    trainer.fit(module, FederatedData(pooled, devices=len(setting.devices)))
    return module.engine_in_use


def compiled_loop(setting, between_rounds):
    network = torch.compile(setting.entry.make(), dynamic=False)
    between_rounds()
    for _ in range(setting.rounds):
        setting.play_plainly(network)
        between_rounds()
    torch.compiler.reset()  # or it would soon refuse to compile the same `forward` for yet another network


def pfl(setting, between_rounds):
    work = {"steps": STEPS, "batch_size": setting.batch_size, "rate": RATE, "rounds": setting.rounds}
    # It stops after one pass over a device's samples, so they must last for every step.
    rows = torch.arange(STEPS * setting.batch_size) % SAMPLES
    devices = [(inputs[rows], labels[rows]) for inputs, labels in setting.devices]
    with contextlib.redirect_stdout(io.StringIO()):
        run_pfl(setting.entry.make(), setting.entry.loss, devices, between_rounds, **work)


CONTENDERS = {"ours": ours, "torch.compile": compiled_loop, "pfl": pfl}


def measure(network, contenders, rounds):
    """Return a row for each timed round of each contender, with its seconds and those of the plain loop."""
    entry, (devices, batch_size) = NETWORKS[network], SIZES[network]
    setting = Setting(entry, [entry.samples(SAMPLES) for _ in range(devices)], batch_size, WARM_UP_ROUNDS + rounds)
    found = []
    for name in contenders:
        race = Race(setting)
        engine = CONTENDERS[name](setting, race)
        found.append(race.turns().assign(network=network, contender=name, engine=engine))
    return pd.concat(found)


def gains(times):
    """How many times as fast as the plain loop each contender is on each network: the median over the turns."""
    ratios = times.assign(gain=times["plain"] / times["seconds"])
    return ratios.pivot_table("gain", "network", "contender", aggfunc="median", sort=False)


def table(times):
    found, rows = gains(times), []
    for network, against in found.iterrows():
        own = times[times["network"] == network]
        name = f"`{network}`" + (", on the torch engine" if "torch" in own["engine"].tolist() else "")
        plain = f"{1000 * own['plain'].median():,.0f} ms"
        rows.append([name, *map(str, SIZES[network]), plain, *(f"{gain:.2f}×" for gain in against)])
    means = found.apply(statistics.geometric_mean)
    rows.append(["Geometric mean", "", "", "", *(f"**{mean:.2f}×**" for mean in means)])
    return markdown(["Network", "K", "B", "Plain loop", *found.rename(columns={"ours": "Ours"})], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", metavar="NETWORK", help=f"of {', '.join(NETWORKS)}")
    parser.add_argument("--contenders", nargs="+", choices=list(CONTENDERS), default=["ours"])
    parser.add_argument("--rounds", type=int, default=5, help="those that are timed")
    parser.add_argument("--csv", type=Path, help=f"by default {RESULTS.name} in docs/results, if no network is named")
    options = parser.parse_args()
    if unknown := set(options.networks) - NETWORKS.keys():
        parser.error(f"the zoo has no {min(unknown)}")
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    torch.manual_seed(0)

    times = pd.concat([measure(name, options.contenders, options.rounds) for name in options.networks or TIMED])
    if path := options.csv or (None if options.networks else RESULTS):
        times.to_csv(path, index=False, float_format="%.4g")
    print(table(times))


if __name__ == "__main__":
    main()
