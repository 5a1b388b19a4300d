"""Uplinks that withstand a minority of attackers. docs/privacy.md states each rule and what it assumes."""

from wfl_lightning.callbacks.defences.groups import GroupAggregation
from wfl_lightning.callbacks.defences.packets import MedianAggregation, TrimmedMeanAggregation

__all__ = ["GroupAggregation", "MedianAggregation", "TrimmedMeanAggregation"]
