import pytest
import torch

from wfl_lightning.state.vectors import empty_like, squared_norm


@pytest.mark.parametrize("length", [0, 1, 1000, 1_000_003])
def test_energy_is_the_exact_sum_of_squares_at_any_length(length):
    assert squared_norm(torch.arange(length, dtype=torch.float32) % 100) == sum((n % 100) ** 2 for n in range(length))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_room_for_a_large_model_starts_on_a_cache_line(dtype):
    room = empty_like(torch.empty(2**19 + 1, dtype=dtype), 3)
    assert (room.shape, room.dtype, room.is_contiguous(), room.data_ptr() % 64) == ((3, 2**19 + 1), dtype, True, 0)
