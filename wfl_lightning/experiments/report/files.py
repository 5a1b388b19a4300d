"""Writing a report's files."""

import base64
import io
from pathlib import Path

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from wfl_lightning.experiments.report.comparison import AT_COST, DIAGNOSTICS, KINDS, Comparison, name_of_curves
from wfl_lightning.experiments.report.diagnostics import run_figure
from wfl_lightning.experiments.report.groups import groups_of
from wfl_lightning.experiments.report.labels import dataset_names, labelled
from wfl_lightning.experiments.report.layout import PaperFigure, paper_style
from wfl_lightning.experiments.report.metrics import Metric
from wfl_lightning.experiments.report.runs import read_run
from wfl_lightning.experiments.report.tables import FullTable, as_cells, as_markdown
from wfl_lightning.runs.folder import SCORED_ROUNDS, RunFolder
from wfl_lightning.support.files import spreadsheet_text, write_atomically, write_csv

_TABLE_FILES = ("table.csv", "table.md", "table.tex", "cost.csv", "cost.md", "cost.tex", "difference.tex", "seeds.csv")


def draw_run(folder: RunFolder) -> None:
    runs = labelled(pd.DataFrame([read_run(folder)], dtype=object))
    with paper_style():
        write_atomically(folder.figure, _render(run_figure(runs), "png"))


def write_report(comparison: Comparison, out: Path) -> str:
    """Write the figures, tables and page into `out`, and return the full tables as Markdown."""
    tables = {section.prefix: comparison.tables(section) for section in comparison.sections}
    latex = {section.prefix: comparison.latex(section) for section in comparison.sections}
    drawn = comparison.figures()
    _remove_earlier_files(out, {"", *(prefix for prefix in tables if not prefix.endswith(AT_COST))})
    shown = []
    for prefix, made in tables.items():
        for kind, table in made.items():
            write_csv(out / f"{prefix}{kind}.csv", table.rows[0], (row.values() for row in table.rows))
            if kind != "seeds":
                shown.append(as_markdown(table))
                write_atomically(out / f"{prefix}{kind}.md", shown[-1])
        for kind, text in latex[prefix].items():
            write_atomically(out / f"{prefix}{kind}.tex", text)
    images = [(*figure.caption, name, _write_figure(figure, out, name)) for name, figure in drawn.items()]
    write_atomically(out / "report.html", _page(comparison, tables, images))
    return "\n".join(shown)


def _remove_earlier_files(out: Path, prefixes: set[str]) -> None:
    """An earlier report's file of the same metric would pass for this one's, if this one does not write it."""
    starts = [prefix + at_cost for prefix in prefixes for at_cost in ("", AT_COST)]
    for name in (*DIAGNOSTICS, *map(name_of_curves, prefixes), *(start + kind for start in starts for kind in KINDS)):
        if (out / f"{name}.pdf").exists():  # without it, a file such as weights.csv is the user's own
            for suffix in ("png", "pdf", "csv"):
                (out / f"{name}.{suffix}").unlink(missing_ok=True)
    for start in starts:
        for name in _TABLE_FILES:
            (out / f"{start}{name}").unlink(missing_ok=True)


def _write_figure(figure: PaperFigure, out: Path, name: str) -> str:
    """Return its PNG as text for the page."""
    image = _render(figure, "png")
    figure.set_layout_engine("none")  # the layout takes half the time, and is the same for the PDF
    write_atomically(out / f"{name}.png", image)
    write_atomically(out / f"{name}.pdf", _render(figure, "pdf"))
    numbers = figure.numbers.rename(columns=spreadsheet_text)
    for column in numbers.select_dtypes(exclude="number"):
        numbers[column] = numbers[column].map(lambda cell: spreadsheet_text(cell) if isinstance(cell, str) else cell)
    write_atomically(out / f"{name}.csv", numbers.to_csv(index=False, lineterminator="\n", float_format="%.15g"))
    return base64.b64encode(image).decode()


def _render(figure: Figure, file_format: str) -> bytes:
    """Return the figure's file. It holds no date, so that the same runs give the same bytes."""
    metadata = {"Software": None} if file_format == "png" else {"Creator": None, "CreationDate": None}
    figure.savefig(buffer := io.BytesIO(), format=file_format, dpi="figure", metadata=metadata)
    return buffer.getvalue()


def _page(
    comparison: Comparison, tables: dict[str, dict[str, FullTable]], images: list[tuple[str, str, str, str]]
) -> str:
    groups = groups_of(comparison.runs)
    sections = [
        {
            "heading": section.metric.heading,
            "score": _how_scored(section.metric, comparison.of_draws),
            "cells": {kind: as_cells(table) for kind, table in tables[section.prefix].items()},
        }
        for section in comparison.sections
    ]
    template = jinja2.Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8"), autoescape=True)
    return template.render(
        datasets=dataset_names(groups) or "Draws with no training",
        sections=sections,
        figures=images,
        runs=list(comparison.runs.dropna(subset="group").itertuples()),
        shared={k: v for k, v in groups[0].settings.items() if all(g.settings.get(k, ...) == v for g in groups)},
    )


def _how_scored(metric: Metric, of_draws: bool) -> str:
    if metric.at:
        return f"the last value that it logged by {metric.at.words()}"
    if metric.is_total:
        return "its total at the end"
    return "its mean over all draws" if of_draws else f"its mean over the last {SCORED_ROUNDS} rounds"
