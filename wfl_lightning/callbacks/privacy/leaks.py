"""Refusing the stages and the state that would carry a device's data past the noise, within a round."""

from collections.abc import Collection

from lightning import Callback, LightningModule

from wfl_lightning.callbacks.uplinks.aircomp import StandardisedAggregation
from wfl_lightning.rounds.callback import HOOKS, overrides
from wfl_lightning.rounds.record import StagesInPlay
from wfl_lightning.support.errors import InputError


def check_stages(stages: StagesInPlay, trusted: Collection[str]) -> None:
    """Refuse a callback that could send a device's data, or decide anything by them."""
    if attack := stages.owners.get("attack"):
        raise InputError(
            f"Privacy needs every device to clip its own update, which {type(attack).__name__}'s attackers would not. "
            "Run the attack or privacy, not both."
        )
    if isinstance(uplink := stages.owners["aggregation"], StandardisedAggregation):
        raise InputError(
            f"Privacy cannot cover {type(uplink).__name__}, whose means and deviations would escape the noise. "
            "Use AirCompAggregation."
        )
    for callback in stages:
        name = type(callback).__name__
        if _acts_in_a_round(callback) and not (
            callback is stages.owners["privacy"] or _declares_itself_blind(callback) or name in trusted
        ):
            raise InputError(
                f"Privacy cannot vouch for {name}, which acts within a round: whatever it sends or decides from the "
                "devices' data would escape the noise. Leave it out. If it does neither, give its class "
                "`data_blind = True`, or list it in privacy.trusted."
            )


def _acts_in_a_round(callback: Callback) -> bool:
    return any(overrides(callback, hook) for hook in HOOKS if hook != "on_round_end")


def _declares_itself_blind(callback: Callback) -> bool:
    """Whether its own class says so. A base does not count, since a subclass may read what the base does not."""
    return vars(type(callback)).get("data_blind") is True


def check_network(module: LightningModule) -> None:
    """Refuse state that reaches the global model of a FederatedModule without going over the air."""
    names: list[str] = module.state_outside_the_air  # type: ignore[assignment]
    if names:
        raise InputError(
            f"Privacy cannot cover '{names[0]}', since the server takes over buffers, such as BatchNorm's, and "
            "whatever else training changes, free of noise. Use --config privacy, --model.network.batch_norm false "
            "or GroupNorm. Register a constant buffer with persistent=False."
        )
