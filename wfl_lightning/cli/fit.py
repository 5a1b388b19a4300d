"""`wfl fit`: one run, from its settings to its closing summary."""

import os
import signal
import sys
from typing import Any, NoReturn

from filelock import FileLock
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from wfl_lightning.callbacks import Until
from wfl_lightning.cli.parser import FitCLI
from wfl_lightning.cli.run import answer_questions, find_run, is_rank_zero, parse, say
from wfl_lightning.config.arguments import Arguments
from wfl_lightning.experiments.report import draw_run
from wfl_lightning.runs import slurm
from wfl_lightning.runs.checkpoint import AtomicCheckpointIO, read_checkpoint
from wfl_lightning.runs.folder import SCORED_ROUNDS, RunFolder, describe_silence
from wfl_lightning.runs.identity import check_same_run, settings_of
from wfl_lightning.runs.interpolation import as_used
from wfl_lightning.runs.progress import RoundProgressBar
from wfl_lightning.runs.recorder import RunRecorder, acquire, check_free
from wfl_lightning.runs.round_logger import CSVRoundLogger
from wfl_lightning.runs.sources import SourceKeeper
from wfl_lightning.runs.wandb_logger import WandbRunLogger
from wfl_lightning.support.errors import DivergedError, InputError, first_line
from wfl_lightning.support.files import for_the_shell
from wfl_lightning.support.lightning_private import copies_itself_to_ranks
from wfl_lightning.support.rules import LATEST_RULES
from wfl_lightning.trainer.flags import prefer_deterministic_algorithms

_STOPPED_BY_A_LIMIT = 75


class _StopAtOnce(Callback):
    """Treats SIGTERM like Ctrl-C. Lightning would exit with 0, and under DDP call a collective from the handler."""

    def __init__(self) -> None:
        self.signal_number = signal.SIGINT

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        signal.signal(signal.SIGTERM, self._stop)
        if trainer.received_sigterm:
            self._stop(signal.SIGTERM, None)

    def _stop(self, signal_number: int, frame: Any) -> NoReturn:
        self.signal_number = signal.SIGTERM
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # torchrun and SLURM may send it twice
        raise KeyboardInterrupt


def fit(words: list[str]) -> int:
    answer_questions(words)
    folder, saved = find_run(words)
    lock = FileLock(folder.lock)
    notice = slurm.Notice(signal.SIGUSR1) if slurm.job() and hasattr(signal, "SIGUSR1") else None
    try:
        return _run(words, folder, lock, saved, notice)
    finally:
        lock.release()
        if notice is not None:
            notice.close()


