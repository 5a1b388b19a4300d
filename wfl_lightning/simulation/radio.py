"""Draws of the radio with no training: the stages of a round, on signals that are known only by their power."""

import inspect
from collections.abc import Generator, Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from lightning import Callback
from torch import Tensor

from wfl_lightning.data.datamodule import USUAL_DEVICES
from wfl_lightning.learning.local import LocalSGD
from wfl_lightning.preflight.run import check_size
from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.outputs import Signals
from wfl_lightning.rounds.play import finish_round, play_exchanges
from wfl_lightning.rounds.record import NoModelsError, Plan, Round, draw_cohort
from wfl_lightning.rounds.stage_table import STAGES
from wfl_lightning.rounds.stages import Stages
from wfl_lightning.support.errors import InputError, check_count, warn
from wfl_lightning.support.ranks import Ranks
from wfl_lightning.support.streams import seeded_globals, stream
from wfl_lightning.wireless.arrays import Floats
from wfl_lightning.wireless.bound import Theory

if TYPE_CHECKING:
    import pandas as pd

USUAL_DRAWS = 1000
_LIGHTNINGS_HOOKS = [name for name in vars(Callback) if name.startswith("on_") or name == "setup"]


def radio_trials(
    stages: Iterable[Callback],
    devices: int | Sequence[int] = USUAL_DEVICES,
    draws: int = USUAL_DRAWS,
    seed: int = 0,
    cohort: int | None = None,
) -> "pd.DataFrame":
    """Draw the channel many times and play the stages on it, with no model, data or Trainer.

    Devices send independent signals of unit power, so `aggregation/mse` is the expected error on each draw's channel,
    Σ (a_k ρ_k − q_k)² + σ_u²/ζ². Draw t meets the fading of round t in a fit with the same seed.

    Args:
        stages: As for a Trainer, in any order. One that needs real models is refused.
        devices: K, for equal shares q; or the number of samples on each device.
        draws: How many.
        seed: Keys every random draw.
        cohort: The devices in each draw, picked at random. Default: all.

    Returns:
        A row for each draw, with its number as `round` and a column for each metric.

    Example:
        >>> from wfl_lightning.callbacks import AirCompAggregation, FullPower, WirelessChannel
        >>> stages = [WirelessChannel(snr_db=10), FullPower(), AirCompAggregation()]
        >>> trials = radio_trials(stages, devices=20, draws=200)
        >>> len(trials), round(float(trials["aggregation/mse"].mean()), 2)
        (200, 0.01)
    """
    import pandas as pd  # a fit does without it

    return pd.DataFrame(list(play_draws(stages, devices, draws, seed, cohort)))


def play_draws(
    callbacks: Iterable[Callback], devices: int | Sequence[int], draws: int, seed: int, cohort: int | None
) -> Generator[dict[str, float], None, None]:
    """Yield the rows of `radio_trials`."""
    if not isinstance(callbacks, Iterable):
        raise InputError(f"The stages must be a list, not a {type(callbacks).__name__}. Pass [channel, power, uplink].")
    if np.ndim(devices) == 0:
        sizes = np.ones(check_count("devices", devices), dtype=np.int64)
    else:
        sizes = np.array([check_count("An entry of devices", size) for size in np.asarray(devices, object)])
        check_count("The length of devices", len(sizes))
    draws, seed = check_count("draws", draws), check_count("seed", seed, low=0)
    plan = Plan(draws, len(sizes), len(sizes) if cohort is None else check_count("cohort", cohort))
    stages = _stages_for_draws(list(callbacks))
    check_size(plan, stages, seed)
    model, local, theory, ranks = torch.ones(1, dtype=torch.float64), LocalSGD(), Theory(), Ranks()
    rate = local.rate_in(1, theory.smoothness)  # the paper's, which enters only θ
    steps = np.full(len(sizes), local.steps)
    with seeded_globals(stream(seed, "draws")):
        for number in range(1, draws + 1):
            chosen = draw_cohort(seed, number, len(sizes), cohort)
            record = _Draw(number, model, sizes, rate, local.steps, seed, theory, chosen, ranks, device_steps=steps)
            if stages.topology is None:
                play_exchanges([(record, stages)], train=None)
                finish_round(record, stages)
            else:
                stages.topology.play(record, stages, train=None, start=None)
                stages.topology.finish(record)
            yield {"round": number, **record.metrics}


class _Draw(Round):
    """A round with one parameter, in which every signal has unit power and no model can be read."""

    has_models: ClassVar[bool] = False

    def _in_place_of(self, short_name: str) -> Any:
        if short_name in ("received", "local_models", "local_buffers", "aggregate"):
            raise NoModelsError(f"it reads record.{short_name}")
        return super()._in_place_of(short_name)

    def measure_signals(
        self, encoded: Tensor | None = None, symbols: int | None = None, bits: float | Floats | None = None
    ) -> None:
        if encoded is not None:
            raise NoModelsError("it encodes the signals")
        self.signals = Signals(np.ones(len(self.devices)), None, symbols, bits)


def _stages_for_draws(callbacks: list[Callback]) -> Stages:
    for callback in callbacks:
        name = type(callback).__name__
        if inspect.isclass(callback):
            raise InputError(f"The stages hold the class {callback.__name__}; pass an instance of it.")
        if not isinstance(callback, RoundCallback):
            raise InputError(f"{name} is no RoundCallback, and draws have no Trainer to call it. Leave it out.")
        if callback.stage in STAGES and STAGES[callback.stage].needs_models:
            raise NoModelsError(f"it owns the {callback.stage} stage").naming(name)
        if getattr(callback, "export", None) and callback.stage == "channel":
            raise InputError("channel.export is written at the end of a fit, so draws cannot use it. Leave it out.")
    stages = Stages(callbacks)
    if turns := stages.turns("local_hook"):
        raise NoModelsError("it acts in the local steps").naming(type(turns[0].callback).__name__)
    for callback in callbacks:
        if unused := [hook for hook in _LIGHTNINGS_HOOKS if _is_users(getattr(callback, hook))]:
            warn(f"Draws have no Trainer, so {type(callback).__name__}.{unused[0]} is not called.")
    return stages


def _is_users(method: object) -> bool:
    return not str(getattr(method, "__module__", "")).startswith(("wfl_lightning.", "lightning."))
