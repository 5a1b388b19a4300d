from wfl_lightning.state.extras import ChangedExtras as Carried

__all__ = ["Carried"]
