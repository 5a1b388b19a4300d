from wfl_lightning.state.layers import renew_derived_weights, renew_spectral_norms  # noqa: F401 MOVED
from wfl_lightning.state.trees import merged  # noqa: F401 MOVED
