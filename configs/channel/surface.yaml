# A surface of 32 elements, 5 m from a server on a mast, with devices on the ground 10 to 100 m away. Powers are in dBm.
# A later channel.snr_db replaces the noise levels, and refers to the direct link.
channel:
  downlink_power: 30 dBm
  downlink_noise_std: -100 dBm
  uplink_noise_std: -100 dBm
  path_loss:
    class_path: PathLoss
    init_args:
      server: [0, 0, 10]
      exponent: 3.5
  surface:
    class_path: Surface
    init_args:
      elements: 32
      position: [5, 0, 10]
power:
  init_args:
    budget: 23 dBm
