"""From run folders to figures, tables and a page.

`runs.py` reads the folders into one DataFrame, with a row for each run. `groups.py` and `labels.py` give it the column
`group`, which is the same for runs that differ only in their seed. The functions of `scores.py`, `tables.py`,
`latex.py` and `figures.py` take that frame and a metric, and change neither. `comparison.py` chooses what to make,
and `files.py` writes it. The functions here import those only when called, since pandas and Matplotlib load slowly.
"""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from wfl_lightning.runs.folder import RunFolder
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.files import user_path

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Folder = str | os.PathLike


def load_runs(folder: Folder | Iterable[Folder]) -> "pd.DataFrame":
    """Read the runs of `wfl fit` or `wfl sweep` into a DataFrame with a row for each run and round.

    No run is left out: one that ended before its first round has a single row, with round 0.

    Args:
        folder: A run folder, a folder with runs somewhere below it, or several of either.

    Returns:
        The columns `run` (its folder), `scheme` (its name in a report's figures), `seed` and `status` (finished,
        diverged, failed or unfinished); then each setting that differs between the runs, such as `channel.snr_db`;
        then `round` and the metrics by their logged names. A metric is NaN in the rounds that did not log it.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:  # in place of a run of `wfl fit`
        ...     _ = pathlib.Path(folder, "config.yaml").write_text("{seed: 0, power: own.Rule, data.dataset: mnist}")
        ...     _ = pathlib.Path(folder, "metrics.csv").write_text("round,test/accuracy\\n1,0.5\\n2,0.7\\n")
        ...     load_runs(folder).drop(columns="run")
          scheme  seed      status  round  test/accuracy
        0   Rule     0  unfinished      1            0.5
        1   Rule     0  unfinished      2            0.7
    """
    from wfl_lightning.experiments.report import labels, runs, tables

    return tables.round_table(labels.labelled(runs.read_runs(_paths(folder))))


def report_figures(
    folder: Folder | Iterable[Folder],
    *,
    metric: str | Iterable[str] = (),
    log: bool = False,
    beside: str | None = None,
    best: str | None = None,
    legend: Mapping[str, str] | Iterable[str] = (),
    against: str | None = None,
    target: float | None = None,
    at: float | str | None = None,
    baseline: Folder | None = None,
) -> "dict[str, Figure]":
    """Draw the figures of `wfl report` as Matplotlib figures, and write no file.

    Each keeps its size and fonts when you change it and call its `savefig`. Its `numbers` are a DataFrame of what it
    shows. Neither pyplot nor Matplotlib's settings are touched.

    Args:
        folder: As for `load_runs`.
        metric: One or more logged metrics to draw as well, such as "convex/gap".
        log: Draw them on a logarithmic axis.
        beside: A second metric, such as a bound, to draw beside the first.
        best: "min" or "max": which end of your own metric is good. `target` needs that.
        legend: New names by old ones, in the order to show them, as in {"MyRule": "Proposed"}. A list sets the order.
        against: A running total, such as "cost/joules", for the x axis of the learning curves.
        target: An accuracy to mark on the learning curves, as 90 or 0.9. With `metric`, a value of the first.
        at: The amount of `against` at which runs are compared, as 0.5 or "500 ms". Default: the most that all reach.
        baseline: The name, or a run, of the scheme that differences are taken from. Default: ideal FedAvg.

    Returns:
        Those of "accuracy", "sensitivity", "difference", "devices", "gap", "weights", "device_costs", "cell" and
        "layout" that the runs can show. A metric such as "convex/gap" adds "convex_gap", "convex_gap_sensitivity" and
        "convex_gap_difference".

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:  # in place of a run of `wfl fit`
        ...     _ = pathlib.Path(folder, "config.yaml").write_text("{seed: 0, power: own.Rule, data.dataset: mnist}")
        ...     _ = pathlib.Path(folder, "metrics.csv").write_text("round,test/accuracy\\n1,0.5\\n2,0.7\\n")
        ...     figures = report_figures(folder)
        >>> figures["accuracy"].axes[0].get_ylabel()
        'Test accuracy (%)'
    """
    from wfl_lightning.experiments.report.comparison import Comparison

    comparison = Comparison(
        _paths(folder),
        metrics=[metric] if isinstance(metric, str) else list(metric),
        log=log,
        beside=beside,
        best=best,
        target=target,
        against=against,
        at=at,
        baselines=[] if baseline is None else _paths(baseline),
        legend=legend,
    )
    return dict(comparison.figures())


def draw_run(folder: RunFolder) -> None:
    """Write a run's figure.png."""
    from wfl_lightning.experiments.report import files

    files.draw_run(folder)


def _paths(folder: Folder | Iterable[Folder]) -> list[Path]:
    paths = [user_path(one) for one in ([folder] if isinstance(folder, str | os.PathLike) else folder)]
    if not paths:
        raise InputError("Name at least one folder of runs.")
    return paths
