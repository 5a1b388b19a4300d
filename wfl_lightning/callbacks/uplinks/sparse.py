from wfl_lightning.callbacks.uplinks.compressed import SparseAggregation  # noqa: F401 MOVED
