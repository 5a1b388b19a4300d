# The uplink's time against the number of devices. It does not depend on what they learn, so they barely train.
method: grid
metric:
  name: cost/seconds
  goal: minimize
command: [wfl, fit, "${args}"]
parameters:
  config:
    values: [scheme/closed_form, uplink/digital]
  data.devices:
    values: [5, 10, 20, 40, 80]
  rounds:
    value: 20
  model.local.steps:
    value: 1
  model.local.batch_size:
    value: 10
