"""Compact tables for a paper: a row for each scheme, a column for each setting, and one figure in each cell.

They are written as LaTeX, which needs only the booktabs package. What users named stays text.
"""

import math
import re
import string
import textwrap
import unicodedata
from dataclasses import dataclass, replace

import pandas as pd

from wfl_lightning.experiments.report.arrangement import by_case, heading_of, in_legend_order, swept_keys
from wfl_lightning.experiments.report.groups import Group
from wfl_lightning.experiments.report.metrics import ACCURACY, Goal, Metric, Reference
from wfl_lightning.experiments.report.scores import (
    CONFIDENCE,
    Estimate,
    Estimates,
    costs,
    difference_heading,
    in_short,
    lost_notes,
    scores,
)
from wfl_lightning.experiments.report.wording import digits_to_tell_apart, number, on_an_axis, quantity, uncapitalised

_SIGNS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    # After the \\ that ends a row, these two would be read as its options.
    "[": "{[}",
    "*": "{*}",
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{"−": "$-$", "±": r"$\pm$", "≤": r"$\leq$", "≥": r"$\geq$", "≈": r"$\approx$", "∞": r"$\infty$"},
    **{"λ": r"$\lambda$", "Λ": r"$\Lambda$", "ε": r"$\varepsilon$"},
}
# Their commands are their names in Unicode.
_GREEK_IN_LATEX = "αβγδζηθικμνξπρστυφχψωΓΔΘΞΠΣΦΨΩ"
# In letters. Longer texts are wrapped, and columns that would not fit a page go on below.
_NAME_WIDTH, _HEADING_WIDTH, _COLUMN_WIDTH, _PAGE_WIDTH = 30, 14, 68, 135


@dataclass(frozen=True)
class _Cell:
    mean: float | None
    spread: float | None = None
    note: str = ""
    is_best: bool = False


@dataclass(frozen=True)
class _Compact:
    heading: str
    """What the cells hold."""
    rows: dict[str, list[_Cell | None]]
    columns: list[str]
    above_columns: str
    """The setting whose values head the columns, if it is just one."""
    decimals: int
    explanation: str

    def cells(self) -> list[_Cell]:
        return [cell for row in self.rows.values() for cell in row if cell]


def score_latex(runs: pd.DataFrame, metric: Metric, reference: Reference | None = None) -> str:
    found = scores(runs, metric)
    table = _tabulate(metric.heading, found, metric.best, 2 if metric.in_percent else None)
    if reference:
        in_paper = {group: reference(group.settings) for group in found}
        quoted = {
            group: _Cell(None, note=figure) if isinstance(figure, str) else _Cell(figure)
            for group, figure in in_paper.items()
        }
        rows = {name: row for name, row in _rows(quoted).items() if any(cell and cell != _Cell(None) for cell in row)}
        table = replace(table, rows=table.rows | {f"{name}, in the paper": row for name, row in rows.items()})
    return _as_latex(table, lost_notes(runs))


def difference_latex(runs: pd.DataFrame, metric: Metric, differences: Estimates) -> str:
    heading, decimals = difference_heading(differences, metric), 2 if metric.in_percent else None
    return _as_latex(_tabulate(heading, differences, metric.best, decimals, by_interval=True), lost_notes(runs))


def cost_latex(runs: pd.DataFrame, metric: Metric, goal: Goal) -> str:
    cost, decimals = ("Rounds", 1) if goal.total == "round" else (quantity(goal.total).heading(), None)
    target = f"{uncapitalised(metric.heading)} {'≥' if metric.best == 'max' else '≤'} {number(goal.target, 6)}"
    heading = f"{cost} to {goal.target:g}% accuracy" if metric == ACCURACY else f"{cost} to {target}"
    return _as_latex(_tabulate(heading, costs(runs, metric, goal), "min", decimals), lost_notes(runs))


def _tabulate(
    heading: str, found: Estimates, best: str | None, decimals: int | None, by_interval: bool = False
) -> _Compact:
    """Without `decimals`, take enough for three digits of the smallest mean."""
    if decimals is None:
        means = (estimate.mean for estimate in found.values())
        smallest = min((abs(mean) for mean in means if mean and math.isfinite(mean)), default=1)
        decimals = max(2 - math.floor(math.log10(smallest)), 0)
    groups = list(found)
    bold = {group for members in by_case(groups).values() for group in _best_of(members, found, best, decimals)}
    cells = {}
    for group, estimate in found.items():
        interval = estimate.interval if by_interval else None
        spread = (interval[1] - interval[0]) / 2 if interval else estimate.std
        cells[group] = _Cell(estimate.mean, spread, in_short(estimate.gaps, estimate.notes), group in bold)
    explanation = _explanation(found, bool(bold), by_interval)
    return _Compact(heading, _rows(cells), *_column_headings(groups), decimals, explanation)


