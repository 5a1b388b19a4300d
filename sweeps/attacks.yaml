# Every attack against every defence, on the bundled sample.
method: grid
metric:
  name: test/accuracy
  goal: maximize
command:
  - wfl
  - fit
  - --config=scheme/closed_form
  - --rounds=40
  - --model.local.batch_size=20
  - --model.evaluate_every=20
  - --gap.estimate_every=40
  - ${args}
parameters:
  attack:
    values: [null, SignFlip, Collusion, NoiseAttack, LabelFlip]
  config:
    values: [send_updates, defence/groups, defence/vote, defence/median, defence/trimmed_mean]
  seed:
    values: [0, 1, 2]
