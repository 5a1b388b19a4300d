import platform
import zlib

import numpy as np
import pytest
import torch

from wfl_lightning.support.streams import (
    CompiledDraws,
    Streams,
    gaussian_like,
    quickest_draws,
    seeded_globals,
    stream,
)


@pytest.fixture(params=["compiled", "no compiler", "wrong draws"])
def _in_every_way(request, monkeypatch):
    if request.param == "no compiler":
        monkeypatch.setenv("CXX", "false")
    if request.param == "wrong draws":
        monkeypatch.setattr(CompiledDraws, "standard_normal", lambda _, rng, count: rng.random(count, np.float32))
    quickest_draws.cache_clear()
    is_compiled = request.param == "compiled" and platform.machine() == "x86_64"
    assert isinstance(quickest_draws(), CompiledDraws) == is_compiled
    yield
    quickest_draws.cache_clear()


@pytest.mark.usefixtures("_in_every_way")
def test_gaussian_draws_are_numpys_and_leave_the_generator_where_it_would():
    for kind, counts in ((np.random.PCG64, [2_000_000, *range(4094, 4204)]), (np.random.Philox, [5000])):
        ours, theirs = (np.random.Generator(kind(7)) for _ in range(2))
        for count in counts:
            drawn = gaussian_like(torch.empty(count), ours).numpy()
            assert drawn.tobytes() == theirs.standard_normal(count, np.float32).tobytes()
        assert ours.integers(2**30, size=5).tolist() == theirs.integers(2**30, size=5).tolist()


@pytest.mark.usefixtures("_in_every_way")
def test_devices_that_draw_at_once_draw_what_each_would_alone():
    devices, ends, counts = np.array([0, 5, 2**31, 7]), np.array([1, 60, 2**31 + 1, 3]), np.array([3, 101, 50, 0])
    scales, stds = np.array([1, 0.9, -1.1, 1]), np.array([0.1, 0, 1e25, 1e-9])
    for seed, length, dtype in ((0, 1, np.float32), (2**32 + 1, 2100, np.float64), (2**130, 140_003, np.float32)):
        streams, clean = Streams(seed, "test", 9, devices), np.linspace(1, 2, length, dtype=dtype)
        noisy = np.empty((4, length), dtype)
        variances = streams.add_noise(torch.from_numpy(clean), scales, stds, torch.from_numpy(noisy))
        integers = np.split(streams.integers(ends, counts), counts.cumsum())
        for row, device in enumerate(devices):
            assert np.array_equal(integers[row], stream(seed, "test", 9, device).integers(ends[row], size=counts[row]))
            noise = stream(seed, "test", 9, device).standard_normal(length, np.float32).astype(dtype)
            scaled = clean * float(scales[row])
            assert np.array_equal(noisy[row], scaled + noise * float(stds[row]))
            assert variances[row] == pytest.approx(np.mean(np.float64(noisy[row] - scaled) ** 2), rel=1e-12, abs=0)


@pytest.mark.parametrize("seed", [0, np.int64(7), 2**32, 2**130])
def test_a_stream_and_its_children_are_those_of_a_seed_sequence(seed):
    ours = stream(seed, "test", 3, np.int64(5))
    theirs = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(zlib.crc32(b"test"), 3, 5)))
    assert [rng.random() for rng in (ours, *ours.spawn(2))] == [rng.random() for rng in (theirs, *theirs.spawn(2))]


def test_numpys_global_generator_goes_on_as_if_nothing_had_been_drawn():
    undisturbed = np.random.RandomState(5)
    np.random.seed(5)  # noqa: NPY002
    for _ in range(2):  # an odd number of draws leaves a Gaussian value waiting in the state
        assert np.random.standard_normal(3).tolist() == undisturbed.standard_normal(3).tolist()  # noqa: NPY002
        with seeded_globals(stream(0, "test")):
            np.random.standard_normal(1001)  # noqa: NPY002
