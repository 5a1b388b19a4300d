# The digital uplink, and each parameter's median over the devices.
power:
  class_path: ShannonRates
aggregation:
  class_path: MedianAggregation
