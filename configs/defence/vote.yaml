# A majority vote on signs, in which no attacker counts for more than its share. The same as uplink/one_bit.
channel:
  class_path: OFDMChannel
power:
  class_path: ChannelInversion
aggregation:
  class_path: OneBitAggregation
