# 15% of the devices train on reversed labels.
attack:
  class_path: LabelFlip
aggregation:
  send: update
