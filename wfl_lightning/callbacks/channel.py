"""The wireless channel: fading on both links, and the noisy analog broadcast."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from lightning import LightningModule, Trainer

from wfl_lightning.callbacks.beams import LeastGapBeams
from wfl_lightning.callbacks.broadcast import BROADCASTS
from wfl_lightning.callbacks.fading_source import DOWNLINK, UPLINK, FadingSource
from wfl_lightning.callbacks.receiver_noise import read_noise
from wfl_lightning.callbacks.sizes import check_fits_in_memory, check_size
from wfl_lightning.callbacks.snr import has_snr, link_budget, log_snr, path_gains, power_control_in
from wfl_lightning.rounds.callback import RoundCallback, keeps_to_streams
from wfl_lightning.rounds.fedavg import perfect_links
from wfl_lightning.rounds.outputs import Links
from wfl_lightning.rounds.record import Plan, Round
from wfl_lightning.rounds.requirements import Need
from wfl_lightning.rounds.stages import Stages
from wfl_lightning.state.vectors import squared_norm
from wfl_lightning.support.errors import InputError, check_choice, warn
from wfl_lightning.support.files import user_path
from wfl_lightning.support.lightning_private import callbacks_of
from wfl_lightning.support.quantities import RATIO, read_quantity
from wfl_lightning.support.rules import Correction
from wfl_lightning.wireless.arrays import Complexes, Floats
from wfl_lightning.wireless.channels.fading import Fading, Rayleigh, complex_normal_array
from wfl_lightning.wireless.channels.links import Link
from wfl_lightning.wireless.channels.path_loss import PathLoss
from wfl_lightning.wireless.channels.trace import Trace
from wfl_lightning.wireless.channels.trace_files import write_trace
from wfl_lightning.wireless.units import watts

# Beams take eigenvectors of an N × N matrix in every round.
_MAX_ANTENNAS = 4096
# The fading, errors and estimates on both links, and their temporary copies.
BYTES_PER_COEFFICIENT = 256


def _first_column(link: Link) -> Link:
    return Link(link.coefficients[:, 0], link.estimates[:, 0], link.noise_variance)


class _Function(Fading):
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, round_number: int, devices: int, rng: np.random.Generator) -> Any:
        return self.function(round_number, devices, rng)


class WirelessChannel(RoundCallback):
    """Draws both links of the wireless channel, and broadcasts the model over the downlink.

    Device k starts from Re(h_k/ĥ_k) w plus noise of variance σ_d² ‖w‖²/(P_dl |ĥ_k|²) per parameter. The coefficients h
    and their estimates ĥ have shape (K,), or (K, N) for N antennas.

    A link's noise is set by its level or by its SNR, which is mean_k(P_k Ω_k)/σ². P_k is the power in a channel use,
    Ω_k the mean gain at one antenna with its path loss, and σ² the noise variance on each real dimension.

    Args:
        downlink_noise_std: σ_d, a noise power such as '-90 dBm', or a density such as '-174 dBm/Hz'. With no SNR, 0.1.
        uplink_noise_std: The same for σ_u.
        snr_db: Sets the noise of both links from the power budget and the mean gain, averaged over the devices.
        downlink_snr_db: The same for the downlink alone. It goes before `snr_db`.
        uplink_snr_db: The same for the uplink alone.
        downlink_power: The server's power per parameter, P_dl/d: a number, or text such as '30 dBm'.
        fading: Rayleigh (the default), Rician, Trace, SionnaTDL, or a function (round_number, devices, rng).
        path_loss: A PathLoss, to scale each device's fading by its distance and shadowing.
        reciprocal: Use the downlink's coefficients on the uplink too.
        downlink_csi_error: The variance of the error in the downlink's pilots, relative to the mean gain.
        uplink_csi_error: The same for the uplink.
        noise: Each real dimension meets the full noise variance, as in the paper; or half, as the real part does.
        export: A .csv, .npz, .npy or .mat file to write the run's true channel to, relative to the run's folder.
        broadcast: Send the model, as in the paper; its offset from the initial model; or that, tracked by each device.
        antennas: N, the server's antennas. Devices have one.

    Example:
        >>> from wfl_lightning import Round
        >>> record = Round(1, torch.ones(8), sizes=[10, 10, 10], learning_rate=0.01, local_steps=5)
        >>> WirelessChannel(antennas=2).draw(record).uplink.coefficients.shape
        (3, 2)
        >>> WirelessChannel(downlink_power="2 W", downlink_snr_db=10).draw(record).downlink.noise_variance
        0.2
    """

    stage = "channel"
    fixed_settings: ClassVar[tuple[str, ...]] = ("antennas", "broadcast", "export")
    data_blind = True

    def __init__(
        self,
        downlink_noise_std: float | str | None = None,
        uplink_noise_std: float | str | None = None,
        *,
        snr_db: float | str | None = None,
        downlink_snr_db: float | str | None = None,
        uplink_snr_db: float | str | None = None,
        downlink_power: float | str = 10.0,
        fading: Fading | Callable[[int, int, np.random.Generator], Any] | None = None,
        path_loss: PathLoss | None = None,
        reciprocal: bool = False,
        downlink_csi_error: float | str = 0.0,
        uplink_csi_error: float | str = 0.0,
        noise: Literal["full", "real"] = "full",
        export: str | Path | None = None,
        broadcast: Literal["model", "offset", "tracked"] = "model",
        antennas: int = 1,
    ) -> None:
        noise_shares = {"full": 1.0, "real": 0.5}
        self._noise_share = noise_shares[check_choice("channel.noise", noise, noise_shares)]
        levels, snrs = (downlink_noise_std, uplink_noise_std), (downlink_snr_db, uplink_snr_db)
        self._noise = read_noise(levels, snrs, snr_db, self._noise_share)
        # None where the variance follows from an SNR or a density, and so from other stages.
        self.noise_variances = tuple(noise.variance for noise in self._noise)
        self.downlink_power = watts("channel.downlink_power", downlink_power, above=True)
        if isinstance(fading, type):
            raise InputError(f"channel.fading is the class {fading.__name__}; pass an instance of it.")
        if fading is None:
            fading = Rayleigh()
        self.fading = fading if isinstance(fading, Fading) else _Function(fading)
        self.path_loss = path_loss
        self.reciprocal = reciprocal
        self.csi_errors = (
            read_quantity("channel.downlink_csi_error", downlink_csi_error, RATIO),
            read_quantity("channel.uplink_csi_error", uplink_csi_error, RATIO),
        )
        self.export = None if export is None else user_path(export)
        if self.export is not None and self.export.suffix.lower() not in (".csv", ".npz", ".npy", ".mat"):
            raise InputError(f"channel.export is '{export}', but must end in .csv, .npz, .npy or .mat.")
        self._history: list[Complexes] = []
        self._latest: tuple[int, Floats] | None = None  # the last round's seed, and its mean SNRs of shape (2, K)
        self.broadcast = check_choice("channel.broadcast", broadcast, BROADCASTS)
        self._broadcaster = BROADCASTS[self.broadcast]()
        self.antennas = check_size("channel.antennas", antennas, _MAX_ANTENNAS)
        self.fading.check_antennas(self.antennas)
        self._known_source = FadingSource(self.fading, self.antennas, reciprocal)
        offers = [Need.RADIO]
        if self.antennas == 1:
            offers.append(Need.ONE_ANTENNA)
        if not self.csi_errors[UPLINK]:
            offers.append(Need.PERFECT_CSI)
        self.offers = offers

    def default_stages(self) -> list[RoundCallback]:
        return [LeastGapBeams()] if self.antennas > 1 else []

    def _uses_only_our_models(self) -> bool:
        has_our_path_loss = self.path_loss is None or type(self.path_loss) is PathLoss
        return self._source.is_gaussian and has_our_path_loss

    def check_plan(self, plan: Plan) -> None:
        self._check_memory(plan.devices)
        self.fading.check_run(plan.rounds or 1, plan.devices)
        if isinstance(self.fading, Trace) and Correction.PHASES_REQUIRED.holds_under(plan.rules):
            self.fading.check_phases(self.antennas, self.reciprocal)
        self._path_gains(plan.devices, seed=0)

    def on_round_start(self, record: Round) -> None:
        links = self.draw(record)  # also when it goes unused, so that an exported trace is whole
        record.write(perfect_links(record) if record.asks_for(Need.PERFECT_LINKS) else links)

    def draw(self, record: Round) -> Links:
        """Return both links for the round's devices. Coefficients are the fading times the root of the path gain."""
        # Drawn for the whole federation, so that a device's channel does not depend on the cohort.
        devices = len(record.sizes)
        self._check_memory(devices)
        fading = self._source.draw(record)
        errors = complex_normal_array(record.stream("csi error"), devices, self.antennas)
        downlink, uplink = (self._link(record, link, fading[link], errors[link]) for link in (DOWNLINK, UPLINK))
        coefficients = fading * np.sqrt(self._path_gains(devices, record.seed))[:, None]
        if self.antennas == 1:
            coefficients, downlink, uplink = coefficients[..., 0], _first_column(downlink), _first_column(uplink)
        if self.export is not None:
            del self._history[record.number - 1 :]  # a round that is drawn again replaces itself
            self._history.append(coefficients)
        return Links(downlink, uplink, self._noise_share)

    @property
    def _source(self) -> FadingSource:
        known = self._known_source
        if known.fading is not self.fading or (known.antennas, known.reciprocal) != (self.antennas, self.reciprocal):
            self._known_source = FadingSource(self.fading, self.antennas, self.reciprocal)  # a callback changed them
        return self._known_source

    def _noise_variance(self, record: Round, link: int) -> float:
        """σ², on each real dimension."""
        if (variance := self.noise_variances[link]) is not None:
            return variance
        noise = self._noise[link]
        if noise.snr_db is None:
            return noise.over_the_band(record.stages)
        noise.check_stages(record.stages)
        return noise.for_received_powers(self._mean_received_powers(record, link))

    def _mean_received_powers(self, record: Round, link: int) -> Floats:
        """P_k Ω_k for the whole federation, so that the noise does not depend on the cohort. Shape (K,)."""
        if self._noise[link].snr_db is None:
            gains = self._source.gains_without_survey(record)
        else:
            gains = self._source.gains_for_snr(record)
        return self._powers(record, link) * gains[link] * self._path_gains(len(record.sizes), record.seed)

    def _powers(self, record: Round, link: int) -> Floats:
        """The sender's power in a channel use, for every device of the federation. NaN if the scheme has no budgets."""
        devices = len(record.sizes)
        if link == DOWNLINK:
            return np.full(devices, self.downlink_power)
        power = power_control_in(record.stages)
        return np.full(devices, np.nan) if power is None else power.budgets_per_use(devices)

    def _link(self, record: Round, link: int, fading: Complexes, errors: Complexes) -> Link:
        """The round's devices on one link, from the federation's fading and CN(0, 1) errors, each of shape (K, n)."""
        by_path = self._path_gains(len(record.sizes), record.seed)[record.devices, None]
        fading, errors = fading[record.devices], errors[record.devices]
        true, noise_variance = fading * np.sqrt(by_path), self._noise_variance(record, link)
        if not self.csi_errors[link]:
            return Link(true, true.copy(), noise_variance)
        mean_gains = self._source.mean_gains(record)[link, record.devices]
        if not Correction.UNBIASED_CSI.holds_under(record.rules):
            known = true + np.sqrt(self.csi_errors[link] * (mean_gains[:, None] * by_path)) * errors
        else:
            variance = self.csi_errors[link] * mean_gains
            pilots = fading + np.sqrt(variance)[:, None] * errors
            known = self._source.estimates(record, link, fading, pilots, variance) * np.sqrt(by_path)
        return Link(true, known, noise_variance)

    def _path_gains(self, devices: int, seed: int) -> Floats:
        return path_gains(self.path_loss, devices, seed)

    def _check_memory(self, devices: int) -> None:
        check_fits_in_memory(
            devices * self.antennas * BYTES_PER_COEFFICIENT,
            f"The channel between {devices:,} devices and {self.antennas:,} antennas",
            "Lower channel.antennas or data.devices.",
        )

    def variance_at_unit_gain(self, record: Round) -> float:
        """σ_d²/p_s², the noise in this round's broadcast before any fading, which a transmit beam is chosen by."""
        payload = self._broadcaster.payload(record)
        return record.downlink.noise_variance * squared_norm(payload) / len(payload) / self.downlink_power

    def on_broadcast(self, record: Round) -> None:
        if self.reciprocal and any(self.csi_errors) and not (record.sends_updates or record.downlink.is_perfect):
            warn(
                "With channel.reciprocal, a model meets the same channel twice, so CSI errors scale it a little in "
                "every round, by up to about their variance. Send updates (--config send_updates) to avoid that."
            )
        self._broadcaster.send(record, self.downlink_power)

    def _log_snr(self, record: Round) -> None:
        links = record.links
        log_snr(record, "downlink", self.downlink_power * links.downlink.true_gains, links.downlink.noise_variance)
        through_beam = self.downlink_power * record.downlink.true_gains
        log_snr(record, "downlink_received", through_beam, record.downlink.noise_variance)
        if power_control_in(record.stages) is not None:
            uplink = links.uplink if links.subcarriers is None else links.subcarriers.link
            budgets = self._powers(record, UPLINK)[record.devices]
            log_snr(record, "uplink", budgets * uplink.true_gains, uplink.noise_variance)

    def _mean_snr(self, record: Round, link: int) -> Floats:
        """P_k Ω_k/σ² for every device of the federation, or NaN."""
        noise_variance = (record.links.downlink, record.links.uplink)[link].noise_variance
        if not has_snr(record, noise_variance):
            return np.full(len(record.sizes), np.nan)
        return self._mean_received_powers(record, link) / noise_variance

    def describe_devices(self) -> dict[str, Floats]:
        """Return the columns of link_budget.csv as of the last round, each of shape (K,). NaN stands for an empty cell.

        Example:
            >>> from wfl_lightning import Round, callbacks as cb
            >>> channel = WirelessChannel(snr_db=10, path_loss=PathLoss([[30, 40], [0, 50]]))
            >>> stages = [channel, cb.FullPower(budget=[1, 9]), cb.AirCompAggregation()]
            >>> record = Round(1, torch.ones(4), sizes=[10, 30], learning_rate=0.001, local_steps=5)
            >>> aggregate = cb.communicate(record, stages, lambda r: r.received + 1)
            >>> cb.finish_round(record, stages)
            >>> table = channel.describe_devices()
            >>> table["distance_m"].tolist(), table["uplink_snr_db"].round(1).tolist()
            ([50.0, 50.0], [3.0, 12.6])
        """
        if self._latest is None:
            return {}
        seed, snrs = self._latest
        return link_budget(self.path_loss, seed, snrs)

    def on_round_end(self, record: Round) -> None:
        self._log_snr(record)
        self._latest = record.seed, np.stack([self._mean_snr(record, link) for link in (DOWNLINK, UPLINK)])
        if any(self.csi_errors):
            record.metrics["csi/downlink_misalignment"] = record.downlink.misalignment(record.weights)
            record.metrics["csi/uplink_misalignment"] = record.uplink.misalignment(record.weights)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            for noise in self._noise:
                noise.check_stages(Stages(callbacks_of(trainer)))
        if self.export is not None:
            self._check_export((Path(trainer.default_root_dir) / self.export).resolve())

    def _check_export(self, path: Path) -> None:
        folder = next(parent for parent in path.parents if parent.exists())
        if path.is_dir() or not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"channel.export: cannot write to {path}.")
        if isinstance(self.fading, Trace) and path == self.fading.path.resolve():
            raise InputError(f"channel.export would overwrite {path}, the trace being replayed.")

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.export is not None and self._history and trainer.is_global_zero:
            write_trace(Path(trainer.default_root_dir) / self.export, np.stack(self._history))

    def state_dict(self) -> dict[str, Any]:
        history = torch.from_numpy(np.array(self._history))
        own = {"fading": self.fading.state_dict(), "history": history}
        return own | self._source.state_dict() | self._broadcaster.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        source = self._source  # before the fading is restored, since a new source keeps a copy of it as it begins
        self.fading.load_state_dict(state_dict["fading"])
        source.load_state_dict(state_dict)
        if self._broadcaster.state_dict().keys() - state_dict.keys():
            raise InputError(f"The checkpoint was not written with channel.broadcast {self.broadcast}.")
        self._broadcaster.load_state_dict(state_dict)
        self._history = list(state_dict["history"].numpy(force=True))


keeps_to_streams(WirelessChannel, when=WirelessChannel._uses_only_our_models)
