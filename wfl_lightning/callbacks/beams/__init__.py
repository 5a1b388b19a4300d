"""The beams stage: how a server with several antennas sends and listens. docs/schemes.md states each rule."""

from wfl_lightning.callbacks.beams.base import Beams
from wfl_lightning.callbacks.beams.least_gap import LeastGapBeams
from wfl_lightning.callbacks.beams.max_min import GreedySelection, MaxMinBeams

__all__ = ["Beams", "GreedySelection", "LeastGapBeams", "MaxMinBeams"]
