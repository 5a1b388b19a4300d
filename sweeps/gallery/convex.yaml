# F(w) − F* of ridge regression against rounds, under three power rules.
method: grid
command: [wfl, fit, --config, ridge, --rounds, 500, "${args}"]
parameters:
  power:
    values: [ClosedFormPowerControl, TruncatedInversion, IdealFedAvg]
  seed:
    values: [0, 1, 2]
