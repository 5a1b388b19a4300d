"""What the figures share: the paper's style, panels, legends and notes. pyplot and the global style are left alone."""

import io
import itertools
import math
import re
import textwrap
from collections.abc import Callable, Collection, Iterable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from wfl_lightning.experiments.report.arrangement import by_case, in_legend_order
from wfl_lightning.experiments.report.groups import Group, by_group, lost
from wfl_lightning.experiments.report.scores import Estimates, in_short, lost_notes

COLUMN, PAGE = 3.5, 7.16
"""The widths, in inches, of one and of both columns of an IEEE paper."""

_STYLE: dict[Any, Any] = {
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.use_mathtext": True,
    "axes.grid": True,
    "axes.labelsize": 8,
    "axes.linewidth": 0.6,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlepad": 3,
    "axes.titlesize": 8,
    "axes.unicode_minus": True,
    "figure.labelsize": 8,
    "figure.titlesize": 9,
    "font.size": 8,
    "grid.color": "#e4e4e4",
    "grid.linewidth": 0.5,
    "legend.borderaxespad": 0.2,
    "legend.columnspacing": 1.2,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "legend.labelspacing": 0.3,
    "lines.linewidth": 1,
    "lines.markeredgewidth": 0.8,
    "lines.markersize": 4,
    "mathtext.fontset": "stix",
    "text.parse_math": True,
    "text.usetex": False,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
}
# Publishers reject Type 3 fonts, and a tight box would change the width.
_SAVING: dict[Any, Any] = {"pdf.fonttype": 42, "pdf.use14corefonts": False, "ps.fonttype": 42, "savefig.bbox": None}

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#999999")
# More than there are colours, so that lines of one colour differ in both.
_MARKERS = ("o", "s", "^", "D", "v", "p", "*", ">", "P", "h", "d")
_DASHES = (
    "-",
    "--",
    "-.",
    ":",
    (0, (7, 1.5)),
    (0, (4, 1.2, 1, 1.2, 1, 1.2)),
    (0, (2, 2.5)),
    (0, (8, 1.5, 2.5, 1.5)),
    (0, (1, 1, 1, 3)),
)
_MAX_PANELS = 24
_MAX_PANELS_IN_A_COLUMN = 6
_MAX_NOTES = 12
_MARKERS_ON_A_LINE = 6
_LETTERS_PER_INCH = 16
_UNBROKEN = re.compile(r" = [^,:]{1,10}(?=$|[,:])|\([\w ]+ seeds?\)")  # such as " = −5 dB" and "(2 of 3 seeds)"

Style = dict[str, Any]


class Line(NamedTuple):
    group: Group
    runs: pd.DataFrame
    name: str
    style: Style
    case: str = ""
    """The title of its panel."""


Panels = dict[str, list[Line]]


def paper_style() -> AbstractContextManager:
    """STIX looks like a paper's Times, and comes with Matplotlib. The user's fonts supply any letter that it lacks."""
    fonts = list(dict.fromkeys(["STIXGeneral", *matplotlib.rcParams["font.family"]]))
    return matplotlib.rc_context(_STYLE | {"font.family": fonts})


