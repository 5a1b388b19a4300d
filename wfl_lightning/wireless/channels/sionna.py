from wfl_lightning.wireless.channels.fading import SionnaTDL  # noqa: F401 MOVED
