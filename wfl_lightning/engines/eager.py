from wfl_lightning.engines.base import EagerEngine  # noqa: F401 MOVED
