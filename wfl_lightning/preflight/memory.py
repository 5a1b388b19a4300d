"""Finding room for a fit, or refusing at the start one that would run out of memory."""

import math
import shutil
from typing import TYPE_CHECKING

import torch

from wfl_lightning.preflight.settings import FitSettings
from wfl_lightning.rounds.device_state import TrainingMemory, device_states
from wfl_lightning.rounds.stages import Stages
from wfl_lightning.rounds.storage import Storage, datasets_to_upload, spill_folder
from wfl_lightning.state.sharing import Sharing
from wfl_lightning.state.vectors import FlatView
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.support.machine import usable_memory

if TYPE_CHECKING:
    from wfl_lightning.preflight.run import ExecutionPlan

# What each device received, what it trained, and its gradient during a probe.
_VECTORS_PER_DEVICE = 3
# A model with its gradients, momentum and the models in transit to and from it.
_VECTORS_PER_PROCESS = 10
# A receiver's model before the round, as trained, and as mixed.
_VECTORS_PER_RECEIVER = 3
# A device draws the positions of all its samples at once, and keeps each step's batch and loss as small objects.
_BYTES_PER_POSITION, _BYTES_PER_STEP = 8, 600
_HOST, _GPU, _DISK = "main memory", "the GPU's memory", "disk space"

_Needs = dict[str, dict[str, float]]
"""For each place, the bytes that go there, by what they are for."""


def find_storage(plan: "ExecutionPlan", settings: FitSettings, stages: Stages) -> Storage:
    """Return the quickest storage that model.spill allows and that fits. Raise an InputError if none does."""
    accelerator = None if plan.site.hardware.type == "cpu" else plan.site.hardware
    if settings.noise_on == "accelerator" and accelerator is None:
        raise InputError("model.noise_on is accelerator, but this fit runs on the CPU. Set it to host.")
    noise_on = accelerator if settings.noise_on == "accelerator" else None
    free = _free_bytes(plan)
    gpu = _GPU if _GPU in free else _HOST  # on a CPU, and on Apple's GPU, there is only main memory
    shortages: list[str] = []
    for spill in ("never", "host", "file") if settings.spill == "auto" else (settings.spill,):
        needs = _needs(plan, settings, stages, spill, gpu)
        if _DISK in needs:
            free[_DISK] = shutil.disk_usage(spill_folder()).free / plan.site.ranks_here
        if lacking := [place for place in needs if sum(needs[place].values()) > free[place]]:
            shortages.append(_describe(lacking[0], needs[lacking[0]], free[lacking[0]]))
            continue
        if shortages:
            where = "main memory" if spill == "host" else f"files in {spill_folder()} (TMPDIR moves them)"
            warn(f"The devices' models go to {where}, which is slower. This job would need {shortages[0]}.")
        holds_data = accelerator is not None and spill == "never"
        holds_data = holds_data and 2 * _data_bytes(plan) <= free[gpu] - sum(needs[gpu].values())
        return Storage(accelerator, spill, holds_data, noise_on)
    in_files = f" With the models in files, it needs {shortages[-1]}." if shortages[-1] != shortages[0] else ""
    raise InputError(
        f"This job needs {shortages[0]}.{in_files} Train fewer devices a round with model.cohort, spread them over "
        "more machines, or lower workers, model.batched, model.local.batch_size or model.local.steps."
    )


def _free_bytes(plan: "ExecutionPlan") -> dict[str, float]:
    """The least of any rank. All must choose one storage, or their copies of the model would drift by rounding."""
    site = plan.site
    free = {_HOST: usable_memory() / site.ranks_here + site.restored_bytes}
    if site.hardware.type == "cuda":
        cached = torch.cuda.memory_reserved(site.hardware) - torch.cuda.memory_allocated(site.hardware)
        free[_GPU] = torch.cuda.mem_get_info(site.hardware)[0] + cached
    everyones = site.ranks.exchange(free)
    return {place: min(own[place] for own in everyones) for place in free}


def _needs(plan: "ExecutionPlan", settings: FitSettings, stages: Stages, spill: str, gpu: str) -> _Needs:
    """Estimate what a fit takes with this `spill`. `gpu` is the place where the network is."""
    site, devices, most_samples = plan.site, plan.size.devices, int(plan.sizes.max())
    cohort = settings.cohort or devices
    held, ever_trained = math.ceil(cohort / site.ranks.count), min(devices, cohort * (site.rounds or devices))
    at_once = plan.processes * min(settings.batched or 1, held)
    steps, batch_size = settings.local.steps_for(most_samples), settings.local.largest_batch(most_samples)
    model = sum(value.nbytes for value in settings.network.parameters())
    vector = sum(value.nbytes for value in settings.network.parameters() if value.requires_grad)
    per_device = _VECTORS_PER_DEVICE + getattr(stages.owners["aggregation"], "model_copies", 0)
    receivers = stages.topology.count_receivers() if stages.topology else 0
    states = device_states(stage for stage in stages if not isinstance(stage, TrainingMemory))
    # Not divided among the ranks: each holds all of it on the host while a checkpoint is written.
    stages_state = (len(states) * ever_trained + _VECTORS_PER_RECEIVER * receivers) * vector

    record = gpu if spill == "never" else _HOST
    matrices = _DISK if spill == "file" else record
    needs: _Needs = {gpu: {}, _HOST: {}, matrices: {}}
    needs[matrices][f"the models of {held} devices"] = held * per_device * vector
    needs[gpu]["training"] = at_once * (model + _VECTORS_PER_PROCESS * vector + 2 * plan.sample_bytes * batch_size)
    needs[record]["device state"] = stages_state
    needs[_HOST]["device state"] = stages_state + _vectors_kept(settings) * ever_trained * vector
    step_bytes = batch_size * _BYTES_PER_POSITION + _BYTES_PER_STEP
    needs[_HOST][f"the batches of {steps:,} local steps"] = at_once * steps * step_bytes
    return needs


def _vectors_kept(settings: FitSettings) -> float:
    """What local training keeps on the host for each device, in models. An optimiser counts as two, as Adam is."""
    kept = 2.0 if settings.local.keep_optimizer_state else 0.0
    if settings.personal:
        sharing = Sharing(FlatView(settings.network, settings.loss), settings.personal)
        sent, trained = (sum(map(torch.numel, own.values())) for own in (sharing.parameters, sharing.flat.parameters))
        kept += 1 - sent / trained
    return kept


def _data_bytes(plan: "ExecutionPlan") -> int:
    return sum(tensor.nbytes for dataset in datasets_to_upload(plan.task) for tensor in dataset.tensors)


def _describe(place: str, needs: dict[str, float], free: float) -> str:
    total, where = sum(needs.values()), f"{place} in {spill_folder()}" if place == _DISK else place
    parts = ", ".join(f"{size / 2**30:,.1f} GB for {what}" for what, size in needs.items() if size > total / 1000)
    return f"about {total / 2**30:,.1f} GB of {where} ({parts}), but {free / 2**30:,.1f} GB is free"
