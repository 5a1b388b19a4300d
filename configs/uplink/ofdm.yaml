# Updates over frequency-selective fading, with truncated inversion on each subcarrier.
channel:
  class_path: OFDMChannel
power:
  class_path: ChannelInversion
aggregation:
  class_path: OFDMAggregation
