"""The network that tests/fixtures/format_5 names. Never move or change it."""

from torch import nn


class PartlyFrozen(nn.Module):
    def __init__(self):
        super().__init__()
        self.base, self.head = nn.Linear(784, 2).requires_grad_(False), nn.Linear(2, 10)

    def forward(self, images):
        return self.head(self.base(images.flatten(1)))
