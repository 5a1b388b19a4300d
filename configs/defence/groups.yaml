# AirComp in ten time slots, and the geometric median of their means.
aggregation:
  class_path: GroupAggregation
  send: update
