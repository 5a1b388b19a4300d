from wfl_lightning.learning.local import LocalHook, LocalStep  # noqa: F401 MOVED
