from wfl_lightning.runs.folder import FORMAT_VERSION, upgrade_config  # noqa: F401 MOVED
