"""Weights & Biases, in a way that cannot stop or stall training."""

import json
import logging
import os
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

from lightning.pytorch.loggers import Logger, WandbLogger

from wfl_lightning.runs.folder import Row
from wfl_lightning.runs.round_logger import RoundLogger
from wfl_lightning.support.errors import check_choice, first_line
from wfl_lightning.support.files import for_the_shell, user_path, write_atomically
from wfl_lightning.support.lightning_private import has_opened_its_run

logger = logging.getLogger(__name__)

_CONNECT_SECONDS = 30
_UPLOAD_SECONDS = 120
# Offline, nobody is watching, and rows sent together cost less than rows that each wake W&B's thread and process.
_OFFLINE_PAUSE_SECONDS = 2.0
# W&B's own process is written in Go. On one thread, and with rarer garbage collection, it needs half the CPU for a row.
_THRIFTY_SERVICE = {"GOMAXPROCS": "1", "GOGC": "400"}
_PLACE_FILE = "run_place.json"
_about_to_open: weakref.WeakSet[WandbLogger] = weakref.WeakSet()
_stock_runs: "weakref.WeakKeyDictionary[Any, weakref.ref[Logger]]" = weakref.WeakKeyDictionary()


class WandbRunLogger(RoundLogger):
    """Gives each fit a W&B run of its own. If W&B fails, training goes on without it.

    Under a sweep's agent, it logs to the agent's run, and leaves that open if your code opened it.

    Args:
        project: The W&B project. Default: WANDB_PROJECT, or wfl-lightning.
        mode: With auto, online if you are logged in and offline if not.
        entity: The W&B team or user.
        group: A W&B group for related runs.
        name: The run's name in W&B.
        save_dir: The folder that gets W&B's files.

    Example:
        >>> from lightning import Trainer
        >>> trainer = Trainer(max_epochs=100, logger=WandbRunLogger(project="radio", mode="offline"))
        >>> type(trainer.logger).__name__
        'WandbRunLogger'
    """

    def __init__(
        self,
        project: str | None = None,
        mode: Literal["auto", "offline", "disabled"] = "auto",
        entity: str | None = None,
        group: str | None = None,
        name: str | None = None,
        save_dir: str | Path = ".",
    ) -> None:
        super().__init__()
        self._mode = check_choice("wandb.mode", mode, ("auto", "offline", "disabled"))
        self._folder = user_path(save_dir)
        self._options: dict[str, Any] = {"project": project, "entity": entity, "group": group, "name": name}
        self._run: Any = None
        self._off = self._mode == "disabled"
        self._id_file: Path | None = None
        self._unsent: list[Row] = []
        self._next_send = 0.0
        self._first_step = 0
        self._last_round: float = 0
        self._borrowed = False
        self._files = ""

    def continue_from(self, settings: dict[str, Any], rows: list[Row]) -> None:
        """Tie the W&B run to the folder, and give it whichever of `rows` it lacks."""
        self._options["config"] = settings
        self._id_file = self._folder / "wandb" / "run_id"
        self._unsent = list(rows)

    def log_round(self, row: Row) -> None:
        if self._off:
            return
        self._unsent.append(row)
        if self._run is None or time.monotonic() >= self._next_send:
            self._send()

    def _send(self) -> None:
        rows, self._unsent = self._unsent, []
        try:
            if self._run is None:
                with _environment_defaults(_THRIFTY_SERVICE if self._id_file else {}):  # no other run shares it then
                    self._run = self._start()
            for row in rows:
                self._send_row(row)
            if self._run.offline and not self._borrowed:
                self._next_send = time.monotonic() + _OFFLINE_PAUSE_SECONDS
        except Exception as error:
            self._off = True
            logger.warning("W&B failed (%s). The run goes on without it.", first_line(error))

    def _send_row(self, row: Row) -> None:
        if self._borrowed or (self._first_step and self._id_file is None):
            self._run.log(row)  # others have used up steps, and W&B drops a row at a past one
        elif row["round"] == self._last_round:  # the scores of a run that was stopped between two evaluations
            self._run.summary.update(row)
        # An online run that resumes may hold rounds already; playing them again gave the same values.
        elif row["round"] >= self._first_step:
            self._run.log(row, step=int(row["round"]), commit=True)
        self._last_round = row["round"]

    def _start(self) -> Any:
        import wandb

        self._borrowed = wandb.run is not None and self._mode == "auto" and _is_assigned(wandb.run)
        if self._borrowed:
            return wandb.run
        self._folder.mkdir(parents=True, exist_ok=True)
        # Older clients have no such limit. Unless it raises, a silent client gives up without a word.
        limits: dict[str, Any] = {"finish_timeout": _UPLOAD_SECONDS, "finish_timeout_raises": True}
        limits = {name: value for name, value in limits.items() if hasattr(wandb.Settings(), name)}
        settings = wandb.Settings(silent=True, console="off", init_timeout=_CONNECT_SECONDS, **limits)
        folder = self._folder.absolute()  # the client's own process may have started in another working directory
        options: dict[str, Any] = self._options | {"dir": folder, "reinit": "create_new", "settings": settings}
        for key, value in self._identity().items():
            options[key] = options.get(key) or value
        options["project"] = options["project"] or os.environ.get("WANDB_PROJECT", "wfl-lightning")
        mode = wandb.setup().settings.mode if self._mode == "auto" else self._mode
        run = None
        if mode not in ("offline", "dryrun", "disabled"):
            try:
                if wandb.run is not None or _is_logged_in():
                    run = wandb.init(resume="allow", **options)
            except wandb.Error as error:
                logger.warning("W&B cannot go online (%s).", first_line(error))
        if run is None:
            run = wandb.init(mode="disabled" if mode == "disabled" else "offline", **options)
        if self._id_file is not None:
            place = {"project": run.project, "entity": run.entity}
            write_atomically(self._id_file.with_name(_PLACE_FILE), json.dumps(place))
            write_atomically(self._id_file, run.id)
        run.define_metric("*", step_metric="round")
        self._first_step = run.step if run.resumed else 0
        self._files = for_the_shell(_shortened(run.settings.sync_dir))
        if run.offline:
            logger.warning("W&B is offline. To upload this run: wandb sync %s", self._files)
        elif run.url:
            logger.warning("W&B: %s", run.url)
        return run

    def _identity(self) -> dict[str, str]:
        """Name the folder's earlier W&B run. Its id holds only within its project, which an agent may have chosen."""
        if self._id_file is None or not self._id_file.exists():
            return {}
        identity = {"id": self._id_file.read_text()}
        with suppress(OSError, ValueError):  # older folders have only the id
            place = json.loads(self._id_file.with_name(_PLACE_FILE).read_text())
            identity |= {key: place[key] for key in ("project", "entity") if place.get(key)}
        return identity

    def finalize(self, status: str) -> None:
        if self._run is not None and not self._off:
            self._send()
        run, self._run = self._run, None
        self._last_round = self._next_send = 0
        if run is not None and not self._borrowed:
            import wandb

            try:
                run.finish(exit_code=int(status != "success"))
            except TimeoutError:
                logger.warning("W&B does not answer. To upload the rest: wandb sync --include-online %s", self._files)
            except Exception as error:
                logger.warning("W&B could not finish its run (%s).", first_line(error))
                with suppress(Exception):
                    if wandb.run is None:  # it would finish the user's run too
                        wandb.teardown()  # or its exit hook would meet the same fault, with a traceback
        self._off = self._mode == "disabled"


