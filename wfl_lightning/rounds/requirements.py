from wfl_lightning.rounds.stage_table import Need  # noqa: F401 MOVED
