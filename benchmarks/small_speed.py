"""Time whole rounds of small tasks beside two loops, store the times, and print the table of docs/performance.md.

    python -m benchmarks.small_speed [TASK ...] [--csv FILE]

The plain loop trains one device after another in PyTorch. The stacked loop trains all of them in one batched product,
with fading and power control. The three take turns in this process, on one core. Times are CPU times.
"""

import argparse
import logging
import statistics
import time
import warnings
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import lightning
import numpy as np
import pandas as pd
import torch
from torch import nn

from benchmarks.tables import markdown
from benchmarks.zoo_speed import NOISE, RATE, plain_round
from wfl_lightning import FederatedData, FederatedModule, LocalSGD
from wfl_lightning.callbacks import AirCompAggregation, ClosedFormPowerControl, WirelessChannel

RESULTS = Path(__file__).parents[1] / "docs" / "results" / "small_speed.csv"
ROUNDS_A_TURN, PLAIN_ROUNDS_A_TURN = 8, 2


class SmallTask(NamedTuple):
    widths: tuple[int, ...]
    devices: int
    samples: int
    """On each device."""
    steps: int
    batch_size: int
    loss: type[nn.Module] = nn.CrossEntropyLoss

    def network(self):
        layers = [layer for sizes in pairwise(self.widths) for layer in (nn.ReLU(), nn.Linear(*sizes))]
        return nn.Sequential(*layers[1:])

    def data(self):
        """Random inputs and targets, with a row for each device."""
        shape, outputs = (self.devices, self.samples), self.widths[-1]
        inputs = torch.randn(*shape, self.widths[0])
        if self.loss is nn.CrossEntropyLoss:
            return inputs, torch.randint(outputs, shape)
        values = torch.randn(*shape, outputs)
        return inputs, (values > 0).float() if self.loss is nn.BCEWithLogitsLoss else values


TUNED_ON = {
    "ridge_20": SmallTask((20, 1), 20, 50, 1, 50, nn.MSELoss),
    "softmax_fedsgd": SmallTask((784, 10), 30, 100, 1, 100),
    "softmax_100_devices": SmallTask((784, 10), 100, 60, 1, 10),
    "mlp_30": SmallTask((784, 30, 10), 20, 200, 5, 10),
    "tabular_1000_devices": SmallTask((16, 32, 2), 1000, 20, 1, 20),
    "mlp_64_fedsgd": SmallTask((784, 64, 10), 50, 100, 1, 100),
}
OTHERS = {
    "logistic_123": SmallTask((123, 1), 50, 200, 5, 32, nn.BCEWithLogitsLoss),
    "ridge_200_devices": SmallTask((100, 1), 200, 100, 1, 100, nn.MSELoss),
    "huber_mlp": SmallTask((13, 64, 64, 1), 30, 100, 5, 16, nn.HuberLoss),
    "softmax_60": SmallTask((60, 10), 30, 200, 20, 10),
    "mlp_200": SmallTask((784, 200, 10), 10, 600, 5, 50),
    "mlp_10_devices": SmallTask((64, 32, 10), 10, 150, 2, 32),
}
TASKS = TUNED_ON | OTHERS


class PlainLoop:
    def __init__(self, task, inputs, targets):
        self.task, self.devices = task, list(zip(inputs, targets, strict=True))
        self.network, self.loss = task.network(), task.loss()

    def play_round(self):
        plain_round(self.network, self.loss, self.devices, self.task.steps, self.task.batch_size)


class StackedLoop:
    """Each tensor has a first axis for the devices. Every device spends its whole power."""

    def __init__(self, task, inputs, targets):
        self.task, self.inputs, self.targets, self.loss = task, inputs, targets, task.loss()
        self.rng = np.random.default_rng(0)
        layers = [layer for layer in task.network() if isinstance(layer, nn.Linear)]
        self.model = [part.detach().contiguous() for layer in layers for part in (layer.weight.T, layer.bias[None])]

    def play_round(self):
        task, devices = self.task, torch.arange(self.task.devices)[:, None]
        downlink, uplink = torch.from_numpy(self.rng.exponential(size=(2, task.devices))).float()
        noise_std = NOISE * downlink.rsqrt().view(-1, 1, 1)
        models = [(part + noise_std * torch.randn(task.devices, *part.shape)).requires_grad_() for part in self.model]
        for rows in torch.randint(task.samples, (task.steps, task.devices, task.batch_size)):
            values = torch.baddbmm(models[1], self.inputs[devices, rows], models[0])
            for weight, bias in zip(models[2::2], models[3::2], strict=True):
                values = torch.baddbmm(bias, values.relu(), weight)
            mean_loss = self.loss(values.flatten(0, 1), self.targets[devices, rows].flatten(0, 1))
            gradients = torch.autograd.grad(mean_loss, models)
            with torch.no_grad():
                torch._foreach_add_(models, gradients, alpha=-RATE * task.devices)
        with torch.no_grad():
            amplitudes = (uplink / sum(part.square().sum((1, 2)) for part in models)).sqrt()
            weights = amplitudes / amplitudes.sum()
            self.model = [torch.tensordot(weights, part, 1) + NOISE * torch.randn(part.shape[1:]) for part in models]


