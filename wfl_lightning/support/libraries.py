from wfl_lightning.support.own_code import is_library  # noqa: F401 MOVED
