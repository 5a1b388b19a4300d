# Devices send signals of zero mean and unit variance. Each one's mean and deviation travel apart, free of error.
aggregation:
  class_path: StandardisedAggregation
