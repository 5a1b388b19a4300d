from wfl_lightning.runs.round_logger import CSVRoundLogger  # noqa: F401 MOVED
