from wfl_lightning.rounds.outputs import PacketSchedule  # noqa: F401 MOVED
