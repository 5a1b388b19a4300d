"""The wireless channel: fading on both links, and the noisy analog broadcast."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from lightning import LightningModule, Trainer

from wfl_lightning.learning.flat import energy
from wfl_lightning.rounds.phases import RoundCallback
from wfl_lightning.rounds.record import Plan, Round
from wfl_lightning.support.errors import InputError, check_choice, check_number
from wfl_lightning.support.files import user_path
from wfl_lightning.support.streams import gaussian_like, seeded_globals, stream
from wfl_lightning.wireless.arrays import Complexes, Floats
from wfl_lightning.wireless.channels.fading import Fading, Rayleigh, complex_normal
from wfl_lightning.wireless.channels.links import Link
from wfl_lightning.wireless.channels.path_loss import PathLoss
from wfl_lightning.wireless.channels.trace import Trace
from wfl_lightning.wireless.channels.trace_files import write_trace
from wfl_lightning.wireless.units import noise_variance, watts


class _Function(Fading):
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, round_number: int, devices: int, rng: np.random.Generator) -> Any:
        return self.function(round_number, devices, rng)


class WirelessChannel(RoundCallback):
    """Both links of the wireless channel.

    Args:
        downlink_noise_std: σ_d, or the noise power as text such as '-90 dBm'.
        uplink_noise_std: σ_u, or the noise power as text such as '-90 dBm'.
        downlink_power: The server's power per parameter, P_dl/d: a number, or text such as '30 dBm'.
        fading: Rayleigh (the default), Rician, Trace, SionnaTDL, or a function (round_number, devices, rng).
        path_loss: A PathLoss, to scale each device's fading by its distance and shadowing.
        reciprocal: Use the downlink's coefficients on the uplink too.
        downlink_csi_error: The variance of the downlink estimate's error, relative to the mean gain.
        uplink_csi_error: The same for the uplink.
        noise: Put the full complex noise variance on each real parameter, or only the real half.
        export: A .csv or .npz file to write the run's true channel to, relative to the run's folder.
    """

    stage = "channel"

    def __init__(
        self,
        downlink_noise_std: float | str = 0.1,
        uplink_noise_std: float | str = 0.1,
        *,
        downlink_power: float | str = 10.0,
        fading: Fading | Callable[[int, int, np.random.Generator], Any] | None = None,
        path_loss: PathLoss | None = None,
        reciprocal: bool = False,
        downlink_csi_error: float = 0.0,
        uplink_csi_error: float = 0.0,
        noise: Literal["full", "real"] = "full",
        export: str | Path | None = None,
    ) -> None:
        kept = 1.0 if check_choice("channel.noise", noise, ("full", "real")) == "full" else 0.5
        self.noise_variances = (
            kept * noise_variance("channel.downlink_noise_std", downlink_noise_std),
            kept * noise_variance("channel.uplink_noise_std", uplink_noise_std),
        )
        self.downlink_power = watts("channel.downlink_power", downlink_power, above=True)
        if isinstance(fading, type):
            raise InputError(f"channel.fading is the class {fading.__name__}; pass an instance of it.")
        self.fading = fading if isinstance(fading, Fading) else Rayleigh() if fading is None else _Function(fading)
        self.path_loss = path_loss
        self.reciprocal = reciprocal
        self.csi_errors = (
            check_number("channel.downlink_csi_error", downlink_csi_error),
            check_number("channel.uplink_csi_error", uplink_csi_error),
        )
        self.export = None if export is None else user_path(export)
        if self.export is not None and self.export.suffix.lower() not in (".csv", ".npz"):
            raise InputError(f"channel.export is '{export}', but must end in .csv or .npz.")
        self._history: list[Complexes] = []

    def check_plan(self, plan: Plan) -> None:
        self.fading.check_run(plan.rounds or 1, plan.devices)
        self._path_gains(plan.devices, seed=0)

    def on_round_start(self, record: Round) -> None:
        # Drawn for the whole federation, so that a device's channel does not depend on the cohort.
        devices = len(record.sizes)
        path_gains = self._path_gains(devices, record.seed)
        coefficients = self._draw_fading(record, devices) * np.sqrt(path_gains)
        mean_gains = self.fading.mean_gain(devices) * path_gains
        if self.reciprocal:
            coefficients, mean_gains = coefficients[[0, 0]], mean_gains[[0, 0]]
        error_std = np.sqrt(np.array(self.csi_errors)[:, None] * mean_gains)
        estimates = coefficients + error_std * complex_normal(record.stream("csi error"), devices)
        record.downlink, record.uplink = (
            Link(
                coefficients[link, record.devices],
                estimates[link, record.devices],
                self.noise_variances[link],
            )
            for link in (0, 1)
        )
        if self.export is not None:
            self._history[record.number - 1 :] = [coefficients]

    def _path_gains(self, devices: int, seed: int) -> Floats:
        return np.ones(devices) if self.path_loss is None else self.path_loss.gains(devices, stream(seed, "path loss"))

    def _draw_fading(self, record: Round, devices: int) -> Complexes:
        def draw(purpose: str) -> Complexes:
            with seeded_globals(record.stream(f"{purpose}, global")):
                values = self.fading(record.number, devices, record.stream(purpose))
            tensor_free = values.numpy(force=True) if isinstance(values, torch.Tensor) else values
            coefficients = np.array(tensor_free, dtype=np.complex128)
            if coefficients.shape not in ((devices,), (2, devices)) or not np.isfinite(coefficients).all():
                raise InputError(
                    f"In round {record.number} the fading source returned shape {coefficients.shape}; "
                    f"it must return finite values of shape ({devices},) or (2, {devices})."
                )
            return coefficients

        first = draw("fading")
        return first if first.ndim == 2 else np.stack([first, first if self.reciprocal else draw("uplink fading")])

    def on_broadcast(self, record: Round) -> None:
        model, link = record.global_model, record.downlink
        variance = link.broadcast_variance(energy(model) / len(model), self.downlink_power)
        record.downlink_variance = variance
        scales = link.alignment.real
        measured = []
        for received, position in zip(record.received, record.held, strict=True):
            noiseless = model * scales[position]
            noise = gaussian_like(model, record.stream("downlink noise", record.devices[position]))
            received.copy_(noiseless + math.sqrt(variance[position]) * noise)
            measured.append(energy(received - noiseless) / len(model))
        measured_variance = record.gather(measured)
        heard = np.isfinite(measured_variance)
        for name, values in (("predicted", variance), ("measured", measured_variance)):
            record.metrics[f"noise/downlink_{name}"] = values[heard].mean() if heard.any() else math.nan

    def on_round_end(self, record: Round) -> None:
        if any(self.csi_errors):
            record.metrics["csi/downlink_misalignment"] = record.downlink.misalignment(record.weights)
            record.metrics["csi/uplink_misalignment"] = record.uplink.misalignment(record.weights)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self.export is None:
            return
        path = (Path(trainer.default_root_dir) / self.export).resolve()
        folder = next(parent for parent in path.parents if parent.exists())
        if path.is_dir() or not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"channel.export: cannot write to {path}.")
        if isinstance(self.fading, Trace) and path == self.fading.path.resolve():
            raise InputError(f"channel.export would overwrite {path}, the trace being replayed.")

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.export is not None and self._history and trainer.is_global_zero:
            write_trace(Path(trainer.default_root_dir) / self.export, np.stack(self._history))

    def state_dict(self) -> dict[str, Any]:
        return {"fading": self.fading.state_dict(), "history": torch.from_numpy(np.array(self._history))}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.fading.load_state_dict(state_dict["fading"])
        self._history = list(state_dict["history"].numpy(force=True))