def _competes(group: Group, estimate: Estimate) -> bool:
    """A mean that leaves out a seed may not be the best, nor may a bound such as ideal FedAvg."""
    return not estimate.gaps and not group.is_ideal


def _best_of(groups: list[Group], found: Estimates, best: str | None, decimals: int) -> list[Group]:
    """Means that print alike are equally good. Without a rival, there is no best."""
    means = {group: found[group].mean for group in groups if _competes(group, found[group])}
    printed = {group: round(mean, decimals) for group, mean in means.items() if mean is not None}
    if best is None or len(printed) < 2:
        return []
    record = max(printed.values()) if best == "max" else min(printed.values())
    return [group for group, mean in printed.items() if mean == record]


def _rows(cells: dict[Group, _Cell]) -> dict[str, list[_Cell | None]]:
    columns = [{group.scheme(in_words=True): cells[group] for group in case} for case in by_case(list(cells)).values()]
    names = (group.scheme(in_words=True) for group in in_legend_order(cells))
    rows = {name: [column.get(name) for column in columns] for name in names}
    return {name: row for name, row in rows.items() if any(row)}


def _column_headings(groups: list[Group]) -> tuple[list[str], str]:
    """The cases' words. If one number is all that they differ in, its values, and its name to put above them."""
    cases, keys = by_case(groups), swept_keys(groups)
    values = []
    for *_, group in cases.values():
        has_only_the_number = keys and group.case() and not group.case(keys, in_words=True)
        if not has_only_the_number or not (place := on_an_axis(group.differences.get(keys[0]))):
            return list(cases), ""
        values.append(place[0])
    return [number(value, digits_to_tell_apart(values)) for value in values], heading_of(keys, groups)


def _explanation(found: Estimates, has_bold: bool, by_interval: bool) -> str:
    """Say what the figures are, so that the table needs no caption to be read rightly."""
    seeds = sorted({len(estimate.values) for estimate in found.values()} - {0})
    sentences = []
    if seeds == [1]:
        sentences.append("One seed.")
    elif seeds:
        count = str(seeds[0]) if len(seeds) == 1 else f"{seeds[0]} to {seeds[-1]}"
        spread = f"half its {CONFIDENCE:.0%} interval" if by_interval else "standard deviation"
        sentences.append(f"Mean ± {spread} over {count} seeds.")
    if has_bold:
        ideals = dict.fromkeys(group.scheme(in_words=True) for group in found if group.is_ideal)
        sentences.append(f"Bold: the best mean{' apart from ' + ' and '.join(ideals) if ideals else ''}.")
        footnoted = (group for group, estimate in found.items() if estimate.gaps or estimate.notes)
        if any(found[group].values and not _competes(group, found[group]) for group in footnoted):
            sentences.append("A mean that lacks a seed does not compete.")
    return " ".join(sentences)


def _escaped(character: str) -> str:
    if character in _SIGNS:
        return _SIGNS[character]
    if character in _GREEK_IN_LATEX:
        name = unicodedata.name(character).split()[-1]
        return f"$\\{name.capitalize() if character.isupper() else name.lower()}$"
    return character if character.isprintable() else " "


def _as_text(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(map(_escaped, text)))  # two hyphens would become a dash


def _wrapped(text: str, width: int, alignment: str) -> str:
    lines = [_as_text(line) for line in textwrap.wrap(text, width, break_on_hyphens=False)] or [""]
    if len(lines) == 1:
        return lines[0]
    position = "t" if alignment == "l" else "b"
    return rf"\begin{{tabular}}[{position}]{{@{{}}{alignment}@{{}}}}" + r"\\".join(lines) + r"\end{tabular}"


