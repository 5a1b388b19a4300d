# Logistic regression: F(w) is the devices' mean cross-entropy, plus 0.01 × ‖w‖²/2.
# Each seed draws its own task: 20 devices with 100 samples each, and 500 to test on. convex/gap is F(w) − F*.
rounds: 1000
data:
  dataset:
    class_path: wfl_lightning.data.synthetic.classification
    init_args:
      features: 20
  reserve:
    test: 0.2
model:
  network:
    class_path: torch.nn.Linear
    init_args:
      in_features: ${data.dataset.init_args.features}
      out_features: 1
      bias: false
  loss:
    class_path: torch.nn.BCEWithLogitsLoss
  local:
    batch_size: 10
    weight_decay: 0.01
    decay: 1.0
  evaluate_every: 50
power:
  class_path: ClosedFormPowerControl
gap:
  class_path: wfl_lightning.callbacks.convex.ConvexGap
