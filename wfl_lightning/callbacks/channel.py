"""The channel stage, which draws both links and sends the broadcast over one of them."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from lightning import LightningModule, Trainer

from wfl_lightning.callbacks.beam_rules import LeastGapBeams
from wfl_lightning.callbacks.beams import SURFACE, Beams
from wfl_lightning.callbacks.broadcast import BROADCASTS, ModelBroadcast
from wfl_lightning.callbacks.export import ChannelHistory, check_export
from wfl_lightning.callbacks.fading_source import (
    DOWNLINK,
    UPLINK,
    FadingSource,
    SurfaceSource,
    check_fits_in_memory,
    draw_path_gains,
    layout_of,
)
from wfl_lightning.callbacks.receiver_noise import (
    PAPER_NOISE_STD,
    ReceiverNoise,
    has_snr,
    log_snr,
    power_control_in,
    read_noise,
)
from wfl_lightning.rounds.callback import RoundCallback, may_draw_globally
from wfl_lightning.rounds.declared import Setting, is_ours
from wfl_lightning.rounds.outputs import Links
from wfl_lightning.rounds.record import Plan, Round, StagesInPlay
from wfl_lightning.rounds.stage_table import Need
from wfl_lightning.rounds.stages import Stages, perfect_links
from wfl_lightning.state.vectors import squared_norm
from wfl_lightning.support.errors import InputError, warn
from wfl_lightning.support.lightning_private import callbacks_of
from wfl_lightning.support.rules import Correction
from wfl_lightning.wireless.arrays import Complexes, Floats
from wfl_lightning.wireless.channels.fading import Fading, Rayleigh, as_fading, complex_normal_array
from wfl_lightning.wireless.channels.links import Link
from wfl_lightning.wireless.channels.path_loss import PathLoss
from wfl_lightning.wireless.channels.surface import Surface
from wfl_lightning.wireless.channels.trace import Trace

# The fading, errors and estimates on both links, and their temporary copies.
BYTES_PER_COEFFICIENT = 256


class WirelessChannel(RoundCallback):
    """Draws both links of the wireless channel, and broadcasts the model over the downlink.

    Device k starts from Re(h_k/ĥ_k) w plus noise of variance σ_d² ‖w‖²/(P_dl |ĥ_k|²) per parameter. The coefficients h
    and their estimates ĥ have shape (K,), or (K, N) for N antennas.

    A link's noise is set by its level or by its SNR, which is mean_k(P_k Ω_k)/σ². P_k is the power in a channel use,
    Ω_k the mean gain at one antenna with its path loss, and σ² the noise variance on each real dimension.

    A subclass may change the `Links` that `draw` returns. The logged SNRs and the exported trace follow them.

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
            With perfect, the downlink has no fading and no noise, and `snr_db` sets the uplink alone.
        antennas: N, the server's antennas. Devices have one.
        surface: A Surface, whose phases the beams stage chooses for each link. An SNR stays that of the direct link.

    Example:
        >>> import torch
        >>> from wfl_lightning import Round
        >>> record = Round(1, torch.ones(8), sizes=[10, 10, 10], learning_rate=0.01, local_steps=5)
        >>> WirelessChannel(antennas=2).draw(record).uplink.coefficients.shape
        (3, 2)
        >>> WirelessChannel(downlink_power="2 W", downlink_snr_db=10).draw(record).downlink.noise_variance
        0.2
    """

    stage = "channel"
    data_blind = True

    downlink_noise_std = Setting[float | str | None]("channel.downlink_noise_std")
    uplink_noise_std = Setting[float | str | None]("channel.uplink_noise_std")
    snr_db = Setting[float | None]("channel.snr_db")
    downlink_snr_db = Setting[float | None]("channel.downlink_snr_db")
    uplink_snr_db = Setting[float | None]("channel.uplink_snr_db")
    downlink_power = Setting[float]("channel.downlink_power")
    fading = Setting("channel.fading", as_fading)
    path_loss = Setting[PathLoss | None]("channel.path_loss")
    reciprocal = Setting[bool]("channel.reciprocal")
    downlink_csi_error = Setting[float]("channel.downlink_csi_error")
    uplink_csi_error = Setting[float]("channel.uplink_csi_error")
    noise = Setting[str]("channel.noise")
    export = Setting[Path | None]("channel.export")
    broadcast = Setting[str]("channel.broadcast")
    antennas = Setting[int]("channel.antennas")
    surface = Setting[Surface | None]("channel.surface")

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
        broadcast: Literal["model", "offset", "tracked", "perfect"] = "model",
        antennas: int = 1,
        surface: Surface | None = None,
    ) -> None:
        self._source = FadingSource(Rayleigh(), antennas=1, reciprocal=False)
        self._surface_source = SurfaceSource()
        self._broadcaster = ModelBroadcast()
        self._history = ChannelHistory()
        self._known_path_gains: Floats | None = None

        self.downlink_noise_std, self.uplink_noise_std = downlink_noise_std, uplink_noise_std
        self.snr_db, self.downlink_snr_db, self.uplink_snr_db = snr_db, downlink_snr_db, uplink_snr_db
        self.downlink_power, self.noise = downlink_power, noise
        self.fading, self.path_loss, self.reciprocal, self.antennas = fading, path_loss, reciprocal, antennas
        self.downlink_csi_error, self.uplink_csi_error = downlink_csi_error, uplink_csi_error
        self.export, self.broadcast, self.surface = export, broadcast, surface

    def _settle(self) -> None:
        self._devices_checked = 0  # for whom these settings are known to fit in memory
        self._noise_share = 0.5 if self.noise == "real" else 1.0
        self._noise = self._read_noise()
        # None where the variance follows from an SNR or a density, and so from other stages.
        self.noise_variances = tuple(noise.variance for noise in self._noise)
        self.csi_errors = (0.0 if self.broadcast == "perfect" else self.downlink_csi_error, self.uplink_csi_error)
        self.fading.check_antennas(self.antennas)
        old = self._source
        if old.fading is not self.fading or (old.antennas, old.reciprocal) != (self.antennas, self.reciprocal):
            self._source = FadingSource(self.fading, self.antennas, self.reciprocal)
        if type(self._broadcaster) is not BROADCASTS[self.broadcast]:
            self._broadcaster = BROADCASTS[self.broadcast]()
        self._offer(Need.RADIO, True)
        self._offer(Need.ONE_ANTENNA, self.antennas == 1)
        self._offer(Need.PERFECT_CSI, not self.uplink_csi_error)
        if not isinstance(self.surface, Surface | None):
            raise InputError(f"channel.surface is {self.surface!r}, but must be a Surface, as in Surface(elements=32).")
        self.has_surface = self.surface is not None and self.surface.elements > 0
        self._offer(SURFACE, self.surface is not None)

    def _read_noise(self) -> tuple[ReceiverNoise, ReceiverNoise]:
        if None not in (self.snr_db, self.downlink_snr_db, self.uplink_snr_db):
            raise InputError("channel.downlink_snr_db and uplink_snr_db leave no link to channel.snr_db. Leave it out.")
        share = self._noise_share
        if self.broadcast == "perfect":
            if None not in (self.snr_db, self.uplink_snr_db):
                raise InputError("With a perfect downlink, channel.snr_db and uplink_snr_db both set the uplink.")
            downlink = ReceiverNoise("downlink", "channel.broadcast", variance=0.0)
            has_a_level = self.downlink_noise_std not in (None, 0, PAPER_NOISE_STD)
            if has_a_level or self.downlink_snr_db is not None or self.downlink_csi_error:
                warn("channel.broadcast is perfect, so the downlink's noise and CSI error change nothing.")
        else:
            downlink = read_noise("downlink", self.downlink_noise_std, self.downlink_snr_db, self.snr_db, share)
        uplink = read_noise("uplink", self.uplink_noise_std, self.uplink_snr_db, self.snr_db, share)
        if share != 1 and uplink.snr_db is not None and (downlink.snr_db is not None or self.broadcast == "perfect"):
            warn(
                f"channel.noise changes nothing with {uplink.setting}: an SNR states the noise on each real dimension, "
                "whichever way a noise level would be read."
            )
        return downlink, uplink

    def default_stages(self) -> list[RoundCallback]:
        return [LeastGapBeams()] if self.antennas > 1 or self.has_surface else []

    def _holds_users_code(self) -> bool:
        has_our_path_loss = self.path_loss is None or type(self.path_loss) is PathLoss
        has_our_surface = self.surface is None or type(self.surface) is Surface
        return not (self._source.is_gaussian and has_our_path_loss and has_our_surface)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            for noise in self._noise:
                noise.check_stages(Stages(callbacks_of(trainer)))
        if self.export is not None:
            check_export((Path(trainer.default_root_dir) / self.export).resolve(), self.fading)

    def check_stages(self, stages: StagesInPlay) -> None:
        if not self.has_surface:
            return
        if (privacy := stages.owners.get("privacy")) is not None:
            raise InputError(
                f"{type(privacy).__name__} sets its caps before channel.surface has its phases, which change what the "
                "server hears. Leave one of them out."
            )
        if not isinstance(beams := stages.owners.get("beams"), Beams):
            raise InputError(f"channel.surface needs phases, and {type(beams).__name__} is no Beams or SurfaceBeams.")
        beams.check_steers_surfaces()

    def check_plan(self, plan: Plan) -> None:
        self._check_memory(plan.devices)
        self.fading.check_run(plan.rounds or 1, plan.devices)
        if isinstance(self.fading, Trace) and Correction.PHASES_REQUIRED.holds_under(plan.rules):
            self.fading.check_phases(self.antennas, self.reciprocal)
        draw_path_gains(self.path_loss, plan.devices, seed=0)
        if self.surface is not None:
            layout_of(self.surface, self.path_loss, plan.devices, self.antennas, seed=0)

    def _check_memory(self, devices: int) -> None:
        check_fits_in_memory(
            devices * self.antennas * BYTES_PER_COEFFICIENT,
            f"The channel between {devices:,} devices and {self.antennas:,} antennas",
            "Lower channel.antennas or data.devices.",
        )
        if self.surface is not None:
            check_fits_in_memory(
                devices * self.antennas * self.surface.elements * BYTES_PER_COEFFICIENT,
                f"The paths of {devices:,} devices through {self.surface.elements:,} elements",
                "Lower channel.surface.elements, channel.antennas or data.devices.",
            )

    def on_round_start(self, record: Round) -> None:
        self._history.drawn = None
        links = self.draw(record)  # also when it goes unused, so that an exported trace is whole
        self._note_links(record, links)
        record.write(perfect_links(record) if record.asks_for(Need.PERFECT_LINKS) else links)

    def draw(self, record: Round) -> Links:
        """Return both links for the round's devices. Coefficients are the fading times the root of the path gain."""
        # Drawn for the whole federation, so that a device's channel does not depend on the cohort.
        devices = len(record.sizes)
        if devices != self._devices_checked or self.path_loss is not None:  # or all is as in the last round
            self._check_memory(devices)
            self._devices_checked, self._known_path_gains = devices, None
        coefficients = fading = self._source.draw(record)
        if self.path_loss is not None or not self._source.is_gaussian:  # another source may reuse its array
            coefficients = fading * np.sqrt(self._path_gains(record))[:, None]
        estimates = coefficients
        if any(self.csi_errors):
            estimates = coefficients.copy()
            errors = complex_normal_array(record.stream("csi error"), devices, self.antennas)
            for link in (DOWNLINK, UPLINK):
                estimates[link, record.devices] = self._estimates(record, link, fading[link], errors[link])
        if self.antennas == 1:
            coefficients, estimates = coefficients[..., 0], estimates[..., 0]
        self._history.drawn = coefficients
        true, known = coefficients.take(record.devices, axis=1), estimates.take(record.devices, axis=1)
        downlink = Link(true[DOWNLINK], known[DOWNLINK], self._noise_variance(record, DOWNLINK))
        uplink = Link(true[UPLINK], known[UPLINK], self._noise_variance(record, UPLINK))
        if self.surface is not None and self.has_surface:
            layout = layout_of(self.surface, self.path_loss, devices, self.antennas, record.seed)
            cascades = self._surface_source.draw(record, layout, self._source, self.csi_errors, self.surface.bits)
            downlink = replace(downlink, cascade=cascades[DOWNLINK].of(record.devices))
            uplink = replace(uplink, cascade=cascades[UPLINK].of(record.devices))
            self._history.cascades = cascades
        if self.broadcast == "perfect":
            downlink = Link.perfect(len(record.devices))
        return Links(downlink, uplink, self._noise_share)

    def _path_gains(self, record: Round) -> Floats:
        """Shape (K,). They are drawn once a round."""
        if self._known_path_gains is None:
            self._known_path_gains = draw_path_gains(self.path_loss, len(record.sizes), record.seed)
        return self._known_path_gains

    def _estimates(self, record: Round, link: int, fading: Complexes, errors: Complexes) -> Complexes:
        """ĥ for the round's devices on one link, from the federation's fading and CN(0, 1) errors, of shape (K, n)."""
        by_path, fading = self._path_gains(record)[record.devices, None], fading[record.devices]
        if not self.csi_errors[link]:
            return fading * np.sqrt(by_path)
        mean_gains, errors = self._source.mean_gains(record)[link, record.devices], errors[record.devices]
        if not Correction.UNBIASED_CSI.holds_under(record.rules):
            return fading * np.sqrt(by_path) + np.sqrt(self.csi_errors[link] * (mean_gains[:, None] * by_path)) * errors
        variance = self.csi_errors[link] * mean_gains
        pilots = fading + np.sqrt(variance)[:, None] * errors
        return self._source.estimates(record, link, fading, pilots, variance) * np.sqrt(by_path)

    def _noise_variance(self, record: Round, link: int) -> float:
        """σ², on each real dimension."""
        if (noise := self._noise[link]).variance is not None:
            return noise.variance
        if noise.snr_db is None:
            return noise.over_the_band(record.stages)
        noise.check_stages(record.stages)
        return noise.for_received_powers(self._mean_received_powers(record, link))

    def _mean_received_powers(self, record: Round, link: int) -> Floats:
        """P_k Ω_k for the whole federation, so that the noise does not depend on the cohort. Shape (K,)."""
        powers = self.downlink_power if link == DOWNLINK else _budgets_per_use(record)
        if not self._source.is_gaussian:  # or Ω is the path gain alone
            powers = powers * self._source.gains_for_snr(record, may_survey=self._noise[link].snr_db is not None)[link]
        return powers * self._path_gains(record)

    def _note_links(self, record: Round, links: Links) -> None:
        """Find out whether a subclass has changed what was drawn, and keep for the export what the run meets."""
        history = self._history
        changed = history.find_changes(record, links, self.broadcast == "perfect") if may_draw_globally(self) else []
        for link in changed:
            if history.drawn is not None and (noise := self._noise[link]).snr_db is not None:
                warn(
                    f"{noise.setting} is the SNR of the {noise.link} before {type(self).__name__} changes it. "
                    f"The metric snr/{noise.link}_db is that of the link which the run meets."
                )
        if self.export is not None:
            history.keep(record, links, changed)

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

    def on_round_end(self, record: Round) -> None:
        if (self.has_surface or not is_ours(type(self))) and not record.asks_for(Need.PERFECT_LINKS):
            self._note_links(record, record.links)  # the phases or a subclass may have changed them since `draw`
        elif self.has_surface and self.export is not None:
            warn(
                "With perfect links nobody chooses the surface's phases, so channel.export has the direct paths alone."
            )
        self._log_snr(record)
        self._history.seed = record.seed
        self._history.mean_snrs = [self._mean_snr(record, DOWNLINK), self._mean_snr(record, UPLINK)]
        if any(self.csi_errors):
            record.metrics["csi/downlink_misalignment"] = record.downlink.misalignment(record.weights)
            record.metrics["csi/uplink_misalignment"] = record.uplink.misalignment(record.weights)

    def _log_snr(self, record: Round) -> None:
        links = record.links
        if "noise/downlink_predicted" in record.metrics:  # or a subclass has its own broadcast, at an unknown power
            powers = self.downlink_power * links.downlink.true_gains
            log_snr(record, "downlink", powers, links.downlink.noise_variance)
            if (through_beam := record.downlink) is not links.downlink:
                powers = self.downlink_power * through_beam.true_gains
                log_snr(record, "downlink_received", powers, through_beam.noise_variance)
            elif "snr/downlink_db" in record.metrics:
                record.metrics["snr/downlink_received_db"] = record.metrics["snr/downlink_db"]
        if (power := power_control_in(record.stages)) is not None:
            uplink = links.uplink if links.subcarriers is None else links.subcarriers.link
            budgets = power.budgets_per_use(len(record.sizes))[record.devices]
            log_snr(record, "uplink", budgets * uplink.true_gains, uplink.noise_variance)

    def _mean_snr(self, record: Round, link: int) -> Floats:
        """P_k Ω_k/σ² for every device of the federation, or NaN."""
        noise_variance = (record.links.downlink, record.links.uplink)[link].noise_variance
        if link in self._history.redrawn or not has_snr(record, noise_variance):
            return np.full(len(record.sizes), np.nan)
        return self._mean_received_powers(record, link) / noise_variance

    def describe_devices(self) -> dict[str, Floats]:
        """Return the columns of link_budget.csv as of the last round, each of shape (K,). NaN stands for an empty cell.

        Example:
            >>> import torch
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
        return self._history.link_budget(self.path_loss, self.surface, self.antennas)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.export is not None and trainer.is_global_zero:
            self._history.write(Path(trainer.default_root_dir) / self.export)

    def state_dict(self) -> dict[str, Any]:
        state = {"fading": self.fading.state_dict()} | self._history.state_dict() | self._source.state_dict()
        return state | self._surface_source.state_dict() | self._broadcaster.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.fading.load_state_dict(state_dict["fading"])
        if self._broadcaster.state_dict().keys() - state_dict.keys():
            raise InputError(f"The checkpoint was not written with channel.broadcast {self.broadcast}.")
        for part in (self._history, self._source, self._surface_source, self._broadcaster):
            part.load_state_dict(state_dict)


def _budgets_per_use(record: Round) -> float | Floats:
    """Every device's power in a channel use, for the whole federation. NaN if the scheme has no budgets."""
    power = power_control_in(record.stages)
    return np.nan if power is None else power.budgets_per_use(len(record.sizes))
