from wfl_lightning.wireless.beamforming import gains  # noqa: F401 MOVED
