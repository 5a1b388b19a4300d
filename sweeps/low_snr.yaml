# Noise variance 0.01 to 10,000 on both links: the paper's scheme, sending updates, and low_snr.
method: grid
metric:
  name: test/accuracy
  goal: maximize
command: [wfl, fit, --config, mnist, "${args}"]
parameters:
  config:
    values: [scheme/proposed, send_updates, low_snr]
  channel.downlink_noise_std:
    values: [0.1, 0.31622776601683794, 1.0, 3.1622776601683795, 10.0, 31.622776601683793, 100.0]
  channel.uplink_noise_std:
    value: ${channel.downlink_noise_std}
