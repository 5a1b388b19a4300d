"""Draw the figure of accuracy against noise from its table.

python -m benchmarks.noise_figure docs/results/noise.csv
"""

import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

COLOURS = {"The paper's scheme": "#D55E00", "Sending updates": "#0072B2", "low_snr": "#009E73"}


def main():
    path = Path(sys.argv[1])
    runs = pd.read_csv(path).query("Seed == 0")
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.subplots()
    [ideal] = runs.query("Method == 'Ideal FedAvg'")["Accuracy (%)"]
    axes.axhline(ideal, color="black", linestyle=":", linewidth=1, label="Ideal FedAvg")
    for method, colour in COLOURS.items():
        line = runs[runs["Method"] == method].sort_values("Variance")
        axes.semilogx(line["Variance"], line["Accuracy (%)"], "o-", color=colour, label=method)
    axes.set(xlabel="Noise variance on both links (the paper's is 0.01)", ylabel="Test accuracy (%)", ylim=(0, 100))
    axes.set_title("MNIST, 400 rounds, one seed", fontsize="medium")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize="small")
    figure.savefig(path.with_suffix(".png"), dpi=140, metadata={"Software": None})


if __name__ == "__main__":
    main()
