from wfl_lightning.wireless.power_control import PowerProblem  # noqa: F401 MOVED
