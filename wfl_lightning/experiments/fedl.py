"""The five devices of FEDL (Tran, Bao, Zomaya, Nguyen and Hong, INFOCOM 2019), in one round of our stages.

The setting and the results are those that the authors store at github.com/nhatminh/FEDL-INFOCOM.
"""

import math
from pathlib import Path

import numpy as np
import torch

from wfl_lightning.callbacks import (
    CostMeter,
    DigitalAggregation,
    LeastCostRates,
    WirelessChannel,
    communicate,
    finish_round,
)
from wfl_lightning.rounds.record import Round
from wfl_lightning.support.files import write_csv

_BITS_OF_DATA = np.array([42285183.2, 55696563.6, 44570296.3, 54280259.0, 56162908.6])
_CYCLES_A_BIT = np.array([28, 24, 15, 17, 10])
_TOP_GHZ = np.array([1.15687247, 1.4907142, 1.66966444, 1.00974651, 1.71062029])
_NOISE_OVER_GAIN = np.array([5.55452571, 1.76770953, 0.952768614, 0.375257531, 0.146095335])
_NATS = 25_000

COLUMNS = ("computing_seconds", "computing_joules", "sending_seconds", "sending_joules")
PUBLISHED = {
    0.001: (4.455725, 0.042063, 1.158689, 0.231738),
    0.01: (3.946617, 0.045367, 0.876847, 0.233419),
    0.1: (2.173335, 0.113721, 0.366635, 0.250580),
    1: (1.023436, 0.506950, 0.274119, 0.271699),
    10: (1.023436, 0.506950, 0.273003, 0.273003),
}
"""By the price of a second."""


class _TheirPackets(DigitalAggregation):
    def packet_bits(self, record: Round) -> float:
        return _NATS / math.log(2)


def costs_at(price: float) -> tuple[float, ...]:
    """Return the COLUMNS as the meter counts them."""
    stages = [
        WirelessChannel(0, 1, noise="real", fading=lambda number, devices, rng: _NOISE_OVER_GAIN**-0.5),
        LeastCostRates(price=price, min_power="0.2 W", budget="1 W", min_frequency="0.3 GHz"),
        _TheirPackets(),
        CostMeter("1 MHz", list(_BITS_OF_DATA * _CYCLES_A_BIT), list(1e9 * _TOP_GHZ), capacitance=1e-28),
    ]
    record = Round(1, torch.ones(1), sizes=[1] * len(_TOP_GHZ), learning_rate=0.001, local_steps=1)
    communicate(record, stages, train=lambda record: record.received + 1)
    finish_round(record, stages)
    costs = record.costs
    computing = float(costs.computing_seconds.max()), float(costs.computing_joules.sum())
    return *computing, float(costs.sending_seconds.sum()), float(costs.sending_joules.sum())


def reproduce(out: Path) -> str:
    """Write the table into `out`, and return it as text."""
    ours = {price: costs_at(price) for price in PUBLISHED}
    header = ["price", *COLUMNS, *(f"published_{name}" for name in COLUMNS)]
    write_csv(out / "fedl.csv", header, ([price, *ours[price], *theirs] for price, theirs in PUBLISHED.items()))
    lines = ["Our figures, with the authors' in brackets:"]
    lines.append(f"{'Price':<7}" + "".join(f"{name.replace('_', ' ').capitalize():<21}" for name in COLUMNS).rstrip())
    agreeing = 0
    for price, published in PUBLISHED.items():
        pairs = [(f"{one:.6f}", f"{other:.6f}") for one, other in zip(ours[price], published, strict=True)]
        agreeing += sum(one == other for one, other in pairs)
        lines.append(f"{price:<7}" + "  ".join(f"{one} ({other})" for one, other in pairs))
    lines.append(f"{agreeing} of {len(PUBLISHED) * len(COLUMNS)} agree in every digit.")
    return "\n".join(lines)
