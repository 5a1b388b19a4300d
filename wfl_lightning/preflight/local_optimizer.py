"""Trying the devices' optimiser and its schedule before the first round."""

from dataclasses import replace
from fnmatch import fnmatchcase

import torch

from wfl_lightning.engines.base import Engine
from wfl_lightning.engines.optimizer import is_torchs_own, needs_closure
from wfl_lightning.learning.borrowed_model import BorrowedModel
from wfl_lightning.learning.local import LocalSGD, build_local_optimizer
from wfl_lightning.learning.schedule import Options, Schedule, largest_rate
from wfl_lightning.learning.task import Task, TrainingJob
from wfl_lightning.preflight.settings import FitSettings
from wfl_lightning.state.vectors import FlatView, parameters_in
from wfl_lightning.support.errors import InputError, first_line, nearest

_MOST_ROUNDS_TRIED = 100_000


def check_local_optimizer(task: Task, settings: FitSettings, rounds: int | None, has_privacy: bool) -> Task:
    """Refuse an optimiser or a schedule that cannot serve the fit. Return the task in a layout that they can take."""
    local = task.local
    if not local.needs_torch_optimizer and local.scheduler is None:
        return task
    model = BorrowedModel(task)
    first_rate = settings.first_rate(max(map(len, task.devices)))
    schedule = Schedule(local, model.flat.parameters, first_rate)
    _check_optimizer(model, schedule.optimizer, settings)
    if schedule.watches_the_loss and has_privacy:
        raise InputError(
            "model.local.scheduler is a ReduceLROnPlateau, which decides by the devices' loss, and privacy does not "
            "cover that. Use a scheduler that goes by the round."
        )
    options = schedule.options_in(1)
    schedule.options_in(min(rounds or 1, _MOST_ROUNDS_TRIED))
    if task.channels_last and _failure_of_a_step(task, options) is not None:  # as when it calls `view` on a gradient
        task = replace(task, channels_last=False)
    if not task.channels_last and (error := _failure_of_a_step(task, options)) is not None:
        raise InputError(
            f"model.local.optimizer cannot step the network {type(task.network).__name__}: {first_line(error)}"
        ) from error
    return task


def _check_optimizer(model: BorrowedModel, optimizer: torch.optim.Optimizer, settings: FitSettings) -> None:
    local, name = settings.local, type(optimizer).__name__
    if build_local_optimizer(local, model.flat.parameters, 1.0) is optimizer:
        raise InputError("model.local.optimizer must build a new optimiser at each call, since each device needs one.")
    known = parameters_in(model.flat.layers)
    _check_groups(local, optimizer, list(known))
    own = set(known.values())
    if any(value not in own for group in optimizer.param_groups for value in group["params"]):
        raise InputError("model.local.optimizer holds tensors that are not parameters of model.network or model.loss.")
    if needs_closure(optimizer):
        for other, is_set in (("model.batched", settings.batched), ("model.local.proximal", local.proximal)):
            if is_set:
                raise InputError(
                    f"model.local.optimizer is {name}, which evaluates each device's loss itself, and so cannot go "
                    f"with {other}. Leave one of them out."
                )


def _check_groups(local: LocalSGD, optimizer: torch.optim.Optimizer, names: list[str]) -> None:
    """Refuse a pattern that matches none of `names`, and an option that the optimiser would ignore."""
    for group in local.groups or ():
        for pattern in group["params"]:
            if not any(fnmatchcase(name, pattern) for name in names):
                raise InputError(f"model.local.groups: '{pattern}' matches no parameter.{nearest(pattern, names)}")
        if unknown := sorted(group.keys() - {"params", "name", *optimizer.defaults}):
            raise InputError(
                f"model.local.groups: {type(optimizer).__name__} has no option '{unknown[0]}'."
                f"{nearest(unknown[0], optimizer.defaults)}"
            )


def _failure_of_a_step(task: Task, options: Options) -> Exception | None:
    model = BorrowedModel(task)
    job = TrainingJob(0, 0, 1, largest_rate(options), model.flat.read(), options=options)
    try:
        with model.borrowed():
            Engine(model).train([job])
    except Exception as error:
        return error
    return None


def has_own_optimizer(task: Task) -> bool:
    """Whether the devices' optimiser is of a class that is not torch's."""
    if task.local.optimizer is None:
        return False
    return not is_torchs_own(build_local_optimizer(task.local, FlatView(task.network, task.loss).parameters, 1.0))


def beyond_theorem_1(task: Task, settings: FitSettings) -> list[str]:
    """What the optimisers do that the paper's bound, which is for plain SGD and a plain mean, does not describe."""
    local = task.local
    kind: type = torch.optim.SGD
    groups: list[dict] = [{"lr": 1.0, "momentum": local.momentum}]
    if local.needs_torch_optimizer or local.scheduler is not None:
        first_rate = settings.first_rate(max(map(len, task.devices)))
        optimizer = Schedule(local, FlatView(task.network, task.loss).parameters, first_rate).optimizer
        groups, kind = optimizer.param_groups, type(optimizer)
    is_used = {
        f"the local optimiser {kind.__name__}": kind is not torch.optim.SGD,
        "local momentum": any(group.get("momentum") for group in groups),
        "rates that differ between parameter groups": len({float(group["lr"]) for group in groups}) > 1,
        "gradient clipping": local.max_grad_norm is not None,
        "FedProx's proximal term": local.proximal,
        "a server optimiser": settings.server_optimizer is not None,
        "layers that stay on the devices": task.personal,
    }
    return [what for what, used in is_used.items() if used]
