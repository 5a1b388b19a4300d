"""The callback that stages and users' own callbacks derive from."""

from collections.abc import Callable, Collection, Mapping
from functools import cache
from typing import ClassVar, TypeVar

from lightning import Callback

from wfl_lightning.learning.local import LocalHook
from wfl_lightning.rounds.declared import HasSettings, is_ours
from wfl_lightning.rounds.record import Round, StagesInPlay
from wfl_lightning.rounds.stage_table import Need

_Hook = TypeVar("_Hook", bound=Callable[..., object])


class RoundCallback(HasSettings, Callback):
    """A Lightning callback with a hook for each phase of a round. The hooks need no Trainer.

    Attributes:
        stage: The stage that it owns, if any.
        label: What figures and tables call it. Default: the name of the class. A subclass does not inherit it.
        role: "ideal" for the scheme that reports take differences from, and "uplink" for a channel that only comes
            with an uplink, and so is no setting of its own. A subclass does not inherit it.
        data_blind: Whether it sends and decides nothing by the devices' data, so that it may act in a private run.
            A subclass does not inherit it.
        is_defence: Whether it withstands attackers. A later config may then replace it only with another defence.
        network_settings: Arguments that its preset gives the network. A network that lacks one goes without it.
        needs: The fit is refused unless the other stages offer these.
        offers: The needs that it meets, as the owner of a stage.
        asks: What the owners of other stages are to do for it, whatever their own settings. Each must allow that.
        refuses: The fit is refused if another callback asks for one of these.

    Example:
        >>> class SilenceTheFirst(RoundCallback):
        ...     def on_round_start(self, record):
        ...         record.active[0] = False
        >>> import torch
        >>> from wfl_lightning.callbacks import communicate
        >>> record = Round(1, torch.zeros(2), sizes=[10, 30], learning_rate=0.1, local_steps=1)
        >>> _ = communicate(record, [SilenceTheFirst()], train=lambda record: record.received)
        >>> record.weights.tolist()
        [0.0, 1.0]
    """

    stage: ClassVar[str | None] = None
    label: ClassVar[str | None] = None
    role: ClassVar[str | None] = None
    data_blind: ClassVar[bool] = False
    is_defence: ClassVar[bool] = False
    network_settings: ClassVar[Mapping[str, object]] = {}
    needs: Collection[Need] = ()
    offers: Collection[Need] = ()
    asks: Collection[Need] = ()
    refuses: Collection[Need] = ()

    @classmethod
    def declaration(cls) -> dict[str, str]:
        """The label and any role that this very class declares, as a run's summary.json records them."""
        declared = {name: vars(cls).get(name) for name in ("label", "role")}
        return {"label": cls.__name__} | {name: value for name, value in declared.items() if isinstance(value, str)}

    def _offer(self, need: Need, is_met: bool) -> None:
        """Add to `offers` a need that the settings decide, or take it out."""
        others = tuple(offer for offer in self.offers if offer != need)
        self.offers = (*others, need) if is_met or need in type(self).offers else others

    def _holds_users_code(self) -> bool:
        """Whether one of our stages was given a function or an object of the user's, which its hooks call."""
        return False

    def default_stages(self) -> list["RoundCallback"]:
        """Owners, with no state, for stages that this callback depends on and that nobody in the list owns."""
        return []

    def check_stages(self, stages: StagesInPlay) -> None:
        """Raise an InputError if this callback has no meaning beside one of the others."""

    def on_round_start(self, record: Round) -> None:
        """The channel has drawn `record.downlink` and `record.uplink`."""

    def on_transmit_beam(self, record: Round) -> None:
        """`record.downlink` has one coefficient for each device, whatever the number of antennas."""

    def on_broadcast(self, record: Round) -> None:
        """`record.received` holds what the devices will start from."""

    def local_hook(self, record: Round, device: int) -> LocalHook | None:
        """Return what is to act in this device's local steps of this round."""
        return None

    def on_after_local_training(self, record: Round) -> None:
        """Change `record.local_models`, or silence devices in `record.active`."""

    def on_ready(self, record: Round) -> None:
        """`record.active` holds the devices that have something to send. Silence those that are not to."""

    def on_signals(self, record: Round) -> None:
        """`record.signal(row)` is what each device will send, and `record.signal_energy` its energy."""

    def on_receive_beam(self, record: Round) -> None:
        """`record.uplink` has one coefficient for each device, whatever the number of antennas."""

    def on_power_control(self, record: Round) -> None:
        """The scheme has set `record.amplitudes` and `record.weights`."""

    def on_aggregate(self, record: Round) -> None:
        """`record.aggregate` holds the model that the server will step towards."""

    def on_round_end(self, record: Round) -> None:
        """The server has stepped. What is in `record.metrics` after this phase is logged."""


HOOKS = tuple(name for name in vars(RoundCallback) if name.startswith("on_") or name == "local_hook")
_SELF_CONTAINED: set[object] = set()


def may_draw_globally(stage: RoundCallback) -> bool:
    """Whether a user's code may run in its hooks, so that the global generators must be seeded. Ours uses streams."""
    kind: type = type(stage)
    return not is_ours(kind) or stage._holds_users_code() or not _methods_of(kind).isdisjoint(vars(stage))


def self_contained(hook: _Hook) -> _Hook:
    """Mark a hook of ours that calls no other method, so that no user's code runs in it even in a subclass."""
    _SELF_CONTAINED.add(hook)
    return hook


def is_self_contained(callback: Callback, hook: str) -> bool:
    return getattr(getattr(callback, hook), "__func__", None) in _SELF_CONTAINED


@cache
def _methods_of(kind: type) -> frozenset[str]:
    return frozenset(name for name in dir(kind) if callable(getattr(kind, name)))


def overrides(callback: Callback, hook: str) -> bool:
    """Whether a round callback has its own version of one of the HOOKS."""
    return getattr(getattr(callback, hook), "__func__", None) is not getattr(RoundCallback, hook)
