from wfl_lightning.callbacks.uplinks.compressed import OneBitAggregation  # noqa: F401 MOVED
