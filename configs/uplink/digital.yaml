# Quantised updates on orthogonal channels, at Shannon rates and with a deadline.
power:
  class_path: ShannonRates
aggregation:
  class_path: DigitalAggregation
