# RIS-FL with its surface, and with no noise. `wfl reproduce ris_fl` runs this, and sets the authors' results beside it.
method: grid
metric:
  name: test/accuracy
  goal: maximize
command: [wfl, fit, --config, ris_fl, "${args}"]
parameters:
  power:
    values: [ChannelInversion, IdealFedAvg]
  seed:
    values: [1, 2, 3, 4, 5]
