"""What every uplink shares."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cache
from itertools import takewhile
from typing import ClassVar, Literal

import numpy as np
from torch import Tensor

from wfl_lightning.callbacks.receiver_noise import log_snr
from wfl_lightning.rounds.callback import RoundCallback, self_contained
from wfl_lightning.rounds.declared import Setting, is_ours
from wfl_lightning.rounds.outputs import Airtime, Reception
from wfl_lightning.rounds.record import Round
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.wireless.arrays import Floats, any_of

_SENDING, _RECEIVING = ("encode", "on_signals"), ("receive", "on_aggregate")


@cache
def _of_users_classes(kind: type) -> list[Mapping[str, object]]:
    return [vars(base) for base in takewhile(lambda base: not is_ours(base), kind.__mro__)]


class Aggregation(RoundCallback, ABC):
    """Owns what devices send and what the server receives. An uplink implements `receive`, and perhaps `encode`.

    The logs cannot see into those two methods. So an uplink says what it does, and what it leaves unsaid is not logged:

    - `follows_bound`, for G(t) and the bound. It holds only for the class that states it, and for subclasses that
      keep its `encode`, `receive`, `on_signals` and `on_aggregate`.
    - `added_noise`, for term (d), if the noise is not σ_u²/ζ².
    - `received_powers`, for snr/uplink_received_db. With `follows_bound = True` the default holds.
    - `airtime`, for the costs. The default is one analog transmission, and a warning says when that is assumed.

    Attributes:
        follows_bound: True if the aggregate is Σ ρ_k v_k plus noise, which G(t) describes. False if it is not.
        needs_updates: Whether it makes no sense for models, so that `send` must be "update".
        model_copies: The room that it takes with `record.new_matrix`, in models for each device, for the estimate
            of a fit's memory.

    Args:
        send: Devices send their model, as in the paper, or their update, which the server adds to its own model.

    Example:
        >>> import torch
        >>> from wfl_lightning import Round, callbacks as cb
        >>> class Noiseless(Aggregation):
        ...     follows_bound = True
        ...     def added_noise(self, record):
        ...         return 0.0
        ...     def received_powers(self, record):
        ...         return None  # it has no SNR
        ...     def receive(self, record):
        ...         return record.weighted_sum(record.weights, record.signal, record.global_model)
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [cb.WirelessChannel(0), cb.ChannelInversion(), Noiseless()]
        >>> cb.communicate(record, stages, lambda r: r.received + 1)
        tensor([2., 2., 2., 2.])
    """

    stage = "aggregation"
    follows_bound: ClassVar[bool | None] = None
    needs_updates: ClassVar[bool] = False
    model_copies: ClassVar[int] = 0

    send = Setting[str]("aggregation.send")

    def __init__(self, send: Literal["model", "update"] = "model") -> None:
        self.send = send

    def _settle(self) -> None:
        if self.needs_updates and self.send != "update":
            raise InputError(f"{type(self).__name__} sends updates only. Set aggregation.send to update.")
        self._offer(Need.UPDATES, self.send == "update")

    def encode(self, record: Round) -> Tensor | None:
        """Return what each held device transmits in place of `record.signal(row)`, as rows; or None to send that."""
        return None

    @abstractmethod
    def receive(self, record: Round) -> Tensor:
        """Return the aggregate, shape (d,): with updates, `record.global_model` plus the estimate of their mean."""

    def airtime(self, record: Round) -> Airtime | None:
        """Return what the round's uplink takes, or None if unknown. Default: all devices transmit at once."""
        if (amplitudes := record.power.amplitudes) is None:
            return None
        # From the signals themselves, since power control may have planned with a bound on their energy.
        on = amplitudes > 0
        energy = np.dot(amplitudes[on] ** 2, record.signal_energy[on] / record.uplink.gains[on])
        return Airtime(record.symbols if any_of(on) else 0, float(energy))

    def received_powers(self, record: Round) -> Floats | None:
        """Return the power in a channel use that reaches the server from each device that transmits, or None."""
        if (amplitudes := record.power.amplitudes) is None or self._is_unexplained(*_RECEIVING):
            return None
        on = amplitudes > 0
        return amplitudes[on] ** 2 * self._arriving_energy(record)[on] / record.symbols

    def _arriving_energy(self, record: Round) -> Floats:
        """‖v_k‖², times what is left of the channel's gain after inversion."""
        energy, uplink = record.signal_energy, record.uplink
        return energy * np.abs(uplink.alignment) ** 2 if uplink.has_csi_errors else energy

    def added_noise(self, record: Round) -> float | None:
        """Return the variance per parameter that the receiver adds to the aggregate, or None for σ_u²/ζ²."""
        return None

    @self_contained
    def on_round_start(self, record: Round) -> None:
        record.sends_updates |= self.send == "update"

    def on_signals(self, record: Round) -> None:
        record.measure_signals(self.encode(record))

    def on_aggregate(self, record: Round) -> None:
        gains = None if record.has_models else self._gains_in_a_draw(record)
        aggregate = None
        if gains is None:
            model = record.global_model
            aggregate = self.receive(record).to(model) if any_of(record.weights) else model.clone()
        is_unknown = self.follows_bound and self._is_unexplained(*_SENDING, *_RECEIVING)
        follows_bound = None if is_unknown else self.follows_bound
        record.write(Reception(aggregate, self.airtime(record), self.added_noise(record), follows_bound, gains))
        if (powers := self.received_powers(record)) is not None:
            log_snr(record, "uplink_received", powers, record.uplink.noise_variance)
        if record.number == 1 and self._has_assumed_costs(record):
            warn(
                f"{type(self).__name__} has no `airtime` of its own, so its costs are logged as if all devices sent at "
                "once, with one parameter in each channel use. Define `airtime(record)` to confirm or correct that."
            )

    def _gains_in_a_draw(self, record: Round) -> Floats | None:
        """The factor on each signal in the aggregate, if that and the noise say all. None if it takes real signals."""
        return None

    def _log_noise(self, record: Round, predicted: float, measured: float) -> None:
        if not self._is_unexplained(*_RECEIVING):
            record.metrics |= {"noise/uplink_predicted": predicted, "noise/uplink_measured": measured}

    def _is_unexplained(self, *methods: str) -> bool:
        """Whether a user's class replaces one of these methods, and has not said `follows_bound = True`."""
        for own in self._users_namespaces():
            if own.get("follows_bound"):
                return False
            if not own.keys().isdisjoint(methods):
                return True
        return False

    def _users_namespaces(self) -> tuple[Mapping[str, object], ...]:
        """The attributes of the object itself, and of each class of the user's down to the first of ours."""
        kind: type = type(self)
        return vars(self), *_of_users_classes(kind)

    def _has_assumed_costs(self, record: Round) -> bool:
        if record.owner("cost") is None or type(self).airtime is not Aggregation.airtime:
            return False
        encoded = record.signals.encoded
        if encoded is not None and record.signals.symbols is None and encoded.shape[1] != record.symbols:
            return True
        return Need.ADDITIVE_UPLINK not in self.offers and self._is_unexplained("receive")
