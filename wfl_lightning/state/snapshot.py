from wfl_lightning.state.extras import Extras as Changes
from wfl_lightning.state.extras import present_values, put, value_of

__all__ = ["Changes", "present_values", "put", "value_of"]
