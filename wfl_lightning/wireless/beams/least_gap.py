from wfl_lightning.wireless.beamforming import least_gap, least_gap_beams  # noqa: F401 MOVED
