"""What each of torch's basic operators adds to the graph. Every spelling of a layer comes down to these."""

from typing import Any

from torch import Tensor

from wfl_lightning.engines.native.builder import GraphBuilder, Rule, sample_shape
from wfl_lightning.engines.native.graph import Declined
from wfl_lightning.engines.native.operators import activations, arithmetic, layers, pooling


def _unchanged(b: GraphBuilder, out: Tensor, x: Tensor, *settings: Any, **options: Any) -> int:
    return b.node(x)


def _restrided(b: GraphBuilder, out: Tensor, x: Tensor, *settings: Any) -> int:
    """Torch's own global pooling marks its result as channels-last in this way."""
    node = b.node(x)
    if not (b.nodes[node].shape == sample_shape(out) and sample_shape(out).pixels == 1 and out.is_contiguous()):
        raise Declined("it calls as_strided")
    return node


_RESHAPES = ("view", "_unsafe_view", "squeeze", "unsqueeze", "alias", "clone", "_to_copy")

RULES: dict[str, Rule] = {
    **layers.RULES,
    **pooling.RULES,
    **activations.RULES,
    **arithmetic.RULES,
    "as_strided": _restrided,
    **dict.fromkeys(_RESHAPES, _unchanged),
}

MOVES = frozenset(
    {"slice", "select", "split", "split_with_sizes", "unbind"}
    | {"permute", "transpose", "expand", "repeat", "flip", "roll"}
    | {"constant_pad_nd", "reflection_pad1d", "reflection_pad2d", "replication_pad1d", "replication_pad2d"}
    | {"channel_shuffle", "pixel_shuffle", "pixel_unshuffle", "upsample_nearest1d", "upsample_nearest2d"}
)
"""The operators that only move values about. Running one on positions tells where each value goes."""
