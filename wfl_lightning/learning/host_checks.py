from wfl_lightning.engines.trials import checked_on_the_host  # noqa: F401 MOVED
