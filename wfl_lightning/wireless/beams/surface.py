from wfl_lightning.wireless.surface_phases import max_min_surface  # noqa: F401 MOVED
