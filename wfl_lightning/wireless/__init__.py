"""The mathematics of the wireless links, in NumPy and free of Lightning."""

from wfl_lightning.wireless.beams.max_min import max_min_beam
from wfl_lightning.wireless.beams.surface import max_min_surface
from wfl_lightning.wireless.channels.fading import Fading, Rayleigh, Rician
from wfl_lightning.wireless.channels.path_loss import PathLoss
from wfl_lightning.wireless.channels.sionna import SionnaTDL
from wfl_lightning.wireless.channels.surface import Surface
from wfl_lightning.wireless.channels.trace import Trace
from wfl_lightning.wireless.power.closed_form import solve_closed_form
from wfl_lightning.wireless.power.problem import PowerProblem
from wfl_lightning.wireless.power.sdr import solve_sdr

__all__ = [
    "Fading",
    "PathLoss",
    "PowerProblem",
    "Rayleigh",
    "Rician",
    "SionnaTDL",
    "Surface",
    "Trace",
    "max_min_beam",
    "max_min_surface",
    "solve_closed_form",
    "solve_sdr",
]
