# Three edge servers that take turns, and a cloud that averages them every five rounds.
# With --config channel/cell they have places, and devices join the nearest.
topology:
  class_path: Cells
  init_args:
    cloud_every: 5
