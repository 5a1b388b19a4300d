# 15% of the devices all send the honest mean, reversed and ten times as long.
attack:
  class_path: Collusion
aggregation:
  send: update
