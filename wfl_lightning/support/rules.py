"""The versions of the rules that a run follows, and the corrections that tell them apart.

A run of format 1 or 2 keeps the rules that it began with, so that it does not change halfway through. Corrected code
asks `Correction.NAME.holds_under(rules)`. The corrections since then hold in every run, and trainer/resuming.py names
them to a stored run that they touch. docs/upgrading.md describes each correction for users.
"""

from collections.abc import Callable, Mapping
from enum import Enum
from typing import Any

OLDEST_RULES = 2
"""Those of runs in formats 1 and 2."""

LATEST_RULES = 3

Settings = Mapping[str, Any]
"""A stored config, with dotted keys."""


def _any_is_set(*keys: str) -> Callable[[Settings], bool]:
    return lambda settings: any(settings.get(key) for key in keys)


def _has_privacy(settings: Settings) -> bool:
    return any(key.partition(".")[0] == "privacy" for key in settings)


def _has_own_scores(settings: Settings) -> bool:
    return bool(settings.get("model.loss")) or any(key.startswith("model.metrics.") for key in settings)


def _has_own_data(settings: Settings) -> bool:
    """Images in folders, data or batches from the user's code, or a test set from a function, which may draw it."""
    dataset = settings["data.dataset"]
    is_named = isinstance(dataset, str) and dataset.isidentifier() and dataset != "image_folder"
    test_is_a_function = str(settings.get("data.test_dataset") or "").rpartition(".")[2].islower()
    return not is_named or test_is_a_function or bool(settings.get("data.collate_fn"))


def _may_use_scaffold_with_momentum(settings: Settings) -> bool:
    return bool(settings.get("model.local.momentum") and settings.get("trainer.callbacks"))


def _no_config(settings: Settings) -> bool:
    return False


class Correction(Enum):
    """Each in a user's words. One that the oldest rules lack has a test of whether a config may be touched by it."""

    UNBIASED_CSI = (
        "CSI errors leave signals unbiased",
        _any_is_set("channel.downlink_csi_error", "channel.uplink_csi_error"),
    )
    EQUAL_NOISE = "all uplinks meet the same noise", _any_is_set("aggregation")  # the paper's uplink is not named
    MEASURED_FADING = (
        "a fading source of your own is surveyed for its law",
        _any_is_set("channel.downlink_csi_error", "channel.uplink_csi_error", "aggregation"),
    )
    PHASES_REQUIRED = "several antennas need fading with phases", _no_config  # a refusal changes no score
    SOUND_PRIVACY = "nothing goes around the privacy noise", _has_privacy
    PROXIMAL_ON_UNUSED_LAYERS = "FedProx pulls back unused layers", _any_is_set("model.local.proximal")
    SCAFFOLD_MOMENTUM = "SCAFFOLD allows for momentum", _may_use_scaffold_with_momentum
    SERVER_SCHEDULERS = "the server's schedulers are stepped", _no_config  # only a subclass has them
    WHOLE_SET_SCORES = "each score is that of the whole set", _has_own_scores
    DIRICHLET_SHARES = (
        "the Dirichlet partition follows the classes' shares",
        lambda settings: settings.get("data.partition") == "dirichlet",
    )
    SEEDED_DATA_FUNCTIONS = "a data function draws from a stream of its own", _has_own_data
    WHOLE_IMAGE_FOLDERS = "folders of images are read whole, and deep images scaled", _has_own_data
    PAIRS_ARE_DEVICES = "a list with a pair of arrays for each device is read as devices", _has_own_data
    MASKED_SUBSETS = "a Subset with a boolean mask holds what the mask picks", _has_own_data
    FULL_FINGERPRINT = "the data's fingerprint covers their contents and their division", _no_config

    # Since format 4. These hold under all rules.
    SEPARATE_MASKS = "segmentation metrics get a mask from each channel"
    OWN_OPTIMIZERS = "an optimiser of your own gets zero_grad, a closure, seeded generators and the device's weights"
    PRESENT_WEIGHTS = "hooks and data that use the network see the device's own weights"
    FROZEN_PERSONAL_LAYERS = "a personal layer stays the device's own while it is frozen"
    NATIVE_CONSTANTS = "the native engine follows frozen layers and masks that change"
    NATIVE_LOGSUMEXP = "logsumexp is exact beside a very negative logit"
    SCHEDULED_MOMENTUM = "FedNova and SCAFFOLD allow for the momentum that a scheduler or a group sets"
    FUSED_SERVER_OPTIMIZER = "a fused server optimiser steps channels-last weights correctly"
    BATCH_VARIANCE = "bound/mu_squared allows for batches that are drawn without replacement"
    OWN_UPLINKS = "an uplink of your own gets G(t) only if it says that the bound describes it"
    EXPORTED_LINKS = "channel.export holds the links that a channel of your own has changed"
    TRAINING_COSTS = "the costs count devices that drop out after training, and each device's own time under FDMA"

    def __init__(self, words: str, may_touch: Callable[[Settings], bool] = _no_config) -> None:
        self.words, self.may_touch = words, may_touch

    def holds_under(self, rules: int) -> bool:
        return rules > OLDEST_RULES


def rules_may_matter(settings: Settings) -> bool:
    """False only if a run gives the same result under every version of the rules."""
    return any(correction.may_touch(settings) for correction in Correction)
