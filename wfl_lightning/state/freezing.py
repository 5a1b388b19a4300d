from wfl_lightning.state.layers import LayerModes, add_masks, batch_norms, parameters_by_name  # noqa: F401 MOVED
