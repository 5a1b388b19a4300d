"""Check the package on a real GPU, and time whole rounds there beside a plain loop. `make test-gpu` runs this.

    python -m benchmarks.gpu [NETWORK ...] [--hardware cuda]

It first runs tests/gpu_cases.py, which compares the GPU's results with the CPU's. The times are the medians of wall
times, on random images. The plain loop keeps its data and draws its noise on the GPU.
"""

import argparse
import logging
import os
import statistics
import subprocess
import sys
import time
import warnings
from functools import partial
from itertools import pairwise
from pathlib import Path

import lightning
import torch
from torch.nn import functional

from benchmarks.tables import print_header, print_row
from benchmarks.zoo_speed import NOISE, RATE, STEPS, plain_round
from wfl_lightning import FederatedData, FederatedModule, InputError, LocalSGD
from wfl_lightning.callbacks import AirCompAggregation, ClosedFormPowerControl, WirelessChannel
from wfl_lightning.learning import CifarCNN, MnistCNN, ResNet18

CASES = Path(__file__).parents[1] / "tests" / "gpu_cases.py"
WARM_UP_ROUNDS, BATCHES_OF_SAMPLES = 2, 8
# What builds each, the shape of an image, and the devices in one batched call.
NETWORKS = {
    "paper_mnist": (MnistCNN, (1, 28, 28), 20),
    "paper_cifar10": (CifarCNN, (3, 32, 32), 20),
    "resnet18": (partial(ResNet18, (3, 32, 32), 10), (3, 32, 32), 4),
}


class Stopwatch(lightning.Callback):
    """Notes when the hardware has finished each round."""

    def __init__(self, hardware):
        self.hardware, self.ends = hardware, []

    def on_train_epoch_end(self, *_):
        torch.get_device_module(self.hardware).synchronize()
        self.ends.append(time.perf_counter())

    def seconds(self):
        return statistics.median(end - start for start, end in pairwise(self.ends[WARM_UP_ROUNDS - 1 :]))


def time_the_plain_loop(network, samples, options):
    watch, network = Stopwatch(options.hardware), network.to(options.hardware)
    devices = list(zip(*(part.to(options.hardware).chunk(options.devices) for part in samples), strict=True))
    for _ in range(WARM_UP_ROUNDS + options.rounds):
        plain_round(network, functional.cross_entropy, devices, STEPS, options.batch_size)
        watch.on_train_epoch_end()
    return watch.seconds()


def time_ours(network, samples, options, **settings):
    watch, channel = Stopwatch(options.hardware), WirelessChannel(downlink_noise_std=NOISE, uplink_noise_std=NOISE)
    trainer = lightning.Trainer(
        accelerator=options.hardware,
        devices=1,
        max_epochs=WARM_UP_ROUNDS + options.rounds,
        callbacks=[channel, ClosedFormPowerControl(), AirCompAggregation(), watch],
        barebones=True,
    )
    local = LocalSGD(STEPS, options.batch_size, RATE)
    module = FederatedModule(network, local=local, engine="torch", workers=1, **settings)
    trainer.fit(module, FederatedData(samples, devices=options.devices))
    return watch.seconds()


def print_times(options):
    print_header("Network", "Noise from", "Plain loop", "One by one", "Batched")
    for name in options.networks or NETWORKS:
        make, shape, batched = NETWORKS[name]
        count = options.devices * options.batch_size * BATCHES_OF_SAMPLES
        samples = torch.randn(count, *shape), torch.arange(count) % 10
        plain = time_the_plain_loop(make(), samples, options)
        for noise_on in ("host",) if options.hardware == "cpu" else ("host", "accelerator"):
            cells = []
            for together in (0, batched):
                try:
                    ours = time_ours(make(), samples, options, noise_on=noise_on, batched=together)
                    cells.append(f"{1000 * ours:,.0f} ms ({plain / ours:.2f}×)")
                except (InputError, torch.OutOfMemoryError) as error:
                    cells.append(f"refused: {str(error).splitlines()[0]}")
            print_row(f"`{name}`", noise_on, f"{1000 * plain:,.0f} ms", *cells)


def find_gpu():
    return "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else None


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("networks", nargs="*", metavar="NETWORK", help=f"of {', '.join(NETWORKS)}")
    parser.add_argument("--hardware", choices=["cuda", "mps", "cpu"], default=find_gpu(), help="cpu tries this script")
    parser.add_argument("--devices", type=int, default=20)
    parser.add_argument("--batch-size", type=int, default=100)
    parser.add_argument("--rounds", type=int, default=5, help="those that are timed")
    parser.add_argument("--times-only", action="store_true", help="leave out the comparison with the CPU")
    options = parser.parse_args(arguments)
    if unknown := set(options.networks) - NETWORKS.keys():
        parser.error(f"there is no network {min(unknown)}")
    if options.hardware not in (find_gpu(), "cpu"):
        parser.error(f"torch finds no {options.hardware} device")
    if options.hardware is None:
        print(f"Torch {torch.__version__} finds no CUDA or MPS device, so nothing was checked or timed.")
        return 0

    card = torch.cuda.get_device_name() if options.hardware == "cuda" else options.hardware
    print(f"Torch {torch.__version__} on {card}", flush=True)
    command, environment = [sys.executable, "-m", "pytest", "-q", CASES], {"WFL_TEST_GPU": options.hardware}
    status = 0 if options.times_only else subprocess.run(command, env=os.environ | environment).returncode
    print_times(options)
    if status:
        print("\nSome cases failed, as listed above the table.")
    return status


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    sys.exit(main())
