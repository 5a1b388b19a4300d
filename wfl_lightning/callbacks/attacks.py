"""Simulated Byzantine devices. They lie in what they send, and otherwise follow the protocol and keep their budget."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning import LightningModule, Trainer
from torch import Tensor

from wfl_lightning.learning.local import LocalHook
from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.declared import Setting
from wfl_lightning.rounds.record import Plan, Round
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.state.vectors import squared_norm
from wfl_lightning.support.errors import InputError
from wfl_lightning.support.streams import stream
from wfl_lightning.wireless.arrays import Mask

_USUAL_PERCENT = 15


class Attack(RoundCallback):
    """Makes the same devices attack in every round. An attack implements `forge`, or acts in `local_hook`.

    Args:
        attackers: How many, drawn by the run's seed; or a list of their numbers. Default: 15% of K, rounded up.

    Example:
        >>> from wfl_lightning import Round, callbacks as cb
        >>> class Idle(Attack):
        ...     def forge(self, record, rows):
        ...         return [torch.zeros_like(record.global_model) for row in rows]
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [Idle(attackers=[1])]
        >>> cb.communicate(record, stages, lambda r: r.received + 1)
        tensor([1.2500, 1.2500, 1.2500, 1.2500])
    """

    stage = "attack"

    attackers = Setting[int | list[int] | None]("attack.attackers")

    def __init__(self, attackers: int | list[int] | None = None) -> None:
        if type(self) is Attack:
            raise InputError("Attack is only a base class. Choose SignFlip, NoiseAttack, LabelFlip or Collusion.")
        self.attackers = attackers

    def forge(self, record: Round, rows: list[int]) -> list[Tensor] | None:
        """Return the update that each of this rank's attackers reports, or None for the true ones.

        Every rank is called, even with no rows.
        """
        return None

    def check_plan(self, plan: Plan) -> None:
        self._chosen(plan.devices, seed=0)

    def _chosen(self, devices: int, seed: int) -> list[int]:
        if isinstance(self.attackers, list):
            if max(self.attackers, default=0) >= devices:
                raise InputError(f"attack.attackers lists {max(self.attackers)}, but the last device is {devices - 1}.")
            return self.attackers
        count = math.ceil(devices * _USUAL_PERCENT / 100) if self.attackers is None else self.attackers
        if count > devices:
            raise InputError(f"attack.attackers is {count}, but there are only {devices} devices.")
        return list(stream(seed, "attackers").permutation(devices)[:count])

    def attacking(self, record: Round) -> Mask:
        """Which of the round's devices attack."""
        return np.isin(record.devices, self._chosen(len(record.sizes), record.seed))

    def on_after_local_training(self, record: Round) -> None:
        rows = np.flatnonzero((self.attacking(record) & record.active)[record.held]).tolist()
        if (forged := self.forge(record, rows)) is not None:
            for row, update in zip(rows, forged, strict=True):
                record.local_models[row] = record.received[row] + update

    def on_round_end(self, record: Round) -> None:
        record.metrics["attack/weight"] = float(record.weights[self.attacking(record)].sum())


class _Reversal(Attack):
    """Sends an update backwards.

    Args:
        scale: κ, the factor on the reversed update.
    """

    scale = Setting[float]("attack.scale")

    def __init__(self, *, scale: float = 10.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.scale = scale


class SignFlip(_Reversal):
    """Each attacker sends −κ times its own update: −κΔ_k, shape (d,).

    Example:
        >>> from wfl_lightning import Round, callbacks as cb
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [SignFlip(attackers=[0], scale=3)]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> record.update(0)
        tensor([-3., -3., -3., -3.])
    """

    label = "Sign flip"

    def forge(self, record: Round, rows: list[int]) -> list[Tensor]:
        return [-self.scale * record.update(row) for row in rows]


class Collusion(_Reversal):
    """All attackers send −κ times the mean of the round's honest updates, which they are assumed to know.

    With H honest devices, each forged update is −κ Σ Δ_k/H, shape (d,).

    Example:
        >>> from wfl_lightning import Round, callbacks as cb
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [Collusion(attackers=[0], scale=3)]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + torch.tensor([[1], [2]]))
        >>> record.update(0)
        tensor([-6., -6., -6., -6.])
    """

    label = "Collusion"
    refuses = (Need.STALE_UPDATES,)  # an attacker may train in a round in which no honest device does

    def forge(self, record: Round, rows: list[int]) -> list[Tensor]:
        sound = [
            record.active[k] and math.isfinite(squared_norm(record.update(row))) for row, k in enumerate(record.held)
        ]
        honest = record.gather(np.array(sound, dtype=np.float64)) * ~self.attacking(record)
        mean = record.weighted_sum(honest / (honest.sum() or 1.0), record.update, record.global_model)
        return [-self.scale * mean] * len(rows)


class NoiseAttack(Attack):
    """Each attacker sends Gaussian noise as its update: Δ_k ~ N(0, std² I), shape (d,).

    Args:
        std: The noise's standard deviation per parameter.

    Example:
        >>> from wfl_lightning import Round, callbacks as cb
        >>> record = Round(1, torch.ones(1000), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> stages = [NoiseAttack(attackers=[0], std=3)]
        >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
        >>> round(float(record.update(0).std()))
        3
    """

    label = "Noise attack"

    std = Setting[float]("attack.std")

    def __init__(self, *, std: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.std = std

    def forge(self, record: Round, rows: list[int]) -> list[Tensor]:
        attackers = record.held_devices[rows]
        return [self.std * record.noise_like(record.global_model, "attack noise", device) for device in attackers]


@dataclass
class _ReversedLabels(LocalHook):
    classes: int

    def on_batch(self, inputs: Any, targets: Any) -> tuple[Any, Any]:
        _check_class_numbers(targets)
        if targets.max() >= self.classes:
            raise InputError(f"attack.classes is {self.classes}, but the data has a class numbered {targets.max()}.")
        return inputs, torch.where(targets < 0, targets, self.classes - 1 - targets)  # below 0 is ignored by the loss


class LabelFlip(Attack):
    """Each attacker trains on the labels (classes − 1) − y.

    Args:
        classes: The number of classes. Default: found by reading every label.

    Example:
        >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
        >>> hook = LabelFlip(attackers=[0], classes=10).local_hook(record, device=0)
        >>> hook.on_batch(None, torch.tensor([0, 3]))
        (None, tensor([9, 6]))
    """

    label = "Label flip"

    classes = Setting[int | None]("attack.classes")

    def __init__(self, *, classes: int | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.classes = classes
        self._classes_found: int | None = None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        federation = getattr(pl_module, "federation", None)
        if self.classes is None and federation is not None:
            batches = [targets for shard in federation.devices for targets in shard.targets()]
            for targets in batches:
                _check_class_numbers(targets)
            self._classes_found = 1 + max(int(targets.max()) for targets in batches)

    def local_hook(self, record: Round, device: int) -> LocalHook | None:
        if (classes := self.classes or self._classes_found) is None:
            raise InputError("With no Trainer, LabelFlip needs `classes`.")
        return _ReversedLabels(classes) if device in record.devices[self.attacking(record)] else None


def _check_class_numbers(targets: Any) -> None:
    if not isinstance(targets, Tensor) or targets.is_floating_point() or targets.dtype == torch.bool:
        raise InputError("LabelFlip needs targets that are class numbers. Choose another attack.")
