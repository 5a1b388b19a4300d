from wfl_lightning.wireless.uplinks import capacity, upload, waterfall_errors  # noqa: F401 MOVED
