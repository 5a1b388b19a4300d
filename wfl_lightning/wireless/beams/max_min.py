from wfl_lightning.wireless.beamforming import MaxMinProblem  # noqa: F401 MOVED
