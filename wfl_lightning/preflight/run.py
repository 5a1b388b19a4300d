"""The checks of a fit, in their order, and the plan that comes out of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from lightning import Callback, LightningModule
from numpy.typing import NDArray
from torch.nn.utils.spectral_norm import SpectralNorm

from wfl_lightning.data.federation import Federation
from wfl_lightning.engines.select import EngineChoice, choose_engine
from wfl_lightning.engines.trials import checked_on_the_host
from wfl_lightning.evaluation.scoring import Scoring
from wfl_lightning.learning.task import Task
from wfl_lightning.preflight.local_optimizer import beyond_theorem_1, check_local_optimizer
from wfl_lightning.preflight.memory import find_storage
from wfl_lightning.preflight.settings import FitSettings, Site
from wfl_lightning.preflight.trial_step import rehearse, rehearse_scoring
from wfl_lightning.rounds.record import Plan
from wfl_lightning.rounds.stages import SeveralReceivers, Stages
from wfl_lightning.rounds.storage import Storage
from wfl_lightning.state.change_detection import ObjectGraphHash
from wfl_lightning.state.layers import batch_norms
from wfl_lightning.state.sharing import Sharing
from wfl_lightning.state.vectors import FlatView, fixed_in_loss, named_layers
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.support.machine import torch_threads, usable_cores
from wfl_lightning.support.rules import Correction
from wfl_lightning.support.torch_private import SpectralNormParametrization, forward_pre_hooks


@dataclass(frozen=True)
class ExecutionPlan:
    """A fit that has passed its checks.

    Attributes:
        size: Its rounds, devices and cohort.
        task: With the data, and with what the trials have found.
        sizes: D_k.
        keeps_hidden_state: Whether the trials left a trace in the user's code. Only a private fit looks closely.
        processes: The worker processes of this rank, which share its `cores`.
        sample_bytes: What one sample keeps for the backward pass.
        beyond_theorem_1: What the optimisers do that the paper's bound does not describe.
    """

    size: Plan
    site: Site
    task: Task
    engine: EngineChoice
    scoring: Scoring
    sizes: NDArray[np.int64]
    keeps_hidden_state: bool
    processes: int
    cores: int
    sample_bytes: int
    beyond_theorem_1: list[str]
    storage: Storage = field(default_factory=Storage)


def is_private(callbacks: Sequence[Callback], rules: int) -> bool:
    """Whether the data must be prepared so that no device's samples depend on another's."""
    has_privacy = any(getattr(callback, "stage", None) == "privacy" for callback in callbacks)
    return has_privacy and Correction.SOUND_PRIVACY.holds_under(rules)


def preflight(settings: FitSettings, data: Federation, callbacks: Sequence[Callback], site: Site) -> ExecutionPlan:
    """Try the network on the data, and choose the engine. Raise an InputError for whatever cannot work.

    The network must have the weights, the hardware and the precision that it is to start with.
    """
    cores = settings.workers or usable_cores(site.ranks_here)
    with torch_threads(cores), checked_on_the_host(site.hardware):
        return _checked_plan(settings, data, Stages(callbacks), site, cores)


def _checked_plan(
    settings: FitSettings, federation: Federation, stages: Stages, site: Site, cores: int
) -> ExecutionPlan:
    size = Plan(site.rounds, len(federation.devices), settings.cohort or len(federation.devices), settings.rules)
    check_size(size, stages, settings.seed)
    if stages.topology is not None:
        _check_topology(stages.topology, settings)
    if federation.test is not None and len(federation.test) < site.ranks.count:
        raise InputError(f"The test set needs at least one sample for each of the {site.ranks.count} ranks.")

    task = replace(
        settings.task(site.precision),
        devices=federation.devices,
        test=federation.test,
        validation=federation.validation,
        held_out=federation.held_out,
    )
    for layer in named_layers(task.network, task.loss).values():
        layer.training = getattr(layer, "training", False)  # torch.jit.freeze drops it
    _mention_what_is_unused(task)
    Sharing(FlatView(task.network, task.loss), task.personal).check_patterns()
    if settings.freeze_batch_norm_after is not None:
        _check_batch_norm_can_freeze(task.network)
    has_privacy = "privacy" in stages.owners
    untried = _contents(task) if has_privacy else None
    rehearsal = rehearse(task, batched=bool(settings.batched))
    keeps_hidden_state = rehearsal.leak is not None or (has_privacy and _contents(task) != untried)
    task = check_local_optimizer(rehearsal.task, settings, site.rounds, has_privacy)
    engine = choose_engine(task, settings.engine, settings.batched)
    if settings.freeze_batch_norm_after and settings.engine == "native":  # so that any refusal comes before round 1
        engine.reviewed(replace(task, frozen_batch_norm=True))

    calls = math.ceil(math.ceil(size.cohort / site.ranks.count) / (settings.batched or 1))
    processes = min(cores, calls) if site.hardware.type == "cpu" else 1
    if rehearsal.leak == "count" or (rehearsal.leak and processes * site.ranks.count > 1):
        warn(
            "Each step changes something outside the network's and the loss's own attributes, such as a counter or a "
            "list in a closure. Every worker has its own copy of it, which trials and evaluation change too. If "
            "results depend on it, move it into a module."
        )
    plan = ExecutionPlan(
        size=size,
        site=site,
        task=task,
        engine=engine,
        scoring=rehearse_scoring(task, settings, rehearsal),
        sizes=np.array([len(shard) for shard in task.devices]),
        keeps_hidden_state=keeps_hidden_state,
        processes=processes,
        cores=cores,
        sample_bytes=rehearsal.sample_bytes,
        beyond_theorem_1=beyond_theorem_1(task, settings),
    )
    return replace(plan, storage=find_storage(plan, settings, stages))


def check_size(size: Plan, stages: Stages, seed: int) -> None:
    if size.cohort > size.devices:
        raise InputError(f"model.cohort is {size.cohort}, but there are only {size.devices} devices.")
    if stages.topology is not None:
        size = stages.topology.check_run(stages, size, seed)
    for callback in stages:
        callback.check_plan(size)


def _check_topology(topology: SeveralReceivers, settings: FitSettings) -> None:
    """Refuse what acts on the one network, which only shows the mean of the receivers' models."""
    for name in ("server_optimizer", "personal", "freeze_batch_norm_after"):
        if getattr(settings, name) not in (None, ()):
            topology.refuse(f"model.{name}")
    parts = [part for layer in settings.network.modules() for part in (layer, *forward_pre_hooks(layer))]
    if any(isinstance(part, SpectralNorm | SpectralNormParametrization) for part in parts):
        topology.refuse("spectral norm, whose singular vectors each receiver would have to estimate anew")


def _check_batch_norm_can_freeze(network: torch.nn.Module) -> None:
    layers = batch_norms(network)
    if not layers:
        raise InputError(f"model.freeze_batch_norm_after is set, but {type(network).__name__} has no BatchNorm layer.")
    for name, layer in layers.items():
        if layer.running_mean is None:
            raise InputError(
                f"model.freeze_batch_norm_after is set, but layer '{name}' keeps no running statistics to freeze. "
                "Build it with track_running_stats=True."
            )


def _contents(task: Task) -> list[object]:
    """All the values that the code run on a device's samples refers to."""
    return ObjectGraphHash([task.network, task.loss, task.devices[0].collate_fn], unread=()).contents


def _mention_what_is_unused(task: Task) -> None:
    network = task.network
    if fixed_in_loss(network, task.loss):
        warn(
            "The loss holds layers in eval mode, whose parameters are not trained. Call train() on them to train "
            "them, or requires_grad_(False) to silence this."
        )
    if isinstance(network, LightningModule) and type(network).training_step is not LightningModule.training_step:
        warn(
            f"{type(network).__name__}'s training_step and configure_optimizers are not used. Devices call its "
            "forward, then model.loss, and step as model.local says. Give its loss as FederatedModule(network, loss)."
        )
