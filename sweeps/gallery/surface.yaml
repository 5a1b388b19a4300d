# The aggregation error of the MSE-optimal rule against a surface's elements, from draws with no training.
method: grid
command: [wfl, radio, --config, channel/surface, --config, scheme/mse_optimal, --draws, 20, "${args}"]
parameters:
  beams:
    values: [MaxMinBeams, RandomPhases]
  channel.surface.elements:
    values: [8, 32, 128]
  seed:
    values: [0, 1, 2]
