# RIS-FL (Liu, Yuan and Zhang): 40 devices, 5 antennas and a surface of 40 elements. Seed 1 has their first trial.
rounds: 100
data:
  dataset:
    class_path: wfl_lightning.experiments.ris_fl.device_data
    init_args:
      root: ${data.root}
      seed: ${seed}
  test_dataset:
    class_path: wfl_lightning.experiments.ris_fl.server_data
    init_args:
      root: ${data.root}
model:
  network:
    class_path: wfl_lightning.experiments.ris_fl.network
  local:
    epochs: 1
    batch_size: 128
    learning_rate: 0.005
    decay: 1.0
    momentum: 0.9
trainer:
  callbacks:
    - class_path: wfl_lightning.experiments.ris_fl.WholeBatches
channel:
  class_path: wfl_lightning.experiments.ris_fl.TrialChannel
  init_args:
    broadcast: perfect
    uplink_noise_std: -70 dBm
    noise: real
    antennas: 5
    surface:
      class_path: Surface
      init_args:
        elements: 40
beams:
  class_path: MaxMinBeams
power:
  class_path: ChannelInversion
  init_args:
    budget: 0.1
aggregation:
  class_path: StandardisedAggregation
  init_args:
    send: update
gap:
  estimate_every: 100  # each estimate is a pass over all the data
