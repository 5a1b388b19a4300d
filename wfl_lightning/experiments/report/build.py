"""The figure of `wfl fit`. pandas and Matplotlib are imported only when a run has something to draw."""

from wfl_lightning.runs.folder import RunFolder


def draw_run(folder: RunFolder) -> None:
    from wfl_lightning.experiments.report import files

    files.draw_run(folder)