def _run(
    words: list[str], folder: RunFolder, lock: FileLock, saved: dict[str, Any] | None, notice: slurm.Notice | None
) -> int:
    cli = parse(words, saved)
    if cli.config.draws is not None:
        raise InputError("--draws is for `wfl radio`. A fit takes --rounds.")
    until = [] if cli.config.until is None else [Until.from_text(cli.config.until)]
    config = cli.saved_config()
    sources = SourceKeeper(folder, settings_of(config))

    rounds_done = 0
    if saved is None:
        check_free(folder)
    else:
        with_todays_defaults = FitCLI(Arguments([as_used(saved)], [])).saved_config()
        check_same_run(folder.path, with_todays_defaults, config, sources.movable_keys())
        if is_rank_zero():
            acquire(lock)
        rounds_done = read_checkpoint(folder.checkpoint)["global_step"] if folder.checkpoint.exists() else 0
        if rounds_done > cli.config.rounds:
            raise InputError(f"{folder.path} has already run {rounds_done} rounds, more than --rounds.")
        summary = folder.read_summary()
        has_same_end = summary.get("rounds") == cli.config.rounds and saved.get("until") == config.get("until")
        is_finished = summary.get("status") == "finished" and has_same_end
        if rounds_done:
            sources.check_unchanged(will_play=not is_finished)
            if is_finished:
                return _close(folder, cli.config.model.rules, cli.config.figure)

    csv = CSVRoundLogger(folder)
    wandb = WandbRunLogger(**cli.config.wandb, name=cli.config.name, save_dir=folder.path)
    stopper = _StopAtOnce()
    recorder = RunRecorder(folder, config, sources, csv, wandb, rounds_done, lock, notice)
    callbacks = [stopper, *until, recorder]
    if cli.config.trainer.enable_progress_bar is not False:
        callbacks.append(RoundProgressBar())
    plugins = [AtomicCheckpointIO(folder), *slurm.cluster_plugins()]
    trainer = cli.build(callbacks, [csv, wandb], plugins, str(folder.path))
    if copies_itself_to_ranks(trainer):  # the run's lock and open logs cannot be copied
        raise InputError("`wfl fit` cannot fork or spawn its ranks. Set trainer.strategy to ddp, or leave it out.")
    if trainer.num_nodes == 1 and sys.platform == "linux":
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    if trainer.strategy.root_device.type == "cuda" and cli.config.trainer.deterministic is None:
        prefer_deterministic_algorithms()
    try:
        trainer.fit(cli.model, cli.datamodule, ckpt_path=folder.checkpoint if rounds_done else None, weights_only=True)
    except MisconfigurationException as error:
        raise InputError(first_line(error)) from error
    except DivergedError:
        if trainer.is_global_zero and cli.config.figure:
            draw_run(folder)
        raise
    except SystemExit:  # how Lightning ends an interrupted fit
        if recorder.stopped_by_notice:
            if is_rank_zero():
                outcome = slurm.requeue()
                say(f"Stopped by SIGUSR1 after {trainer.global_step} rounds. {outcome} {_how_to_resume(folder)}")
            return _STOPPED_BY_A_LIMIT
        say(f"Interrupted. {_how_to_resume(folder)}")
        return 128 + stopper.signal_number
    return _close(folder, cli.config.model.rules, cli.config.figure)


def _how_to_resume(folder: RunFolder) -> str:
    return f"Continue with: wfl fit --run_dir {for_the_shell(folder.path)} --resume"


def _close(folder: RunFolder, rules: int, draws_figure: bool) -> int:
    """Say how the run ended, and return the exit status."""
    if not is_rank_zero():
        return 0
    summary = folder.read_summary()
    rounds = summary["rounds_completed"]
    if summary["status"] != "finished":
        say(f"Stopped by a limit after {rounds} of {summary['rounds']} rounds. {_how_to_resume(folder)}")
        return _STOPPED_BY_A_LIMIT
    if folder.figure.exists() and folder.figure.stat().st_mtime < folder.summary.stat().st_mtime:
        folder.figure.unlink()  # it lacks the latest rounds
    if draws_figure and not folder.figure.exists():
        draw_run(folder)
    data = "the bundled sample of MNIST" if summary["dataset"] == "mnist_sample" else summary["dataset"]
    where = f" on {data}" if isinstance(data, str) else ""
    print(f"Finished {rounds} round{'s' * (rounds != 1)}{where}, at {summary['seconds_per_round']:.2f} s a round.")
    scored = "in that round" if rounds == 1 else f"over the last {min(rounds, SCORED_ROUNDS)} rounds"
    for label, key, style in (("accuracy", "accuracy_last20", ".2%"), ("loss", "test_loss_last20", ".4g")):
        if summary[key] is not None:
            print(f"Test {label} {scored}: {summary[key]:{style}}")
    if silence := describe_silence(folder.read_rows(("devices/selected",))):
        advice = "Check the scheme's threshold against the channel's gains."
        if "timing" in summary.get("stages", {}):
            advice = "With timing.period, that is so whenever no device is ready."
        print(f"But {silence}: see devices/selected. {advice}")
    if stuck := summary.get("stuck"):
        print(f"But {stuck}.")
    if rules < LATEST_RULES:
        print(f"This run follows old rules (version {rules}). docs/upgrading.md lists what has been corrected since.")
    figure = "figure.png, " if draws_figure else ""
    print(f"Results are in {folder.path}: metrics.csv, summary.json, {figure}config.yaml, checkpoints/last.ckpt")
    return 0
