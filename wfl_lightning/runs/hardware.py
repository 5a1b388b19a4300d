from wfl_lightning.trainer.flags import prefer_deterministic_algorithms  # noqa: F401 MOVED
