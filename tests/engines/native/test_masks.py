import pytest
import torch
from torch.nn import functional

from wfl_lightning.engines.native import masks
from wfl_lightning.engines.native.graph import Mask


@pytest.fixture(autouse=True)
def _chosen_afresh():
    masks.quickest_fill.cache_clear()
    yield
    masks.quickest_fill.cache_clear()


def without_compiler(monkeypatch):
    monkeypatch.setenv("CXX", "false")


def with_other_draws(monkeypatch):
    monkeypatch.setattr(masks, "_compiled", lambda: lambda values, mask, generator: values.fill_(1))


@pytest.mark.parametrize("hinder", [lambda monkeypatch: None, without_compiler, with_other_draws])
def test_a_mask_is_the_one_that_dropout_draws(monkeypatch, hinder):
    hinder(monkeypatch)
    ones = torch.ones(9, 3, 20, 10).contiguous(memory_format=torch.channels_last)
    torch.manual_seed(0)
    theirs = functional.dropout(ones, 0.3), torch.rand(3)
    torch.manual_seed(0)
    ours = masks.draw_mask(Mask(0.7, 0.7, ones.shape[1:], ones.stride()[1:]), 9), torch.rand(3)
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0)


@pytest.mark.parametrize("keep", [0, 0.001, 0.5, 0.9, 1])
def test_the_compiled_draws_follow_torchs_generator_from_any_position(keep):
    fill, (ours, theirs) = masks._compiled(), (torch.Generator().manual_seed(3) for _ in range(2))
    for count in (1, 311, 312, 313, 1024, 1025, 50_000):  # the generator renews itself every 312 draws
        drawn = torch.empty(count)
        fill(drawn, Mask(keep, 0.3, (count,), (1,)), ours)
        assert torch.equal(drawn, (torch.rand(count, dtype=torch.float64, generator=theirs) < keep) / 0.3)
        assert torch.equal(ours.get_state(), theirs.get_state())
        for generator in (ours, theirs):
            torch.rand(1, generator=generator)  # half a draw
