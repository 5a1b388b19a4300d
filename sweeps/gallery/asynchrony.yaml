# The paper's scheme for three simulated seconds, with a server that waits for 5, 10 or all 20 devices.
method: grid
command: [wfl, fit, --config, send_updates, --config, scheme/closed_form, --model.network, MLP, "${args}"]
parameters:
  timing:
    value: Asynchronous
  timing.wait_for:
    values: [5, 10, 20]
  cost.cycles_per_step:
    value: 1.0e+7
  cost.cpu_frequency:
    value: lognormal(1 GHz, 0.5)
  until:
    value: cost/seconds=3
  rounds:
    value: 300
  model.evaluate_every:
    value: 1
  seed:
    values: [0, 1, 2]
