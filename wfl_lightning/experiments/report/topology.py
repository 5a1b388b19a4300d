"""The figure of a topology: who averages whom, and in which slot."""

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection

from wfl_lightning.experiments.report.groups import Group, by_group
from wfl_lightning.experiments.report.layout import COLOURS, COLUMN, PaperFigure, fitted
from wfl_lightning.experiments.report.wording import capitalised
from wfl_lightning.runs.folder import RunFolder

_HEADINGS = {"device": "Device", "receiver": "Receiver", "slot": "Slot"}


def layout_figure(runs: pd.DataFrame) -> PaperFigure | None:
    """The links of one run with several receivers, if there is any. Each seed may place the devices anew."""
    for group, seeds in by_group(runs).items():
        for run in seeds.itertuples():
            if rows := RunFolder(run.path).read_layout():
                return _draw(pd.DataFrame(rows).astype(dict.fromkeys(_HEADINGS, int)), group, run.seed)
    return None


def _ends(links: pd.DataFrame, has_servers: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each link's sender and receiver, as x + iy. With no places, devices stand on a circle, around their servers."""
    if "x_m" in links:
        return (links.x_m + 1j * links.y_m).to_numpy(), (links.receiver_x_m + 1j * links.receiver_y_m).to_numpy()

    def on_a_circle(numbers: pd.Series, count: int | pd.Series) -> np.ndarray:
        return np.exp(2j * np.pi * np.asarray(numbers / count))

    count = links.receiver.max() + 1
    receivers = on_a_circle(links.receiver, count)
    if not has_servers:
        return on_a_circle(links.device, count), receivers
    cells = links.groupby("receiver").device
    return receivers + min(0.6, 2 / count) * on_a_circle(cells.cumcount(), cells.transform("size")), receivers


def _draw(links: pd.DataFrame, group: Group, seed: int) -> PaperFigure:
    figure = PaperFigure(COLUMN, 3.3)
    axes = figure.subplots()
    has_servers = bool(links.is_server.all())
    senders, receivers = _ends(links, has_servers)
    ends = np.column_stack([senders, receivers])
    axes.add_collection(LineCollection(list(np.stack([ends.real, ends.imag], -1)), colors=COLOURS[-1], linewidths=0.4))
    size = float(np.clip(2000 / links.device.nunique(), 1, 24))
    colours = np.array(COLOURS[1:])[links.slot % len(COLOURS[1:])]
    dots = senders if has_servers else receivers
    axes.scatter(dots.real, dots.imag, size, colours, zorder=3)
    if has_servers:
        axes.plot(receivers.real, receivers.imag, "^", color=COLOURS[0], markersize=6, zorder=4, label="Edge server")
        figure.legend(loc="outside lower center", handlelength=1.5)
    axes.set_aspect("equal", adjustable="datalim")
    if "x_m" in links:
        axes.set(xlabel="x (m)", ylabel="y (m)")
    else:
        axes.set_axis_off()
    case = ", ".join(filter(None, [group.case(in_words=True), f"seed {seed}"]))
    axes.set_title(fitted(capitalised(case), COLUMN - 0.8))
    figure.record(group, links.drop(columns="is_server").rename(columns=_HEADINGS).assign(Seed=seed, Notes=None))
    figure.caption = (
        "The layout",
        "Who averages whom in one run. A colour stands for a receiver's slot, and repeats after seven. Every run's "
        "layout.csv has its own.",
    )
    return figure
