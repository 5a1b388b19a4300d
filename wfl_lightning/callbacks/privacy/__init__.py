"""Differential privacy from the receiver's noise. docs/privacy.md states the guarantee and the threat model."""

from wfl_lightning.callbacks.privacy.stage import ChannelPrivacy

__all__ = ["ChannelPrivacy"]