@contextmanager
def _environment_defaults(defaults: dict[str, str]) -> Iterator[None]:
    unset = {name: value for name, value in defaults.items() if name not in os.environ}
    os.environ.update(unset)
    try:
        yield
    finally:
        for name in unset:
            del os.environ[name]


def _shortened(path: str) -> str:
    try:
        return os.path.relpath(path)
    except ValueError:  # on another of Windows' drives
        return path


def _is_logged_in() -> bool:
    import wandb

    try:
        return bool(wandb.login(prompt=False, verify=False))
    except TypeError:  # older clients cannot be told not to prompt
        return bool(wandb.api.api_key)


def _is_assigned(run: Any) -> bool:
    """True if an agent or the environment fixed this run's id, which any new run here would get too."""
    return bool(run.sweep_id) or run.id == os.environ.get("WANDB_RUN_ID")


def finish_previous_stock_run(loggers: list[Logger]) -> None:
    """Finish the run that an earlier fit opened, if a new WandbLogger is about to write into it.

    Lightning's own logger never finishes its run. Call this before Lightning opens the loggers.
    """
    unopened = [stock for stock in loggers if isinstance(stock, WandbLogger) and not has_opened_its_run(stock)]
    if not unopened:
        return
    import wandb

    run = wandb.run
    if run is not None and run in _stock_runs and _stock_runs[run]() not in loggers and not _is_assigned(run):
        run.finish()
    if wandb.run is None:
        _about_to_open.update(unopened)


def note_stock_run(loggers: list[Logger]) -> None:
    """Remember the runs that this fit opened. Any other is the user's to finish."""
    for stock in loggers:
        if isinstance(stock, WandbLogger) and stock in _about_to_open:
            _about_to_open.remove(stock)
            _stock_runs[stock.experiment] = weakref.ref(stock)
