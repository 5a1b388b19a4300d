from wfl_lightning.experiments.report import draw_run, load_runs, report_figures  # noqa: F401 MOVED
