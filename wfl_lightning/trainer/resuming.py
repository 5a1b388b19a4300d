"""Comparing a fit with the checkpoint that it resumes, and telling the user what differs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn
from torch.optim import Optimizer

from wfl_lightning.data.federation import Federation
from wfl_lightning.engines.native.graph import LogSumExp
from wfl_lightning.engines.select import EngineChoice
from wfl_lightning.preflight.local_optimizer import has_own_optimizer
from wfl_lightning.preflight.run import ExecutionPlan
from wfl_lightning.preflight.settings import FitSettings
from wfl_lightning.rounds.callback import RoundCallback
from wfl_lightning.rounds.declared import is_ours
from wfl_lightning.rounds.stages import Stages
from wfl_lightning.runs.checkpoint import Stamp
from wfl_lightning.state.trees import is_array, same
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.support.rules import Correction

_SEE_UPGRADING = "This release has corrected how some data are read, as docs/upgrading.md lists."


class Resumed(NamedTuple):
    """What a fit knows of the checkpoint that it resumes. The defaults stand for none.

    Attributes:
        device_bytes: The size of all that it holds for the devices.
        changes_constants: Whether it gives the network other frozen weights or masks than that was built with.
    """

    stamp: Stamp = Stamp()
    device_bytes: int = 0
    changes_constants: bool = False


def changes_constants(weights: dict[str, Any], network: nn.Module) -> bool:
    """Call this before the weights are loaded."""
    frozen = {name: value.data for name, value in network.named_parameters() if not value.requires_grad}
    masks = {
        name: value
        for name, value in network.named_buffers()
        if is_array(value) and not name.endswith("num_batches_tracked") and not _is_statistic(value)
    }
    return not all(same(value, weights.get(f"network.{name}", value)) for name, value in (frozen | masks).items())


def _is_statistic(buffer: Tensor) -> bool:
    return buffer.is_floating_point() and bool(buffer.isfinite().all())


def check_data(stored: Stamp, settings: FitSettings, federate: Callable[[], Federation]) -> None:
    """Refuse other data than the checkpoint's. This comes before its weights are loaded, which may no longer fit."""
    try:
        federation = federate()
    except InputError as refusal:
        if not stored.predates_corrections:
            raise
        raise InputError(f"{refusal} The checkpoint is from an earlier release. {_SEE_UPGRADING}") from refusal
    if stored.seed not in (None, settings.seed):  # which divides the data otherwise, too
        warn(f"The checkpoint was trained with seed {stored.seed}, but this fit has seed {settings.seed}.")
    elif stored.data and stored.data != federation.fingerprint(settings.rules):
        message = (
            "The data differ from those that the checkpoint was trained on, or are divided otherwise. "
            "Check data.root and the other data settings."
        )
        if stored.predates_corrections:
            message += f" If nothing has changed, the data now read differently: start a new run. {_SEE_UPGRADING}"
        raise InputError(message)


def announce_corrections(resumed: Resumed, plan: ExecutionPlan, stages: Stages, server: Optimizer) -> None:
    """Name the corrections that the rounds so far lack, and that the coming ones will have."""
    if not resumed.stamp.predates_corrections:
        return
    touches = _touches_on_any_engine(plan, stages, server)
    if resumed.stamp.engine == "native":
        touches |= _touches_on_the_native_engine(resumed, plan, stages)
    if named := "; ".join(correction.words for correction, is_touched in touches.items() if is_touched):
        warn(
            f"This run began before a correction that touches it: {named}. It resumes corrected, so do not compare "
            "its earlier rounds with the coming ones. See docs/upgrading.md."
        )


def _touches_on_any_engine(plan: ExecutionPlan, stages: Stages, server: Optimizer) -> dict[Correction, bool]:
    local, owners = plan.task.local, stages.owners
    reads_momentum = any(type(stage).__name__ in ("FedNova", "Scaffold") for stage in stages)
    fused = [value for group in server.param_groups if group.get("fused") for value in group["params"]]
    of_uplink, of_channel = (_users_members(owners.get(stage)) for stage in ("aggregation", "channel"))
    changes_the_sum = bool(of_uplink & {"encode", "receive", "on_signals", "on_aggregate"})
    changes_the_links = bool(of_channel & {"draw", "on_round_start"})
    counts_training = bool(np.any(getattr(owners.get("cost"), "cycles_per_step", 0)))
    has_dropout = bool(np.any(getattr(owners.get("participation"), "dropout", 0)))
    has_own_bands = getattr(owners["power"], "access", None) == "fdma"
    return {
        Correction.TRAINING_COSTS: counts_training and (has_dropout or has_own_bands),
        Correction.SEPARATE_MASKS: plan.scoring.metrics.cuts_masks,
        Correction.OWN_OPTIMIZERS: has_own_optimizer(plan.task),
        Correction.SCHEDULED_MOMENTUM: reads_momentum and bool(local.scheduler or local.groups),
        Correction.FUSED_SERVER_OPTIMIZER: not all(value.is_contiguous() for value in fused),
        Correction.BATCH_VARIANCE: "gap" in owners and local.epochs is not None,
        Correction.OWN_UPLINKS: "gap" in owners and changes_the_sum and "follows_bound" not in of_uplink,
        Correction.EXPORTED_LINKS: changes_the_links and getattr(owners["channel"], "export", None) is not None,
    }


def _touches_on_the_native_engine(resumed: Resumed, plan: ExecutionPlan, stages: Stages) -> dict[Correction, bool]:
    task, build = plan.task, plan.engine.build
    hooked = [stage for stage in stages if "local_hook" in _users_members(stage)]
    has_frozen = any(key.endswith(":requires_grad") for key in resumed.stamp.switches or {})
    nodes = build.training.graph.nodes if build else []
    return {
        Correction.PRESENT_WEIGHTS: task.is_network_reached_from([*task.data_sources(), *hooked]),
        Correction.FROZEN_PERSONAL_LAYERS: bool(task.personal) and has_frozen,
        Correction.NATIVE_CONSTANTS: resumed.changes_constants,
        Correction.NATIVE_LOGSUMEXP: any(isinstance(node.operation, LogSumExp) for node in nodes),
    }


def _users_members(stage: object) -> set[str]:
    """The names that a user's own classes of a stage define."""
    kinds = [kind for kind in type(stage).__mro__ if issubclass(kind, RoundCallback) and not is_ours(kind)]
    return {name for kind in kinds for name in vars(kind)}


def engine_to_resume_on(stored: Stamp, chosen: EngineChoice) -> EngineChoice:
    """Keep a run on the torch engine if it began there, and warn of any change of engine that remains."""
    if chosen.asked_for == "auto" and (stored.engine, chosen.name) == ("torch", "native"):
        return EngineChoice("auto", declined=stored.engine_declined or "the run began on the torch engine")
    if stored.engine not in (None, chosen.name):
        message = f"The checkpoint was trained on the {stored.engine} engine, but this fit uses the {chosen.name} one."
        if stored.predates_corrections and chosen.declined:
            message += (
                f" The native one declines it: {chosen.declined}. If docs/upgrading.md lists that among the "
                "corrections, the earlier rounds are wrong, and the run resumes corrected."
            )
        else:
            message += " It will equal an unbroken run up to rounding, not bit for bit."
        warn(message)
    return chosen
