import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from tests.helpers import assert_identical, blobs, fit, fixed, play, quiet_trainer, small_network, wireless
from wfl_lightning import FederatedData, FederatedModule, InputError, LocalSGD, Round, Theory
from wfl_lightning.callbacks import (
    Cells,
    ChannelInversion,
    GapTracker,
    Graph,
    IdealFedAvg,
    TruncatedInversion,
    communicate,
    finish_round,
    gap,
)


def two_rounds(power=None, **theory):
    """d = 4, ‖w‖² = 4, η = 0.001, E = 5, L = 10, so x = 0.05. Both devices send a vector with ‖·‖² = 20."""
    tracker = GapTracker(gradient_variance=2, gradient_divergence=3, initial_loss=2.5, optimal_loss=0.5)
    callbacks = [tracker, *wireless(power or ChannelInversion(), fading=fixed([1, 0.5], [2, 3]))]
    for number in (1, 2):
        record = Round(number, torch.ones(4), [100, 300], 0.001, 5, theory=Theory(**theory))
        communicate(record, callbacks, lambda record: torch.tensor([[4.0, 2, 0, 0]] * 2))
        finish_round(record, callbacks)
    return record.metrics


def test_every_term_by_hand():
    # p_s² = 40/4 = 10 and ρ = (1/4, 3/4). The limits are u = (2, 3), so p = (1, 3).
    a = 2 * 1e-6 * 25 * 10 * 1.05 * (2 + 12) / 0.99
    b = 0.001 * 3 * 5 * (4 + 4 / 3 + 1)
    c = 4 * 0.01 * 10 * (1 + 0.01 + 0.01) / (0.99 * 10) * (1 / 16 + 9 / 16 / 0.25)
    d = 2 * 4 * 0.01 * 10 / 4**2
    contraction = 1 + 0.05 * (0.05 + 0.8 - 1) / 0.99
    total = a + b + c + d
    expected = {
        "G/a_gradient_variance": a,
        "G/b_heterogeneity": b,
        "G/c_downlink": c,
        "G/d_uplink": d,
        "G/total": total,
        "G/b_tight": 0,
        "bound/A": contraction,
        "bound/gap": contraction * (contraction * 2 + total) + total,
    }
    metrics = two_rounds()
    assert {name: metrics[name] for name in expected} == pytest.approx(expected, rel=1e-12, abs=1e-15)
    assert two_rounds(downlink_term="appendix")["G/c_downlink"] == pytest.approx(c * 1.11 / 1.02)
    assert two_rounds(pl_constant=1)["bound/A"] == pytest.approx(1 - 0.005 * 0.15 / 0.99)


def test_the_tight_term_and_the_ideal_scheme():
    assert two_rounds(TruncatedInversion())["G/b_tight"] == pytest.approx(0.015 * (1 / 16 * 4 + 1 / 16 * 4 / 3))
    ideal = two_rounds(IdealFedAvg())
    assert (ideal["G/c_downlink"], ideal["G/d_uplink"]) == (0, 0)


def test_the_estimates_match_per_sample_gradients():
    generator = torch.Generator().manual_seed(0)
    sets = [
        TensorDataset(torch.randn(n, 20, generator=generator), torch.randn(n, 1, generator=generator) + k)
        for k, n in enumerate((300, 500))
    ]
    network = nn.Linear(20, 1)
    nn.init.zeros_(network.weight), nn.init.zeros_(network.bias)
    per_sample = [-2 * y * torch.cat([x, torch.ones_like(y)], 1) for x, y in (data.tensors for data in sets)]
    mean = torch.cat(per_sample).mean(0)
    _, rounds = fit(
        network, [GapTracker()], 1, FederatedData(sets), loss=nn.MSELoss(), local=LocalSGD(1, 5, 1e-3), engine="torch"
    )
    metrics = rounds.records[0].metrics
    assert metrics["bound/delta"] == pytest.approx(
        max((g.mean(0) - mean).square().sum().item() for g in per_sample), rel=1e-4
    )
    assert metrics["bound/mu_squared"] == pytest.approx(
        max(g.var(0, correction=0).sum().item() / 5 for g in per_sample), rel=0.1
    )
    first_loss = torch.cat([data.tensors[1] for data in sets]).square().mean().item()
    assert metrics["bound/gap"] == pytest.approx(metrics["bound/A"] * first_loss + metrics["G/total"], rel=1e-5)


def test_estimating_and_evaluating_leave_the_run_unchanged():
    def run(callbacks, test):
        network = small_network(nn.BatchNorm1d(8), nn.Dropout(0.3))
        return fit(
            network, [*wireless(), *callbacks], data=FederatedData(blobs(), blobs() if test else None, devices=4)
        )

    (plain, _), (probed, rounds) = run([], test=False), run([GapTracker(estimate_every=2)], test=True)
    assert_identical(plain.state_dict(), probed.state_dict())
    first, second, third = rounds.metric("bound/delta")
    assert first == second != third


@pytest.mark.parametrize(("rate", "words", "defined"), [(0.01, "grows without limit", True), (0.1, "NaN", False)])
def test_a_large_rate_trains_on_with_one_message(monkeypatch, rate, words, defined):
    messages = []
    monkeypatch.setattr(gap.logger, "warning", lambda text, *values: messages.append(text % values))
    _, rounds = fit(callbacks=[*wireless(), GapTracker()], local=LocalSGD(2, 8, rate))
    [message] = messages
    assert words in message
    assert np.isfinite(rounds.metric("bound/gap")).all() == defined
    assert (rounds.metric("G/c_downlink") > 0).all()


def test_without_a_module_the_moments_must_be_given():
    with pytest.raises(InputError, match="needs gradient_variance"):
        play([GapTracker()])


def test_a_bound_that_barely_grows_is_shown_above_one(monkeypatch):
    messages = []
    monkeypatch.setattr(gap.logger, "warning", lambda text, *values: messages.append(text % values))
    play([GapTracker(50, 1, 1, 1)], theory=Theory(smoothness=12))
    assert "A(t) = 1.0019 and" in messages[0]  # 1 + 0.06 × (0.072 + 0.96 − 1)/0.9856


@pytest.mark.parametrize("topology", [Cells(2), Graph("ring")], ids=["cells", "graph"])
def test_several_receivers_are_named_as_what_the_bound_leaves_out(topology):
    data = FederatedData(blobs(40).tensors, devices=4)
    module = FederatedModule(small_network(), workers=1, engine="torch")
    with pytest.raises(InputError, match="does not describe cells or a graph"):
        quiet_trainer(1, [topology, *wireless(), GapTracker(gradient_variance=1)]).fit(module, data)