def _number(value: float, decimals: int) -> str:
    """Write a number in the paper's text font, which is narrower than its mathematics."""
    if not math.isfinite(value):
        return r"$\infty$"
    if value and (abs(value) >= 1e6 or (decimals > 5 and abs(value) < 1e-3)):
        mantissa, exponent = f"{value:.2e}".split("e")
        text = rf"{mantissa}$\times$10\textsuperscript{{{int(exponent)}}}"
    else:
        text = f"{round(value, decimals) + 0:.{min(decimals, 5)}f}"
    return text.replace("-", "$-$")


def _cell(table: _Compact, cell: _Cell | None, marks: dict[str, str]) -> str:
    if cell is None:
        return ""
    mark = rf"\rlap{{\textsuperscript{{{marks[cell.note]}}}}}" if cell.note else ""
    if cell.mean is None:
        return f"--{mark}"
    mean = _number(cell.mean, table.decimals)
    if cell.is_best:
        mean = rf"\textbf{{{mean}}}"
    spread = "" if cell.spread is None else rf"{{\scriptsize$\pm${_number(cell.spread, table.decimals)}}}"
    return f"{mean}{spread}{mark}"


def _mark(count: int) -> str:
    """a to z, then aa, bb and so on."""
    return string.ascii_lowercase[count % 26] * (count // 26 + 1)


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _block(table: _Compact, columns: range, across: int, width: int, marks: dict[str, str]) -> list[str]:
    """The header and the rows for some of the columns. `width` is theirs together, in letters."""
    if table.columns == [""]:
        lines = [_row(["Scheme", _wrapped(table.heading, 2 * _HEADING_WIDTH, "c")])]
    else:
        headings = [_wrapped(table.columns[column] or "default", _HEADING_WIDTH, "c") for column in columns]
        above = f"{table.heading}, by {uncapitalised(table.above_columns)}" if table.above_columns else table.heading
        spanning = rf"\multicolumn{{{across}}}{{c}}{{{_wrapped(above, max(width, 3 * _HEADING_WIDTH), 'c')}}}"
        lines = [_row(["", spanning]), rf"\cmidrule(lr){{2-{across + 1}}}", _row(["Scheme", *headings])]
    lines.append(r"\midrule")
    for name, row in table.rows.items():
        cells = [_cell(table, row[column], marks) for column in columns]
        lines.append(_row([_wrapped(name, _NAME_WIDTH, "l"), *cells]))
    return lines


def _as_latex(table: _Compact, more_notes: list[str]) -> str:
    notes = dict.fromkeys(cell.note for cell in table.cells() if cell.note)
    marks = {note: _mark(count) for count, note in enumerate(notes)}
    names_width = min(max(map(len, table.rows)), _NAME_WIDTH)
    cell_width = _cell_width(table)
    blocks = math.ceil(len(table.columns) / ((_PAGE_WIDTH - names_width) // cell_width))
    across = math.ceil(len(table.columns) / blocks)
    width = names_width + across * cell_width
    lines = [
        rf"% Needs \usepackage{{booktabs}}. Put it in a {'table' if width <= _COLUMN_WIDTH else 'table*'} environment.",
        r"\begingroup\setlength{\tabcolsep}{3pt}%",
        rf"\begin{{tabular}}{{@{{}}l{'c' * across}}}",
        r"\toprule",
    ]
    for start in range(0, len(table.columns), across):
        columns = range(start, min(start + across, len(table.columns)))
        lines += _block(table, columns, across, across * cell_width, marks)
        lines.append(r"\bottomrule" if columns.stop == len(table.columns) else r"\midrule")
    below = [("", note) for note in (table.explanation, *more_notes)]
    below += [(rf"\textsuperscript{{{marks[note]}}}", note) for note in notes]
    for mark, note in below:
        for count, line in enumerate(textwrap.wrap(note, max(round(1.15 * width), 45))):
            text = (mark if count == 0 else "") + _as_text(line)
            lines.append(_row([rf"\multicolumn{{{across + 1}}}{{@{{}}l@{{}}}}{{\scriptsize {text}}}"]))
    return "\n".join([*lines, r"\end{tabular}\endgroup", ""])


def _cell_width(table: _Compact) -> int:
    """Estimate a cell's width in letters, with the gap to the next column."""
    widths = [min(len(heading), _HEADING_WIDTH) for heading in table.columns]
    for cell in table.cells():
        numbers = [value for value in (cell.mean, cell.spread) if value is not None]
        widths.append(sum(min(len(f"{value:.{table.decimals}f}"), 9) + 1 for value in numbers) - 1)
    return max(widths) + 2
