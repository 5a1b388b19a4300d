# Each device's whole data stays (ε, δ)-private from the server, through the receiver's noise.
privacy:
  epsilon: 50.0  # weak, but 20 devices are too few to hide in and still train this network well
  delta: 1.0e-5
aggregation:
  send: update
model:
  network:
    init_args:
      batch_norm: false  # its statistics would travel free of noise