class PaperFigure(Figure):
    """Build it inside `paper_style()`. It then looks the same wherever it is shown or saved."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), dpi=200, layout="constrained")
        FigureCanvasAgg(self)
        self.caption = ("", "")  # its title and text on the page
        self.notes: list[str] = []  # beside those that `annotate` gives every figure
        self._records: list[tuple[Group | None, pd.DataFrame]] = []

    def record(self, of: Line | Group, numbers: pd.DataFrame) -> None:
        """Keep what is drawn of a line, or of a group that is not drawn as one."""
        group, case, name = (of.group, of.case, of.name) if isinstance(of, Line) else (of, of.case(in_words=True), "")
        self._records.append((group, numbers.assign(Setting=case or None, Scheme=name or group.scheme(in_words=True))))

    def add_panels(self, count: int, across: int, **options: Any) -> list[Axes]:
        """In rows, of which the last may not be full."""
        grid = list(self.subplots(math.ceil(count / across), across, squeeze=False, **options).flat)
        for axes in grid[count:]:
            axes.remove()
        return grid[:count]

    def annotate(self, runs: pd.DataFrame, scores: Estimates) -> None:
        """Name every seed that is left out or in doubt, above the panels and among the numbers, line or no line."""
        remarks = {group: text for group, found in scores.items() if (text := in_short(found.gaps, found.doubts))}
        drawn = {group for group, _ in self._records}
        for group in remarks:
            if group not in drawn:
                self.record(group, pd.DataFrame(index=[0]))
        for owner, numbers in self._records:
            if owner and owner in remarks and "Notes" not in numbers:
                numbers["Notes"] = remarks[owner]
        for run in lost(runs).itertuples():
            self._records.append((None, pd.DataFrame({"Scheme": [run.name], "Notes": [f"{run.status} at round 0"]})))
        notes = [f"{group.label(in_words=True)}: {text}" for group, text in remarks.items()] + lost_notes(runs)
        if len(notes) > _MAX_NOTES:
            notes = [*notes[: _MAX_NOTES - 1], f"and {len(notes) - _MAX_NOTES + 1} more such rows: see the table"]
        if notes := notes + list(dict.fromkeys(self.notes)):
            text = "\n".join(fitted(note, 1.15 * self.get_figwidth()) for note in notes)
            _make_room(self, self.suptitle(text, x=0.01, ha="left", fontsize=7))

    @property
    def numbers(self) -> pd.DataFrame:
        """What the figure shows, as in the CSV file beside it."""
        tables = [numbers.dropna(axis="columns", how="all") for _, numbers in self._records]
        table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
        places = {"Setting": -2, "Scheme": -1, "Notes": 1}
        return table[sorted(table, key=lambda column: places.get(column, 0))]

    def draw(self, renderer: RendererBase) -> None:
        with paper_style():  # ticks are made only now
            super().draw(renderer)

    def savefig(self, fname: Any, **options: Any) -> None:
        # PdfPages embeds its fonts when it is closed, and its pages must be written for the type in force then.
        with matplotlib.rc_context({} if isinstance(fname, PdfPages) else _SAVING):
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        """Show the figure in a notebook, even if pyplot has not been used."""
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def plain(text: str, width: int = 48) -> str:
    """Wrap a text, and escape its dollar signs, since Matplotlib would read a formula between them."""
    text = _UNBROKEN.sub(lambda found: found[0].replace(" ", "\u00a0"), textwrap.shorten(text, 240))
    return textwrap.fill(text, width, break_on_hyphens=False).replace("\u00a0", " ").replace("$", r"\$")


def fitted(text: str, inches: float) -> str:
    return plain(text, int(_LETTERS_PER_INCH * inches))


def line_styles(labels: Iterable[str]) -> dict[str, Style]:
    """Give each label its own colour, marker and dash, so that lines can be told apart in print too."""
    looks = zip(*map(itertools.cycle, (COLOURS, _MARKERS, _DASHES)), strict=True)
    return {
        label: {"color": colour, "marker": marker, "linestyle": dash, "markerfacecolor": "none"}
        for label, (colour, marker, dash) in zip(dict.fromkeys(labels), looks, strict=False)
    }


def arrange(
    runs: pd.DataFrame, is_shown: Callable[[Line], bool], without: Collection[str] = ()
) -> tuple[Panels, dict[str, Style]]:
    """Return a panel for each case in which schemes are compared, or else one with every line; and the legend.

    Styles are dealt to all the groups, so that a scheme looks the same in the figures that show only some.
    """
    seeds = by_group(runs)
    cases = by_case(list(seeds), without)
    compares = any(len({group.scheme(without) for group in members}) > 1 for members in cases.values())
    phrases = {group: group.phrases(True, without, in_words=True) for group in in_legend_order(seeds)}
    if not compares or len(cases) > _MAX_PANELS:
        cases = {"": list(seeds)}
        phrases = {group: scheme + group.phrases(False, without, in_words=True) for group, scheme in phrases.items()}
    styles = line_styles(map(", ".join, phrases.values()))
    lines = [Line(group, seeds[group], ", ".join(words), styles[", ".join(words)]) for group, words in phrases.items()]
    lines = list(filter(is_shown, lines))
    panels = {case: [line._replace(case=case) for line in lines if line.group in own] for case, own in cases.items()}
    shared = _shared_phrases({line.group: phrases[line.group] for line in lines})
    legend = {", ".join(text for text in phrases[line.group] if text not in shared): line.style for line in lines}
    return {case: members for case, members in panels.items() if members}, legend


def _shared_phrases(names: dict[Group, list[str]]) -> set[str]:
    """What a legend can leave out: the phrases that all names have, if each name then keeps one.

    Ideal FedAvg meets no radio, so it need not share what follows the names of the schemes that do.
    """
    rivals = {tuple(name) for group, name in names.items() if not group.is_ideal}
    shared = set.intersection(*map(set, names.values())) if names else set()
    if len(rivals) > 1:
        shared |= set.intersection(*(set(name[1:]) for name in rivals))
    return shared - {name[0] for name in names.values() if set(name) <= shared}


def new_panels(titles: Collection[str], **sharing: Any) -> tuple[PaperFigure, list[Axes]]:
    """A figure one column wide, or a page wide if it has many panels."""
    width, across = (COLUMN, min(len(titles), 2)) if len(titles) <= _MAX_PANELS_IN_A_COLUMN else (PAGE, 4)
    wrapped = [fitted(title, (width - 0.5) / across) for title in titles]
    rows = math.ceil(len(titles) / across)
    title_height = 0.12 * max(title.count("\n") for title in wrapped)
    figure = PaperFigure(width, 0.3 + rows * ((2.1 if across == 1 else 1.45) + title_height))
    grid = figure.add_panels(len(titles), across, **sharing)
    for axes, title in zip(grid, wrapped, strict=True):
        axes.set_title(title)
    return figure, grid


def new_rows(cases: Collection[str], titles: Collection[str]) -> tuple[PaperFigure, list[list[Axes]]]:
    """The same panels for each setting, in a row across the page. Those of a lone setting wrap, to fit a column."""
    if len(cases) == 1:
        figure, panels = new_panels(titles)
        return figure, [panels]
    figure = PaperFigure(PAGE, 1.5 * len(cases))
    rows = figure.subplots(len(cases), len(titles)).tolist()
    for row, case in zip(rows, cases, strict=True):
        row[0].set_ylabel(fitted(case, 1.3))
    for axes, title in zip(rows[0], titles, strict=True):
        axes.set_title(title)
    return figure, rows


def label_outer_axes(panels: list[Axes], x: str, y: str) -> None:
    """Label the axes of the panels that have no neighbour below them, or to their left."""
    across = sum(axes.get_subplotspec().is_first_row() for axes in panels)  # type: ignore[union-attr]
    for axes in panels[-across:]:
        axes.set_xlabel(fitted(x, axes.figure.get_figwidth() / across - 0.3))  # type: ignore[union-attr]
    for axes in panels[::across]:
        axes.set_ylabel(fitted(y, 2.1 if across == 1 else 1.6))


def space_markers(axes: Axes) -> None:
    """Leave a few markers on each line, evenly along the x axis, and at other places than the next line's."""
    lines = [line for line in axes.lines if line.get_marker() != "None" and np.size(line.get_xdata()) > 1]
    for number, line in enumerate(lines):
        x = np.nan_to_num(axes.xaxis.get_transform().transform(np.asarray(line.get_xdata(), dtype=float)), neginf=0)
        shares = (np.arange(_MARKERS_ON_A_LINE) + (number + 0.5) / len(lines)) / _MARKERS_ON_A_LINE
        line.set_markevery(sorted({int(np.abs(x - place).argmin()) for place in x[0] + shares * (x[-1] - x[0])}))


