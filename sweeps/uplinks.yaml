# Every uplink on the same fading and power budget, at a learning rate of 0.05.
method: grid
metric:
  name: test/accuracy
  goal: maximize
command: [wfl, fit, --config, mnist, "${args}"]
parameters:
  config:
    values: [scheme/proposed, send_updates, uplink/ofdm, uplink/one_bit, uplink/sparse, uplink/digital]
  seed:
    values: [0, 1, 2]
  rounds:
    value: 60
  model.theory.smoothness:
    value: 0.2
  model.evaluate_every:
    value: 2
  gap.estimate_every:
    value: 60
