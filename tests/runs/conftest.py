import pytest

from wfl_lightning.cli import fit


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    monkeypatch.setattr(fit, "draw_run", lambda folder: None)  # they only take time
