# Three cells with non-i.i.d. data, under a cloud that averages them after every round, every 5 or every 20.
method: grid
command: [wfl, fit, --config, topology/cells, --config, data/noniid, --config, scheme/closed_form, "${args}"]
parameters:
  model.network:
    value: MLP
  topology.cloud_every:
    values: [1, 5, 20]
  model.evaluate_every:
    value: 1
  seed:
    values: [0, 1, 2]