def use_log_scale(axes: Axes, only_if_wide: bool = False) -> None:
    """Make the y axis logarithmic, if it has anything above zero. With `only_if_wide`, it must also span a decade."""
    if any((np.asarray(line.get_ydata(), dtype=float) > 0).any() for line in axes.lines):
        axes.set_yscale("log", nonpositive="mask")
        low, high = axes.get_ylim()
        if high > 10 * low:
            axes.yaxis.set_minor_formatter(NullFormatter())
        elif only_if_wide:  # on so short a range, a logarithmic axis has long labels or none
            axes.set_yscale("linear")


def add_legend(figure: Figure, styles: dict[str, Style]) -> None:
    """Below the panels, where it covers no line, in as many columns as fit."""
    labels = [fitted(label, min(figure.get_figwidth(), 4) - 0.3) for label in styles]
    handles = [Line2D([], [], **style) for style in styles.values()]
    for columns in range(min(len(labels), 6), 0, -1):
        legend = figure.legend(handles, labels, loc="outside lower center", ncols=columns)
        if columns == 1 or legend.get_window_extent().width < 0.98 * figure.bbox.width:
            return _make_room(figure, legend)
        legend.remove()


def _make_room(figure: Figure, artist: Artist) -> None:
    figure.set_figheight(figure.get_figheight() + artist.get_window_extent().height / figure.dpi + 0.05)
