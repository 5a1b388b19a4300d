"""The mathematics of the wireless links, in NumPy and free of Lightning.

Its files import `scipy` as a whole, which loads each slow part only when a run first uses it.
"""

from wfl_lightning.wireless.beamforming import max_min_beam
from wfl_lightning.wireless.channels.fading import Fading, Rayleigh, Rician, SionnaTDL
from wfl_lightning.wireless.channels.path_loss import PathLoss
from wfl_lightning.wireless.channels.surface import Surface
from wfl_lightning.wireless.channels.trace import Trace
from wfl_lightning.wireless.power_control import PowerProblem, solve_closed_form
from wfl_lightning.wireless.semidefinite import solve_sdr
from wfl_lightning.wireless.surface_phases import max_min_surface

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
