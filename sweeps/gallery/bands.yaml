# A digital uplink on 100 kHz, for devices with unequal processors and distances: equal bands, or those of least latency.
method: grid
command: [wfl, fit, --config, uplink/digital, --config, channel/cell, --model.network, MLP, --rounds, 40, "${args}"]
parameters:
  config:
    values:
      - {power: ShannonRates, power.access: fdma}
      - {power: LeastLatencyRates}
  power.deadline:
    value: null
  cost.bandwidth:
    value: 100 kHz
  cost.cycles_per_step:
    value: 1.0e+7
  cost.cpu_frequency:
    value: lognormal(1 GHz, 0.5)
  model.evaluate_every:
    value: 1
  seed:
    values: [0, 1, 2]
