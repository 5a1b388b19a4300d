from wfl_lightning.engines.native.codegen import choose_method  # noqa: F401 MOVED
