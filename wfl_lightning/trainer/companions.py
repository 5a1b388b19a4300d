"""The callbacks that a FederatedModule adds to its Trainer, for hooks that must come before or after the user's."""

from collections.abc import Callable

from lightning import Callback, LightningModule, Trainer

from wfl_lightning.trainer.session import FitSession


class FirstCompanion(Callback):
    """Comes before every other callback.

    Args:
        prepare: Completes the network, which other callbacks copy and freeze in their own `setup`.
        open_session: Runs the preflight, which other callbacks rely on in their own `on_fit_start`.
        session: Returns the module's present fit.
    """

    def __init__(
        self, prepare: Callable[[str], None], open_session: Callable[[], None], session: Callable[[], FitSession]
    ) -> None:
        self._prepare, self._open_session, self._session = prepare, open_session, session

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._prepare(stage)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._open_session()

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._session().begin_round()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._session().score_a_stopped_fit()


class LastCompanion(Callback):
    """Comes between the user's callbacks and those that save checkpoints."""

    def __init__(self, session: Callable[[], FitSession]) -> None:
        self._session = session

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._session().take_optimizer()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._session().end()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        pl_module.teardown("fit")  # Lightning skips it after an error or Ctrl-C, which would leave the workers running
