"""Time a round on both engines beside a plain loop and pfl, and print the figures of docs/performance.md.

    python -m benchmarks.round_speed mnist --root DIR

Each contender lives in its own process and plays one round when told to, so they alternate and never overlap.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from multiprocessing.connection import Connection, Pipe
from pathlib import Path

import torch
from lightning import Callback

from benchmarks import baselines, limits, scale
from wfl_lightning import FederatedData
from wfl_lightning.cli.fit import fit

WARM_UP_ROUNDS = 1
BASELINES = {"plain loop": baselines.plain_loop, "pfl": baselines.pfl_loop}
LIMITS = {"matrix products": limits.matrix_products, "kernel alone": limits.kernel_alone}
ENGINES = {"native": ["--model.engine=native"], "torch": ["--model.engine=torch"]}
STOCK_LAYERS = ["--model.network=benchmarks.baselines.StockCNN", "--model.network.task={task}"]
EXTRAS = {"stock": [*ENGINES["torch"], *STOCK_LAYERS], "bf16": ["--trainer.precision=bf16-mixed"]}
OURS = ENGINES | EXTRAS


class Turns:
    """Reports the time since it last returned, then waits for the next turn."""

    def __init__(self, pipe):
        self.pipe, self.started = pipe, time.perf_counter()

    def __call__(self, **parts):
        self.pipe.send({"whole": time.perf_counter() - self.started, **parts})
        self.pipe.recv()
        self.started = time.perf_counter()


class TakeTurns(Callback):
    """From one epoch's start to the next, so Lightning's loop, the logs and the checkpoints all count."""

    turns = None

    def on_train_epoch_start(self, trainer, pl_module):
        parts = {name: float(value) for name, value in trainer.callback_metrics.items() if name.startswith("time/")}
        TakeTurns.turns(**parts)


def contend(name, task, root, descriptor):
    pipe = Connection(int(descriptor))
    if name in LIMITS:
        LIMITS[name](task, Turns(pipe))
        return
    if name in BASELINES:
        train = FederatedData(task, root=root, devices=1).federate(0).devices[0].dataset
        shards = [train[rows] for rows in torch.randperm(len(train)).split(baselines.SAMPLES)[: baselines.DEVICES]]
        devices = [(inputs.clone(memory_format=torch.contiguous_format), targets) for inputs, targets in shards]
        BASELINES[name](task, devices, Turns(pipe))
        return
    TakeTurns.turns = Turns(pipe)
    with tempfile.TemporaryDirectory() as folder:
        words = [f"--config={task}", "--config=scheme/closed_form", f"--data.root={root}", f"--run_dir={folder}"]
        words += ["--wandb.mode=offline", "--trainer.callbacks+=benchmarks.round_speed.TakeTurns"]
        fit([*words, *(word.format(task=task) for word in OURS[name])])


def measure(names, task, root, rounds):
    pipes, processes = {}, []
    for name in names:
        pipes[name], far_end = Pipe()
        # Not through multiprocessing, whose children pfl takes for its own data loaders.
        script = "import sys; from benchmarks.round_speed import contend; contend(*sys.argv[1:])"
        command = [sys.executable, "-c", script, name, task, root, str(far_end.fileno())]
        processes.append(subprocess.Popen(command, pass_fds=[far_end.fileno()], stdout=subprocess.DEVNULL))
        far_end.close()
    try:
        return alternate(pipes, rounds)
    finally:
        for process in processes:
            process.terminate()
            process.wait()


def alternate(pipes, rounds):
    for pipe in pipes.values():
        pipe.recv()
    timings = {name: [] for name in pipes}
    for _ in range(WARM_UP_ROUNDS + rounds):
        for name, pipe in pipes.items():
            time.sleep(0.05)  # lets the last contender's threads stop spinning
            pipe.send(True)
            timings[name].append(pipe.recv())
    return timings


def training_seconds(timing):
    return timing["whole"] - timing.get("time/evaluation", 0) - timing.get("time/probe", 0)


def print_speeds(timings, seconds):
    for name in filter(lambda name: name not in LIMITS, seconds):
        line = f"{name:12}{statistics.median(seconds[name]):7.3f} s a round"
        for baseline in BASELINES:
            ratios = [theirs / ours for theirs, ours in zip(seconds[baseline], seconds[name], strict=True)]
            line += f" | {statistics.median(ratios):.2f}x {baseline} ({min(ratios):.2f} to {max(ratios):.2f})"
        for part in ("evaluation", "probe") if name in OURS else ():
            line += f" | {part} {min(filter(None, (timing[f'time/{part}'] for timing in timings[name]))):.2f} s"
        print(line)


def print_shares(task, timings, seconds):
    whole, kernel = (statistics.median(seconds[name]) for name in ("native", "kernel alone"))
    local = statistics.median(timing["time/local_training"] for timing in timings["native"][WARM_UP_ROUNDS:])
    print(
        f"A native round: {kernel / whole:.0%} in the kernel, {(local - kernel) / whole:.0%} in the rest of local "
        f"training, {1 - local / whole:.0%} outside it"
    )
    rate = limits.MATRIX_FLOPS / statistics.median(seconds["matrix products"])
    print(f"Matrix multiplication: {rate / 1e9:.0f} GFLOP/s")
    for label, flops in zip(("as defined", "as done"), limits.round_flops(task), strict=True):
        shares = f"{flops / whole / rate:.0%} of that rate over a round, {flops / kernel / rate:.0%} in the kernel"
        print(f"Operations {label}: {flops / 1e9:.1f} GFLOP a round, {shares}")


def print_memory(task, root):
    for name, words in ENGINES.items():
        _, samples = scale.run([f"--config={task}", f"--data.root={root}", "--rounds=3", *words])
        print(f"Peak memory, {name}: {samples.megabytes.max():.0f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=list(limits.NETWORKS))
    parser.add_argument("--root", type=Path, default="data")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--also", nargs="+", choices=list(EXTRAS), default=[], help="more cases for the torch engine")
    options = parser.parse_args()
    for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):  # they would hold back the baselines alone
        os.environ.pop(variable, None)
    timings = measure([*BASELINES, *ENGINES, *options.also, *LIMITS], options.task, options.root, options.rounds)
    seconds = {name: [training_seconds(t) for t in rounds[WARM_UP_ROUNDS:]] for name, rounds in timings.items()}
    print_speeds(timings, seconds)
    print_shares(options.task, timings, seconds)
    print_memory(options.task, options.root)


if __name__ == "__main__":
    main()
