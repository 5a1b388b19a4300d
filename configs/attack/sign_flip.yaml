# 15% of the devices send their update reversed and ten times as long.
attack:
  class_path: SignFlip
aggregation:
  send: update
