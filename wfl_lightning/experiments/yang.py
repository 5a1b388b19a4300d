"""Figure 5 of Yang, Jiang, Shi and Ding (arXiv:1812.11750): how often some receive beam meets a target of error.

With K = 20 and h_k ~ CN(0, I_N), a target γ is feasible if a unit beam f has min_k |fᴴh_k|² ≥ 1/γ.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from wfl_lightning.callbacks import AirCompAggregation, ChannelInversion, MaxMinBeams, WirelessChannel
from wfl_lightning.experiments.report.layout import COLUMN, PaperFigure, paper_style
from wfl_lightning.rounds.record import Round
from wfl_lightning.simulation.radio import radio_trials
from wfl_lightning.support.errors import check_count
from wfl_lightning.support.files import write_csv
from wfl_lightning.wireless.arrays import Complexes

_DEVICES = 20
_ANTENNAS = range(2, 9)
# By γ in dB, for each of _ANTENNAS. AirCompKit's author read these off the figure, to about ±0.03.
_PUBLISHED = {
    2: (0, 0.01, 0.10, 0.40, 0.77, 0.92, 0.99),
    3: (0, 0.14, 0.39, 0.78, 0.95, 0.97, 1),
    4: (0.02, 0.28, 0.64, 0.86, 0.99, 1, 1),
}


class _ReceiveBeam(MaxMinBeams):
    """The paper has no downlink, so no time goes into its beam."""

    def transmit(self, record: Round) -> Complexes:
        return np.eye(record.downlink.antennas, dtype=np.complex128)[0]


def feasible_shares(draws: int, seed: int = 0, solver: str = "search") -> pd.DataFrame:
    """Return our share and the published one, with a row for each target and number of antennas."""
    rows = []
    for column, antennas in enumerate(_ANTENNAS):
        channel = WirelessChannel(downlink_noise_std=0, uplink_noise_std=1, antennas=antennas)
        stages = [channel, _ReceiveBeam(solver), ChannelInversion(budget=1), AirCompAggregation()]  # type: ignore[arg-type]
        # The paper's error is that of the sum, and ours that of the mean. With P = σ² = 1, it is 1/min_k |fᴴh_k|².
        errors = _DEVICES**2 * radio_trials(stages, _DEVICES, draws, seed)["aggregation/mse"]
        for target_db, published in _PUBLISHED.items():
            share = float((errors <= 10 ** (target_db / 10)).mean())
            standard_error = (share * (1 - share) / draws) ** 0.5
            rows.append((target_db, antennas, share, standard_error, published[column]))
    return pd.DataFrame(sorted(rows), columns=["target_db", "antennas", "ours", "standard_error", "published"])


def reproduce(out: Path, draws: int, seed: int, solver: str) -> str:
    """Write the table and the figure into `out`, and return the table as text."""
    check_count("--draws", draws)
    shares = feasible_shares(draws, seed, solver)
    write_csv(out / "yang.csv", shares.columns, shares.itertuples(index=False))
    figure = _draw(shares)
    for suffix in ("pdf", "png"):
        figure.savefig(out / f"yang.{suffix}")
    lines = [f"The feasible share of {draws} draws, with the published share in brackets:"]
    lines.append(f"{'Antennas':<10}" + "".join(f"{antennas:<13}" for antennas in _ANTENNAS).rstrip())
    for target_db, row in shares.groupby("target_db"):
        cells = (f"{ours:.2f} ({published:.2f})" for ours, published in zip(row.ours, row.published, strict=True))
        lines.append(f"{f'{target_db} dB':<10}" + "  ".join(cells))
    lines.append("The paper has 100 trials of its DC method. Its shares were read off the figure, to about 0.03.")
    return "\n".join(lines)


def _draw(shares: pd.DataFrame) -> PaperFigure:
    with paper_style():
        figure = PaperFigure(COLUMN, 2.5)
        axes = figure.subplots()
        for (target_db, row), marker in zip(shares.groupby("target_db"), "os^", strict=True):
            [ours] = axes.plot(row.antennas, row.ours, marker=marker, label=f"{target_db} dB, ours")
            label, color = f"{target_db} dB, Yang et al.", ours.get_color()
            axes.plot(row.antennas, row.published, f"{marker}--", color=color, markerfacecolor="white", label=label)
        axes.set(xlabel="Antennas", ylabel="Feasible share")
        axes.legend(loc="lower right")
    return figure
