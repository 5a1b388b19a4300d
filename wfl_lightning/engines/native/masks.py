"""Dropout's masks, drawn from torch's generator so that both engines drop the same values."""

import math
from collections.abc import Callable
from ctypes import c_bool, c_double, c_float, c_int64, c_void_p
from functools import cache

import torch
from torch import Tensor

from wfl_lightning.engines.native.graph import Mask
from wfl_lightning.support.compiler import compiled_if_same, load_beside

Fill = Callable[[Tensor, Mask, torch.Generator], None]
"""Fills a contiguous float32 vector."""

_SIGNATURES = {"wfl_draw_mask": (c_bool, [c_void_p, c_int64, c_double, c_float, c_void_p, c_int64])}


def draw_mask(mask: Mask, samples: int) -> Tensor:
    """Return what dropout would multiply a batch by, and advance the global generator as it would."""
    sample_size = math.prod(mask.sides)
    values = torch.empty(samples * sample_size, dtype=torch.float32, device="cpu")
    quickest_fill()(values, mask, torch.default_generator)
    return values.as_strided((samples, *mask.sides), (sample_size, *mask.strides))


def _as_dropout_does(values: Tensor, mask: Mask, generator: torch.Generator) -> None:
    values.bernoulli_(mask.keep, generator=generator).div_(mask.divisor)


@cache
def quickest_fill() -> Fill:
    """The compiled one, if it gives what torch does here. Where torch hands `bernoulli_` to MKL, it does not."""
    plain: Fill = _as_dropout_does
    return compiled_if_same(_compiled, plain, _trial)


def _trial(fill: Fill) -> bytes:
    generator, draws = torch.Generator().manual_seed(0), []
    for count in (5, 1001, 64):
        draws.append(torch.empty(count, dtype=torch.float32, device="cpu"))
        fill(draws[-1], Mask(0.3, 0.3, (count,), (1,)), generator)
        draws.append(torch.rand(1, dtype=torch.float32, device="cpu", generator=generator))
    return torch.cat(draws).numpy().tobytes()


def _compiled() -> Fill:
    draw = load_beside(__file__, _SIGNATURES).wfl_draw_mask

    def fill(values: Tensor, mask: Mask, generator: torch.Generator) -> None:
        state = generator.get_state()
        if draw(state.data_ptr(), state.numel(), mask.keep, mask.divisor, values.data_ptr(), values.numel()):
            generator.set_state(state)
        else:
            _as_dropout_does(values, mask, generator)

    return fill
