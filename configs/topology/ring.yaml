# No server: each device averages its model with those of its two neighbours on a ring.
# With --config scheme/channel_inversion, the weights are exactly the graph's.
topology:
  class_path: Graph
  init_args:
    graph: ring
