from wfl_lightning.engines.trials import layout_is_safe, random_state

__all__ = ["layout_is_safe", "random_state"]
