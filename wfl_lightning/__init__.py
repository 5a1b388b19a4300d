"""Federated learning over wireless channels, on PyTorch Lightning."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wfl_lightning.data import Reading, Reserve
    from wfl_lightning.data.datamodule import FederatedData
    from wfl_lightning.experiments.report import load_runs, report_figures
    from wfl_lightning.learning.contract import Contract
    from wfl_lightning.learning.local import LocalSGD
    from wfl_lightning.module import FederatedModule
    from wfl_lightning.rounds.record import Round
    from wfl_lightning.simulation.radio import radio_trials
    from wfl_lightning.support.errors import DivergedError, InputError, WflWarning
    from wfl_lightning.wireless.bound import Theory

__all__ = [
    "Contract",
    "DivergedError",
    "FederatedData",
    "FederatedModule",
    "InputError",
    "LocalSGD",
    "Reading",
    "Reserve",
    "Round",
    "Theory",
    "WflWarning",
    "load_runs",
    "radio_trials",
    "report_figures",
]

# Loaded on first use, so that commands which do not train start without torch.
_HOMES = {
    "Contract": "learning.contract",
    "DivergedError": "support.errors",
    "FederatedData": "data.datamodule",
    "FederatedModule": "module",
    "InputError": "support.errors",
    "LocalSGD": "learning.local",
    "Reading": "data",
    "Reserve": "data",
    "Round": "rounds.record",
    "Theory": "wireless.bound",
    "WflWarning": "support.errors",
    "load_runs": "experiments.report",
    "radio_trials": "simulation.radio",
    "report_figures": "experiments.report",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    """List the public names, which a notebook's completion and the API reference would otherwise miss."""
    return sorted({*globals(), *__all__})
