# The digital uplink, and each parameter's mean without the top and bottom fifths.
power:
  class_path: ShannonRates
aggregation:
  class_path: TrimmedMeanAggregation
