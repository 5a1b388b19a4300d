# low_snr at noise variance 10 and 100 with a learning rate of 0.05, under three rules for the weights.
method: grid
metric:
  name: test/accuracy
  goal: maximize
command: [wfl, fit, --config, mnist, --config, data/noniid, --config, low_snr, "${args}"]
parameters:
  rounds:
    value: 60
  model.theory.smoothness:
    value: 0.2
  power:
    values: [ClosedFormPowerControl, ChannelInversion, FullPower]
  channel.downlink_noise_std:
    values: [3.1622776601683795, 10.0]
  channel.uplink_noise_std:
    value: ${channel.downlink_noise_std}
