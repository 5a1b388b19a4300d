from wfl_lightning.cli.reproduce import fedl  # noqa: F401 MOVED
