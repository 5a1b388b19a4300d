# A common random mask over OFDM, with error feedback.
channel:
  class_path: OFDMChannel
power:
  class_path: ChannelInversion
aggregation:
  class_path: SparseAggregation
