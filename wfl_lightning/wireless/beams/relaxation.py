from wfl_lightning.wireless.semidefinite import dc_beam, relax, sca_beam, sdr_beam  # noqa: F401 MOVED
