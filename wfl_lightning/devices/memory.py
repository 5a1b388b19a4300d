from wfl_lightning.rounds.device_state import TrainingMemory  # noqa: F401 MOVED
