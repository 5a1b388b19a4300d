# The three rules for a surface's phases against its elements, under the paper's power control and with one antenna.
method: grid
metric:
  name: test/accuracy
  goal: maximize
command: [wfl, fit, --config, channel/surface, --config, scheme/closed_form, "${args}"]
parameters:
  rounds:
    value: 40
  model.network:
    value: MLP
  gap.estimate_every:
    value: 40
  channel.downlink_noise_std:
    value: -70 dBm
  channel.uplink_noise_std:
    value: -70 dBm
  data.partition:
    values: [iid, class_pairs]
  channel.surface.elements:
    values: [0, 8, 32, 128]
  beams:
    values: [RandomPhases, MaxMinBeams, LeastGapBeams]
  seed:
    values: [0, 1, 2, 3, 4]
