from wfl_lightning.rounds.stages import DataShares, ExactMean, PerfectLinks, perfect_links  # noqa: F401 MOVED