def seconds_a_round(loop, rounds):
    started = time.process_time()
    for _ in range(rounds):
        loop.play_round()
    return (time.process_time() - started) / rounds


class TakeTurns(lightning.Callback):
    """Times our rounds from one epoch's start to a later one's, so that all of Lightning's loop counts."""

    def __init__(self, plain, stacked):
        self.plain, self.stacked, self.turns, self.resumed = plain, stacked, [], None

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch % ROUNDS_A_TURN:
            return
        if self.resumed is not None:
            ours = (time.process_time() - self.resumed) / ROUNDS_A_TURN
            plain = seconds_a_round(self.plain, PLAIN_ROUNDS_A_TURN)
            self.turns.append({"ours": ours, "plain": plain, "stacked": seconds_a_round(self.stacked, ROUNDS_A_TURN)})
        self.resumed = time.process_time()


def measure(name, turns):
    """Return a row for each turn but the first, which is a warm-up, with the seconds that a round took."""
    task = TASKS[name]
    inputs, targets = task.data()
    timer = TakeTurns(PlainLoop(task, inputs, targets), StackedLoop(task, inputs, targets))
    channel = WirelessChannel(downlink_noise_std=NOISE, uplink_noise_std=NOISE)
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=(turns + 1) * ROUNDS_A_TURN + 1,
        callbacks=[channel, ClosedFormPowerControl(), AirCompAggregation(), timer],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    module = FederatedModule(task.network(), task.loss(), local=LocalSGD(task.steps, task.batch_size, RATE), workers=1)
    trainer.fit(module, FederatedData((inputs.flatten(0, 1), targets.flatten(0, 1)), devices=task.devices))
    return pd.DataFrame([{"task": name, "engine": module.engine_in_use, **turn} for turn in timer.turns[1:]])


def gains(times, names):
    """For each task, the median over its turns of how many times as fast as each loop we are."""
    ratios = times[["plain", "stacked"]].div(times["ours"], axis=0)
    return ratios.groupby(times["task"], sort=False).median().filter(list(names), axis=0)


def table(times):
    rows = []
    for title, group in (("Geometric mean", TUNED_ON), ("Geometric mean of the others", OTHERS)):
        found = gains(times, group)
        for name, against in found.iterrows():
            task, ours = group[name], times.loc[times["task"] == name, "ours"].median()
            sizes = "–".join(map(str, task.widths)), f"{task.devices:,}", str(task.steps), str(task.batch_size)
            rows.append([f"`{name}`", *sizes, f"{1000 * ours:.1f} ms", *(f"{gain:.2f}×" for gain in against)])
        if len(found):
            rows.append([title, *[""] * 5, *(f"**{mean:.2f}×**" for mean in found.apply(statistics.geometric_mean))])
    header = ["Task", "Layers", "K", "E", "B", "Our round", "Against the plain loop", "Against the stacked loop"]
    return markdown(header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=f"of {', '.join(TASKS)}")
    parser.add_argument("--turns", type=int, default=18, help="those that are timed")
    parser.add_argument("--csv", type=Path, help=f"by default {RESULTS.name} in docs/results, if no task is named")
    options = parser.parse_args()
    if unknown := set(options.tasks) - TASKS.keys():
        parser.error(f"there is no task {min(unknown)}")
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    torch.manual_seed(0)

    times = pd.concat([measure(name, options.turns) for name in options.tasks or TASKS])
    if path := options.csv or (None if options.tasks else RESULTS):
        times.to_csv(path, index=False, float_format="%.4g")
    print(table(times))


if __name__ == "__main__":
    main()
