# The server's antennas and beams, under the paper's power control at noise variance 0.1 on both links.
method: grid
metric:
  name: test/accuracy
  goal: maximize
command: [wfl, fit, --config, mnist, "${args}"]
parameters:
  channel.downlink_noise_std:
    value: 0.31622776601683794
  channel.uplink_noise_std:
    value: ${channel.downlink_noise_std}
  channel.antennas:
    values: [1, 2, 4, 8]
  beams:
    values: [LeastGapBeams, MaxMinBeams]
