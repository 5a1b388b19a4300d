"""Made-up samples for the convex presets. They draw from torch's global generator, which `wfl fit` seeds."""

import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from wfl_lightning.support.errors import check_count, check_number


def regression(samples: int = 2500, features: int = 20, noise: float = 0.1) -> TensorDataset:
    """Inputs x ~ N(0, I), and targets y = xᵀw + e with w ~ N(0, I), of shape (samples, 1).

    Args:
        samples: In all, before any are set aside.
        features: The length of x.
        noise: The standard deviation of e.
    """
    inputs, scores = _linear(samples, features)
    return TensorDataset(inputs, scores + check_number("data.dataset.noise", noise) * torch.randn_like(scores))


def classification(samples: int = 2500, features: int = 20) -> TensorDataset:
    """Inputs x ~ N(0, I), and targets that are 1 with the chance sigmoid(xᵀw), and else 0, with w ~ N(0, I).

    Args:
        samples: In all, before any are set aside.
        features: The length of x.
    """
    inputs, scores = _linear(samples, features)
    return TensorDataset(inputs, torch.bernoulli(scores.sigmoid()))


def _linear(samples: int, features: int) -> tuple[Tensor, Tensor]:
    truth = torch.randn(check_count("data.dataset.features", features), 1)
    inputs = torch.randn(check_count("data.dataset.samples", samples), features)
    return inputs, inputs @ truth
