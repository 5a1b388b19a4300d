# 15% of the devices send Gaussian noise as their update.
attack:
  class_path: NoiseAttack
aggregation:
  send: update
