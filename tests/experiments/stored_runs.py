"""Run folders written by hand, so that a test knows every score, and reports on them that draw nothing."""

from pathlib import Path

import pandas as pd
import yaml

from wfl_lightning.experiments.report.comparison import Comparison
from wfl_lightning.experiments.report.groups import groups_of
from wfl_lightning.runs.folder import RunFolder


def make_run(folder_name, accuracy, status="finished", *, logs=None, summary=(), **settings):
    """25 rounds, of which the last 20 have this accuracy; or else the columns in `logs`, with None for empty."""
    folder = RunFolder(Path("runs", folder_name))
    folder.path.mkdir(parents=True)
    task = {} if "draws" in settings else {"data.dataset": "mnist"}
    folder.config.write_text(yaml.dump({"seed": 0, "power": "SDRPowerControl"} | task | settings))
    logs = logs or {"test/accuracy": [0] * 5 + [accuracy] * 20, "G/total": range(1, 26), "rho/0": [0.5] * 25}
    rows = [[n, *cells] for n, cells in enumerate(zip(*logs.values(), strict=True), start=1)]
    lines = (",".join("" if cell is None else str(cell) for cell in row) for row in [["round", *logs], *rows])
    folder.metrics.write_text("\n".join(lines) + "\n")
    folder.write_summary({"status": status, "diverged_round": len(rows) + 1, **dict(summary)})


def compare(**choices):
    return Comparison([Path("runs")], **choices)


def groups(**choices):
    return groups_of(compare(**choices).table_order)


def without_figures(wfl, monkeypatch):
    """Return a function that runs `wfl report` and gives a table's rows, or else the error."""
    monkeypatch.setattr(Comparison, "figures", lambda self: {})  # they take most of the time

    def report(*words, table="table"):
        result = wfl("report", "runs", *words)
        return pd.read_csv(f"report/{table}.csv").to_dict("records") if result.status == 0 else result.err

    return report


def latex_rows(name):
    lines = Path(f"report/{name}.tex").read_text(encoding="utf-8").splitlines()
    return [line.removesuffix(r" \\").split(" & ") for line in lines if line.endswith(r"\\")]


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]
