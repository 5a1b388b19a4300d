"""The table and the figure of accuracy against noise, for `python -m benchmarks.experiments noise`."""

import pandas as pd
from matplotlib.figure import Figure

from wfl_lightning import load_runs

COLOURS = {"The paper's scheme": "#D55E00", "Sending updates": "#0072B2", "low_snr": "#009E73"}


def method_of(run):
    if run["scheme"].startswith("Ideal FedAvg"):
        return "Ideal FedAvg"
    if run["channel.broadcast"] == "tracked":
        return "low_snr"
    return "Sending updates" if run["aggregation.send"] == "update" else "The paper's scheme"


def write(folder, path):
    """A run that did not finish has no accuracy."""
    rows = []
    for _, rounds in load_runs(folder).groupby("run"):
        run, accuracy = rounds.iloc[-1], 100 * rounds["test/accuracy"].tail(20).mean()
        method = method_of(run)
        variance = 0 if method == "Ideal FedAvg" else run["channel.downlink_noise_std"] ** 2
        rows.append([method, variance, run["seed"], accuracy if run["status"] == "finished" else None])
    table = pd.DataFrame(rows, columns=["Method", "Variance", "Seed", "Accuracy (%)"])
    table.sort_values(["Method", "Variance"]).to_csv(path, index=False, float_format="%.6g")
    draw(path)


def draw(path):
    runs = pd.read_csv(path).query("Seed == 0")
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.subplots()
    for ideal in runs.query("Method == 'Ideal FedAvg'")["Accuracy (%)"]:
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
