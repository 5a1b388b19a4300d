"""Moved to rounds/declared.py."""

from wfl_lightning.rounds.declared import HasSettings as Adjustable
from wfl_lightning.rounds.declared import begin_fit, check_edits_in_place, end_fit

__all__ = ["Adjustable", "begin_fit", "check_edits_in_place", "end_fit"]
