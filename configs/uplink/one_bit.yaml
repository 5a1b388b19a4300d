# The signs of the updates over OFDM, and a majority vote in the air.
channel:
  class_path: OFDMChannel
power:
  class_path: ChannelInversion
aggregation:
  class_path: OneBitAggregation
