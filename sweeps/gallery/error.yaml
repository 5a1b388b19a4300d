# The aggregation error of three power rules against the SNR, from draws with no training.
method: grid
command: [wfl, radio, --draws, 1000, "${args}"]
parameters:
  power:
    values: [MSEOptimal, TruncatedInversion, FullPower]
  channel.snr_db:
    values: [0, 10, 20, 30]
  seed:
    values: [0, 1, 2]
