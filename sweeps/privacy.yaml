# Accuracy against ε on the bundled sample, for the CNN without batch norm and for a linear model.
method: grid
metric:
  name: test/accuracy
  goal: maximize
command:
  - wfl
  - fit
  - --config=scheme/closed_form
  - --config=privacy
  - --model.local.batch_size=20
  - --model.evaluate_every=20
  - --gap.estimate_every=60
  - ${args}
parameters:
  model.network:
    values:
      - {class_path: MnistCNN, init_args: {batch_norm: false}}
      - {class_path: MLP, init_args: {widths: [784, 10]}}
  privacy.epsilon:
    values: [10, 50, 200]
  seed:
    values: [0, 1, 2]
