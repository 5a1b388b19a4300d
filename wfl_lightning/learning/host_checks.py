"""Keeping a trial's mistake an ordinary error on a GPU.

An index out of range is a device-side assert on CUDA, after which the process can do nothing. On MPS, a binary
cross-entropy of whole numbers aborts it. The CPU raises an error for the same arguments.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor

from wfl_lightning.support.torch_private import DispatchMode

_ASSERTING = (
    *("nll_loss_forward", "nll_loss2d_forward", "binary_cross_entropy", "multi_margin_loss"),
    *("multilabel_margin_loss_forward", "embedding", "_embedding_bag", "_embedding_bag_forward_only"),
    *("gather", "scatter", "scatter_", "scatter_add", "scatter_add_", "take"),
    *("index", "index_select", "index_put", "index_put_", "index_add", "index_add_"),
)


class _HostFirst(DispatchMode):
    """Runs each operator that asserts on copies of its arguments on the CPU, before it runs in earnest."""

    def __torch_dispatch__(self, operator: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        options = options or {}
        if operator.overloadpacket.__name__ in _ASSERTING:
            copies = apply_to_collection((arguments, options), Tensor, lambda tensor: tensor.to("cpu", copy=True))
            operator(*copies[0], **copies[1])
        return operator(*arguments, **options)


def checked_on_the_host(hardware: torch.device) -> AbstractContextManager:
    """Put this around any code that tries made-up or unchecked arguments on the hardware, and catches the error."""
    return nullcontext() if hardware.type == "cpu" else _HostFirst()
