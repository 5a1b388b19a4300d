"""Print the tables of the manual and the figures of the README, from each run's score in docs/results.

python -m benchmarks.result_tables
"""

import math
from pathlib import Path

import pandas as pd

from benchmarks import leaderboard_page
from benchmarks.tables import difference, markdown, mean_and_spread

RESULTS = Path(__file__).parents[1] / "docs" / "results"
ACCURACY = "Accuracy (%)"
PAPERS_SCHEMES = {
    "Ideal FedAvg": "Ideal FedAvg",
    "Proposed (SDR)": "Proposed",
    "MSE threshold": "MSE threshold",
    "Truncated inversion": "Truncated inversion",
}
NEIGHBOURS = {
    "Proposed − ideal": ("Proposed (SDR)", "Ideal FedAvg"),
    "Proposed − MSE threshold": ("Proposed (SDR)", "MSE threshold"),
    "MSE threshold − truncated inversion": ("MSE threshold", "Truncated inversion"),
}


def read_scores(name):
    """Indexed by setting, scheme and seed. A run that did not finish has NaN."""
    return pd.read_csv(RESULTS / f"{name}_seeds.csv").set_index(["Setting", "Scheme", "Seed"])[ACCURACY].sort_index()


def paper_table(name):
    scores = read_scores(name)
    paper = pd.read_csv(RESULTS / f"{name}.csv", index_col=["Setting", "Scheme"])["Paper (%)"]

    def cell(setting, scheme):
        theirs = str(paper[setting, scheme])
        return f"{mean_and_spread(scores[setting, scheme])} ({theirs if theirs.isalpha() else f'{float(theirs):.2f}'})"

    rows = [[setting, *(cell(setting, scheme) for scheme in PAPERS_SCHEMES)] for setting in paper.index.unique(0)]
    return markdown(["Data", *PAPERS_SCHEMES.values()], rows)


def order_table(name):
    scores = read_scores(name)
    rows = [
        [
            setting,
            *(difference(scores[setting, first], scores[setting, second]) for first, second in NEIGHBOURS.values()),
        ]
        for setting in pd.read_csv(RESULTS / f"{name}.csv")["Setting"].unique()
    ]
    return markdown(["Data", *NEIGHBOURS], rows)


def momentum_table():
    scores = read_scores("cifar10_momentum")
    runs = [
        ("None", "The paper's", "server_optimizer=None", "Guo et al. (SDR)"),
        ("0.9", "The paper's", "server_optimizer=SGD", "Guo et al. (SDR)"),
        ("0.9", "Tracked, with updates", "server_optimizer=SGD", "Guo et al. (SDR), broadcast=tracked, send=update"),
    ]
    rows = []
    for momentum, links, setting, scheme in runs:
        ideal, own = scores[setting, "Ideal FedAvg"], scores[setting, scheme]
        rows.append([momentum, links, mean_and_spread(ideal), mean_and_spread(own), difference(own, ideal)])
    return markdown(["Momentum", "Links", "Ideal FedAvg", "Proposed", "Difference"], rows)


def jpeg_figure():
    on_originals = read_scores("cifar10_momentum")["server_optimizer=SGD", "Ideal FedAvg"]
    on_copies = pd.read_csv(RESULTS / "cifar10_jpeg_seeds.csv", index_col="Seed")[ACCURACY]
    return f"a difference of {difference(on_copies, on_originals)}"


def mcmahan_table():
    theirs = {(10, "iid"): 87, (10, "shards"): 664, (600, "iid"): 1474, (600, "shards"): 1796}
    runs = pd.read_csv(RESULTS / "mcmahan.csv").query("target == 0.97")
    rows = []
    for (batch_size, partition, rate), cell in runs.groupby(["batch_size", "partition", "learning_rate"]):
        counts = ", ".join("over 2,000" if math.isnan(count) else f"{count:,.0f}" for count in cell["rounds"])
        method = "FedAvg, B = 10" if batch_size == 10 else "FedSGD, B = 600"
        rows.append([method, f"`{partition}`", f"{rate:g}", counts, f"{theirs[batch_size, partition]:,}"])
    return markdown(["Method", "Split", "Our η", "Our rounds, for each seed", "Their rounds"], rows)


def within(points):
    return f"within {math.ceil(10 * points) / 10} points of ideal FedAvg"


def readme_figures():
    """The balanced rows of the MNIST table, and the greatest mean loss of `best` and of `low_snr`."""
    balanced_rows = "".join(paper_table("mnist").splitlines(keepends=True)[:4])
    runs = pd.read_csv(RESULTS / "leaderboard_seeds.csv").query("Task == 'main' and Variance <= 1")
    means = runs.groupby(["Entry", "Data", "Variance"])[ACCURACY].mean()
    loss_of_best = (means["ideal"].droplevel("Variance") - means["best"].groupby("Data").min()).max()
    loss_of_low_snr = -pd.read_csv(RESULTS / "low_snr.csv")["Difference"].min()
    return [balanced_rows, f"`--config best` stays {within(loss_of_best)}", f"MNIST stays {within(loss_of_low_snr)}"]


def tables():
    """What each page must hold."""
    return {
        "../README.md": readme_figures(),
        "results.md": [
            paper_table("mnist"),
            order_table("mnist"),
            paper_table("cifar10"),
            momentum_table(),
            jpeg_figure(),
            mcmahan_table(),
            *leaderboard_page.tables(),
        ],
    }


if __name__ == "__main__":
    for page, found in tables().items():
        print(page, *found, sep="\n\n")
