"""`wfl data`: what `wfl fit` would read with the same flags, and how it would divide it."""

import io
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from wfl_lightning.cli.main import Options
from wfl_lightning.cli.run import answer_questions, find_run, parse
from wfl_lightning.data.batches import Shard
from wfl_lightning.data.federation import Federation
from wfl_lightning.data.raw import printable, some
from wfl_lightning.learning.losses import may_take_signs
from wfl_lightning.preflight.run import is_private
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.files import user_path, write_atomically

_MOST_LINES = 30
_MOST_CLASSES = 256  # beyond that, whole numbers are more likely values to regress on
_MOST_IN_A_LEGEND = 20
_FIGURE_KINDS = (".png", ".pdf", ".svg")


def data(words: list[str]) -> int:
    parser = Options("data", "Any other flag is one of `wfl fit`, as in --data.dataset visits.csv --seed 3.")
    parser.add_argument("--out", type=user_path, default="partition.png", help="The figure. Default: partition.png.")
    parser.add_argument("--all", action="store_true", help=f"Do not cut lists after {_MOST_LINES} lines.")
    options, flags = parser.parse_known_args(words)
    if options.out.suffix.lower() not in _FIGURE_KINDS:
        raise InputError(f"--out is {options.out}, but must end in one of {', '.join(_FIGURE_KINDS)}.")
    answer_questions(flags)
    _, saved = find_run(flags)
    cli = parse(flags, saved)
    callbacks, rules = cli.build_objects(), cli.config.model.rules
    private, keep_signs = is_private(callbacks, rules), may_take_signs(cli.model.given_loss)
    federation = cli.datamodule.federate(cli.config.seed, rules=rules, private=private, keep_signs=keep_signs)

    account, most = federation.account, None if options.all else _MOST_LINES
    print(federation.describe())
    _print_table(["Read", "Samples"], account.read.items(), most)
    _print_table(["Left out", "Why"], account.left_out.items(), most)
    _print_table(["Column", "Type"], account.columns.items(), most)
    scored = {name: own for name, own in (("Test", federation.test), ("Validation", federation.validation)) if own}
    counts = _count_classes([*federation.devices, *scored.values()], federation.class_names)
    on_devices = None
    if counts is not None:
        on_devices = counts.iloc[: len(federation.devices)]
        totals = [on_devices.sum(), *counts.to_numpy()[len(on_devices) :]]
        _print_table(["Class", "Training", *scored], zip(counts.columns, *totals, strict=True), most)
    _print_devices(federation, on_devices, most)
    _draw(federation, on_devices, options.out)
    print(f"\nThe partition is drawn in {options.out}.")
    return 0


def _count_classes(shards: list[Shard], names: list[str] | None) -> pd.DataFrame | None:
    """Return a row for each shard and a column for each class, or None if the targets are no classes."""
    try:
        labels = [shard.labels() for shard in shards]
    except InputError:
        return None
    classes = np.union1d(np.concatenate(labels), range(len(names))) if names else np.unique(np.concatenate(labels))
    if names is None and len(classes) > _MOST_CLASSES:
        return None
    counts = [np.bincount(np.searchsorted(classes, own), minlength=len(classes)) for own in labels]
    headings = [f"{own}: {names[own]}" if names and own >= 0 else str(own) for own in classes]
    return pd.DataFrame(counts, columns=headings)


def _print_table(headings: list[str], rows: Iterable[Iterable[object]], most: int | None) -> None:
    lines = [headings, *([printable(str(cell)) for cell in row] for row in rows)]
    if len(lines) == 1:
        return
    shown = lines if most is None else lines[: most + 1]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    print()
    for line in shown:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
    if len(shown) < len(lines):
        print(f"... and {len(lines) - len(shown)} more, which --all lists.")


def _print_devices(federation: Federation, counts: pd.DataFrame | None, most: int | None) -> None:
    columns: dict[str, Iterable[object]] = {"Device": range(len(federation.devices))}
    if federation.device_names != list(columns["Device"]):
        columns["Name"] = federation.device_names
    columns["Samples"] = map(len, federation.devices)
    if federation.held_out:
        columns["Held out"] = map(len, federation.held_out)
    if counts is not None:
        held = (row[row > 0].sort_values(ascending=False, kind="stable") for _, row in counts.iterrows())
        columns["Classes"] = (some(f"{name.split(': ', 1)[-1]} ({n})" for name, n in own.items()) for own in held)
    _print_table(list(columns), zip(*columns.values(), strict=True), most)


def _draw(federation: Federation, counts: pd.DataFrame | None, path: Path) -> None:
    """A bar for each device, in a colour for each class."""
    sizes = pd.DataFrame({"": list(map(len, federation.devices))}) if counts is None else counts
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="Device", ylabel="Training samples")
    has_legend = counts is not None and sizes.shape[1] <= _MOST_IN_A_LEGEND
    palette = colormaps["tab10" if sizes.shape[1] <= 10 else "tab20"]
    # One outline for each class, since thousands of bars would take minutes.
    edges, below, areas = np.arange(len(sizes) + 1) - 0.5, np.zeros(len(sizes)), []
    for number, column in enumerate(sizes.to_numpy().T):
        areas.append(axes.stairs(below + column, edges, baseline=below, fill=True, color=palette(number % palette.N)))
        below = below + column
    if len(sizes) <= 100:
        axes.vlines(edges[1:-1], 0, below.max(), colors="white", linewidth=1)
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, 1.03 * below.max()))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if has_legend:
        names = [printable(name)[:30].replace("$", r"\$") for name in sizes.columns]
        figure.legend(areas[::-1], names[::-1], title="Class", loc="outside right upper", fontsize=8, frameon=False)
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=150)
    write_atomically(path, content.getvalue())
