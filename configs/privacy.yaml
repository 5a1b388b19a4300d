# Each device's whole data stays (ε, δ)-private from the server, through the receiver's noise.
privacy:
  epsilon: 10.0
  delta: 1.0e-5
aggregation:
  send: update
model:
  network:
    init_args:
      batch_norm: false  # its statistics would travel free of noise
