"""The studies of docs/topologies.md, and a graph's time and memory: `python -m benchmarks.topologies [scale]`."""

import logging
import sys
import time
from itertools import product
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from benchmarks.uplinks_figure import with_interval
from wfl_lightning import FederatedData, FederatedModule, LocalSGD
from wfl_lightning import callbacks as cb
from wfl_lightning.learning.models import MLP
from wfl_lightning.support.errors import DivergedError
from wfl_lightning.wireless import PathLoss

RESULTS = Path(__file__).parents[1] / "docs/results/topologies.csv"
DEVICES, ROUNDS, SCORED, SEEDS = 15, 60, 20, range(5)
# Device k holds the pair of digits k mod 5.
MEMBERS = {
    "Alike cells": np.arange(DEVICES).reshape(3, 5).tolist(),
    "Unlike cells": np.arange(DEVICES).reshape(3, 5).T.reshape(3, 5).tolist(),
}
SCALES = (("ring", 9), ("ring", 100), ("grid", 100), ("complete", 100), ("ring", 1000), ("grid", 1000))
LABELS = {"period": "Rounds between the cloud's averages, τ", "spacing": "Distance between servers (m)", "ring": ""}


def fit(stages, seed, rounds, data, network, **options):
    local = LocalSGD(steps=5, batch_size=20, learning_rate=0.05, decay=1.0)
    module = FederatedModule(network, local=local, seed=seed, workers=1, **options)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(
        max_epochs=rounds, callbacks=stages, accelerator="cpu", enable_model_summary=False, **quiet
    )
    trainer.fit(module, data)
    return module.history


def in_cells(send, **settings):
    channel = cb.WirelessChannel(snr_db=20, path_loss=PathLoss(), broadcast="perfect")
    return [channel, cb.ClosedFormPowerControl(), cb.AirCompAggregation(send), cb.Cells(**settings)]


def inverting(*others):
    return [cb.WirelessChannel(snr_db=20, broadcast="perfect"), cb.ChannelInversion(), cb.AirCompAggregation(), *others]


def cases():
    """Yield the study, the line, the place on it, the stages and the rounds. A line's first case is its baseline."""
    for (line, members), period in product(MEMBERS.items(), (1, 5, 20, None)):
        yield "period", line, period or "never", in_cells("update", members=members, cloud_every=period), ROUNDS
    for send, spacing in product(("update", "model"), (None, 800, 400, 200, 100)):
        band = {} if spacing is None else {"access": "shared", "spacing": spacing}
        stages = in_cells(send, members=MEMBERS["Unlike cells"], cloud_every=5, **band)
        yield "spacing", f"Sending {send}s", spacing or "turns", stages, ROUNDS
    yield "ring", "Equal channel uses", "star", inverting(cb.CostMeter()), 2 * ROUNDS
    yield (
        "ring",
        "Equal channel uses",
        "star, with its broadcast",
        inverting(cb.CostMeter(count_broadcast=True)),
        ROUNDS,
    )
    yield "ring", "Equal channel uses", "ring", inverting(cb.CostMeter(), cb.Graph("ring")), 2 * ROUNDS // 3


def scores_of(study, stages, seed, rounds):
    torch.manual_seed(seed)
    data = FederatedData("mnist_sample", devices=DEVICES, partition="class_pairs")
    try:
        history = fit(stages, seed, rounds, data, MLP(), evaluate_every=ROUNDS)
    except DivergedError as error:  # it counts as guessing, since leaving it out would flatter its case
        return {"Mean model (%)": 10.0, "Own models (%)": 10.0, "Diverged in round": error.round_number}
    last, uses = history.tail(SCORED), np.nan
    if study == "ring":  # the same last stretch of channel uses
        uses = history["cost/channel_uses"].max()
        last = history[history["cost/channel_uses"] > 0.85 * uses]
    means = last.mean()
    own = means.get("test/own/accuracy/mean", means["test/accuracy"])
    scores = {"Mean model (%)": 100 * means["test/accuracy"], "Own models (%)": 100 * own}
    return scores | {"SINR (dB)": means.get("sinr/uplink_db"), "Channel uses": uses}


def run_studies(seeds):
    rows = [
        {"Study": study, "Line": line, "Case": case, "Seed": seed} | scores_of(study, stages, seed, rounds)
        for seed in seeds
        for study, line, case, stages, rounds in cases()
    ]
    return pd.DataFrame(rows)


def show(table):
    """Print the tables, and draw each case's mean with the interval of its paired difference from the baseline."""
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for axes, (study, lines) in zip(
        figure.subplots(1, 3, sharey=True), table.groupby("Study", sort=False), strict=True
    ):
        for colour, (line, runs) in zip(("#0072B2", "#D55E00"), lines.groupby("Line", sort=False), strict=False):
            cells = {case: [line, case] for case in runs["Case"]}
            for score, marker in (("Mean model (%)", "o"), ("Own models (%)", "x")):
                by_case = runs.pivot(index="Seed", columns="Case", values=score)[list(cells)]
                gaps = np.array([with_interval(by_case[case] - by_case.iloc[:, 0]) for case in cells])
                label = f"{line}, {score.removesuffix(' (%)').lower()}"
                style = {"color": colour, "marker": marker, "linestyle": "none", "capsize": 3, "label": label}
                places = np.arange(len(cells)) + (0.08 if marker == "x" else -0.08)
                axes.errorbar(places, by_case.mean(), gaps[:, 2] - gaps[:, 0], **style)
                for case, gap in zip(cells, gaps, strict=True):
                    cells[case] += [f"{by_case[case].mean():.1f}", "{:+.1f} [{:+.1f}, {:+.1f}]".format(*gap)]
            for case, sinr in runs.groupby("Case", sort=False)["SINR (dB)"].mean().items():
                print(f"| {' | '.join(cells[case])} | {sinr:.1f} |")
        axes.set_xticks(range(len(cells)), [case.replace(", ", ",\n") for case in cells])
        axes.set(xlabel=LABELS[study], ylim=(0, 100))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", alpha=0.25)
        axes.legend(frameon=False, fontsize=8, loc="lower left")
    figure.axes[0].set_ylabel("Test accuracy (%)")
    figure.savefig(RESULTS.with_suffix(".png"), dpi=140, metadata={"Software": None})


class Measure(lightning.Callback):
    """Takes the CPU time of a round, from rounds 2 to 4."""

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 1:
            self.began = time.process_time()

    def on_train_end(self, trainer, module):
        self.seconds = (time.process_time() - self.began) / 3


def measure_scale():
    """Memory is the process's peak, less that after a ring of 9. So the cases come in the order of their size."""
    import resource  # which Windows lacks

    peaks = []
    for shape, devices in SCALES:
        data = FederatedData((torch.randn(20 * devices, 100), torch.arange(20 * devices) % 10), devices=devices)
        graph, measure = cb.Graph(shape), Measure()
        fit([*inverting(cb.CostMeter(), graph), measure], 0, 4, data, torch.nn.Linear(100, 10))
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
        edges = len(graph.describe_layout()["device"]) // 2
        print(f"| {shape} | {devices:,} | {edges:,} | {measure.seconds:.2f} s | {peaks[-1] - peaks[0]:.0f} MB |")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    if sys.argv[1:] == ["scale"]:
        measure_scale()
    else:
        if sys.argv[1:] != ["show"]:
            run_studies(SEEDS).to_csv(RESULTS, index=False, float_format="%.7g")
        show(pd.read_csv(RESULTS))
