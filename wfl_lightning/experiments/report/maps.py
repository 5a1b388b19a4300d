"""Maps of one run: where its devices stand, and who averages whom."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from wfl_lightning.experiments.report.groups import Group, by_group
from wfl_lightning.experiments.report.layout import COLOURS, COLUMN, PaperFigure, fitted
from wfl_lightning.experiments.report.wording import capitalised
from wfl_lightning.runs.folder import RunFolder, read_table
from wfl_lightning.support.setting_units import plain_value

_CELL_HEADINGS = {
    "device": "Device",
    "x_m": "x (m)",
    "y_m": "y (m)",
    "z_m": "z (m)",
    "distance_m": "Distance (m)",
    "path_gain_db": "Path gain (dB)",
    "downlink_snr_db": "Mean downlink SNR (dB)",
    "uplink_snr_db": "Mean uplink SNR (dB)",
}
# What colours the devices: the first of these that a run has. A link with no noise has no SNR.
_SHADES = ("uplink_snr_db", "downlink_snr_db", "path_gain_db")
_LINK_HEADINGS = {"device": "Device", "receiver": "Receiver", "slot": "Slot"}


def cell_figure(runs: pd.DataFrame) -> PaperFigure | None:
    """A map of one run's devices, if any run has path loss."""
    for group, seeds in sorted(by_group(runs).items(), key=lambda pair: pair[0].is_ideal):
        if group.settings.get("channel.path_loss"):
            for run in seeds.itertuples():
                devices = pd.DataFrame(read_table(RunFolder(run.path).link_budget))
                if "x_m" in devices and not RunFolder(run.path).layout.exists():  # which has a figure of its own
                    return _draw_cell(devices.astype({"device": int}), group, run.seed)
    return None


def _place(group: Group, key: str) -> tuple[float, float]:
    """The x and y of a setting, in metres. What it leaves out is 0."""
    metres = plain_value(key, group.settings.get(key) or [])
    x, y = (*metres, 0, 0)[:2]
    return x, y


def _new_map(height: float, numbers: pd.DataFrame, group: Group, seed: int) -> tuple[PaperFigure, Axes]:
    """Each seed places the devices anew, so the title names the run."""
    figure = PaperFigure(COLUMN, height)
    case = ", ".join(filter(None, [group.case(in_words=True), f"seed {seed}"]))
    # Where devices stand does not depend on how their run ended, so these rows take no notes.
    figure.record(group, numbers.assign(Seed=seed, Notes=None))
    return figure, figure.add_subplot(title=fitted(capitalised(case), COLUMN - 0.8))


def _draw_cell(devices: pd.DataFrame, group: Group, seed: int) -> PaperFigure:
    figure, axes = _new_map(3.1, devices.filter(_CELL_HEADINGS).rename(columns=_CELL_HEADINGS), group, seed)
    shade = next(name for name in _SHADES if name in devices)
    is_heard = np.isfinite(devices[shade])
    heard, unheard = devices[is_heard], devices[~is_heard]
    size = float(np.clip(2000 / len(devices), 1, 24))
    dots = axes.scatter(heard.x_m, heard.y_m, size, heard[shade], cmap="viridis", zorder=3)
    if len(unheard):
        axes.scatter(unheard.x_m, unheard.y_m, size, COLOURS[-1], marker="x", zorder=3, label="No signal")
    x, y = _place(group, "channel.path_loss.server")
    axes.plot(x, y, "^", color=COLOURS[0], markersize=6, zorder=4, label="Server")
    farthest = np.hypot(devices.x_m - x, devices.y_m - y).max()
    if group.settings.get("channel.surface.elements"):
        surface = _place(group, "channel.surface.position")
        axes.plot(*surface, "s", color=COLOURS[1], zorder=4, label="Surface")
        farthest = max(farthest, math.dist(surface, (x, y)))
    edge = 0.0
    if group.settings.get("channel.path_loss.positions") is None:
        edge = group.settings.get("channel.path_loss.max_distance") or 0.0
    if edge:
        axes.add_patch(Circle((x, y), edge, fill=False, color=COLOURS[-1], linestyle="--", label="Edge of the cell"))
    reach = 1.08 * (max(edge, farthest) or 1.0)
    axes.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach), aspect="equal", xlabel="x (m)", ylabel="y (m)")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, symmetric=not (x or y), steps=[1, 2, 2.5, 5, 10]))
    figure.colorbar(dots, label=_CELL_HEADINGS[shade])
    figure.legend(loc="outside lower center", ncols=3, handlelength=1.5)
    figure.caption = ("The cell", "Where the devices of one run stand. Every run's link_budget.csv has its own.")
    return figure


def layout_figure(runs: pd.DataFrame) -> PaperFigure | None:
    """The links of one run with several receivers, if there is any."""
    for group, seeds in by_group(runs).items():
        for run in seeds.itertuples():
            if rows := read_table(RunFolder(run.path).layout):
                return _draw_layout(pd.DataFrame(rows).astype(dict.fromkeys(_LINK_HEADINGS, int)), group, run.seed)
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


def _draw_layout(links: pd.DataFrame, group: Group, seed: int) -> PaperFigure:
    figure, axes = _new_map(3.3, links.drop(columns="is_server").rename(columns=_LINK_HEADINGS), group, seed)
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
    figure.caption = (
        "The layout",
        "Who averages whom in one run. A colour stands for a receiver's slot, and repeats after seven. Every run's "
        "layout.csv has its own.",
    )
    return figure
