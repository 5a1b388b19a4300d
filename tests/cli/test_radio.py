from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import TINY, read_metrics, read_summary, wireless
from wfl_lightning.callbacks import CostMeter, FullPower, RoundCallback
from wfl_lightning.experiments import yang
from wfl_lightning.simulation.radio import radio_trials

DRAWS = ["radio", "--power=FullPower", "--channel.snr_db=10", "--data.devices=3", "--draws=4", "--seed=2"]


def test_the_folder_holds_what_radio_trials_returns_and_its_config_repeats_it(wfl):
    result = wfl(*DRAWS, "--run_dir=a")
    expected = radio_trials([*wireless(FullPower(), snr_db=10), CostMeter()], devices=3, draws=4, seed=2)
    assert (result.status, result.err) == (0, "")
    assert f"{expected['aggregation/mse'].mean():.4g}" in result.out
    assert read_metrics("a").equals(expected.astype(float))
    assert (read_summary("a")["status"], read_summary("a")["draws"]) == ("finished", 4)
    assert pd.read_csv("a/link_budget.csv")["uplink_snr_db"].tolist() == pytest.approx([10] * 3)
    assert wfl(*DRAWS, "--print_config").out == Path("a/config.yaml").read_text()
    assert wfl("radio", "--config=a/config.yaml", "--run_dir=b")[::2] == (0, "")
    assert read_metrics("b").equals(read_metrics("a"))


class Failing(RoundCallback):
    in_draw = 3

    def on_round_end(self, record):
        if record.number == self.in_draw:
            raise OSError("no luck")


def test_draws_that_were_cut_short_are_kept_and_start_again(wfl, monkeypatch):
    words = [*DRAWS, f"--trainer.callbacks+={__name__}.Failing", "--run_dir=a"]
    assert wfl(*words).status == 1
    assert (read_summary("a")["status"], read_summary("a")["error"], len(read_metrics("a"))) == ("failed", "no luck", 2)
    assert "is not empty" in wfl(*words).err
    assert "draws was 4, now 5" in wfl(*words, "--resume", "--draws=5").err
    monkeypatch.setattr(Failing, "in_draw", None)
    assert wfl("radio", "--run_dir=a", "--resume").status == 0
    assert read_metrics("a")["round"].tolist() == [1, 2, 3, 4]
    monkeypatch.setattr(Failing, "in_draw", 1)
    assert wfl(*words, "--resume").status == 0  # it is finished, so nothing is drawn


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--config=attack/sign_flip", "SignFlip needs real models"),
        ("--aggregation=GroupAggregation", "GroupAggregation needs real models"),
        ("--rounds=5", "Set --draws instead"),
        ("--model.local.steps=2", "model.local.steps has no effect"),
        ("--draws=0", "draws is 0"),
    ],
)
def test_a_refusal_leaves_no_folder(wfl, flag, cause):
    result = wfl(*DRAWS, flag, "--run_dir=a")
    assert (result.status, Path("a").exists()) == (2, False)
    assert cause in result.err


def test_a_fits_config_serves_with_a_warning(wfl):
    result = wfl(*DRAWS, *TINY, "--run_dir=a")
    assert result.status == 0
    assert "no effect on draws with no training: rounds" in result.err


def test_yangs_shares_are_those_of_a_search_over_all_beams(wfl, monkeypatch):
    """With two antennas, a fine grid holds every beam up to a common phase."""
    monkeypatch.setattr(yang, "_ANTENNAS", [2])
    monkeypatch.setattr(yang, "_PUBLISHED", {6: [0.25], 7: [0.5], 8: [0.75]})
    channels = []
    receive = yang._ReceiveBeam.receive
    monkeypatch.setattr(
        yang._ReceiveBeam, "receive", lambda self, r: channels.append(r.uplink.coefficients) or receive(self, r)
    )
    result = wfl("reproduce", "yang", "--draws=12", "--out=a")
    tilt, turn = (grid.ravel() for grid in np.meshgrid(np.linspace(0, np.pi / 2, 150), np.linspace(0, 2 * np.pi, 300)))
    beams = np.array([np.cos(tilt), np.sin(tilt) * np.exp(1j * turn)])
    needed_db = np.array([-20 * np.log10(abs(h @ beams).min(0).max()) for h in channels])
    shares = [(needed_db <= target).mean() for target in (6, 7, 8)]
    assert 0 < shares[1] < 1
    assert pd.read_csv("a/yang.csv")["ours"].tolist() == pytest.approx(shares)
    assert f"{shares[1]:.2f} (0.50)" in result.out
    assert Path("a/yang.pdf").read_bytes().startswith(b"%PDF")
