# The server's antennas and beams, under the paper's power control at noise variance 1 and a learning rate of 0.05.
method: grid
metric:
  name: test/accuracy
  goal: maximize
command: [wfl, fit, --config, mnist, --config, data/noniid, --config, scheme/closed_form, "${args}"]
parameters:
  rounds:
    value: 60
  model.theory.smoothness:
    value: 0.2
  channel.downlink_noise_std:
    value: 1.0
  channel.uplink_noise_std:
    value: ${channel.downlink_noise_std}
  channel.antennas:
    values: [1, 2, 4, 8]
  beams:
    values: [LeastGapBeams, MaxMinBeams]
