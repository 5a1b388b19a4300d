"""Print the tables of the manual and the figures of the README, from the measurements in docs/results.

python -m benchmarks.result_tables
"""

import math
import statistics
from pathlib import Path

import pandas as pd

from benchmarks import leaderboard_page, small_speed, zoo_speed
from benchmarks.cifar10 import BALANCED, UNBALANCED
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
CIFAR10_PAIRS = {
    "Proposed − ideal": ("Proposed (SDR)", "Ideal FedAvg"),
    "Proposed − MSE threshold": ("Proposed (SDR)", "MSE threshold"),
    "`best` − ideal": ("best", "Ideal FedAvg"),
    "`best` − proposed": ("best", "Proposed (SDR)"),
}


def read_scores(name):
    """Indexed by setting, scheme and seed. A run that did not finish has NaN."""
    return pd.read_csv(RESULTS / f"{name}_seeds.csv").set_index(["Setting", "Scheme", "Seed"])[ACCURACY].sort_index()


def read_papers_scores(dataset):
    """Indexed by setting and scheme. Some are words, such as "fails"."""
    return pd.read_csv(RESULTS / f"{dataset}.csv", index_col=["Setting", "Scheme"])["Paper (%)"]


def paper_table(name, dataset, columns):
    scores, paper = read_scores(name), read_papers_scores(dataset)

    def cell(setting, scheme):
        own = scores[setting, scheme]
        ours = f"diverged in {own.isna().sum()} of {len(own)}" if own.isna().any() else mean_and_spread(own)
        if scheme not in PAPERS_SCHEMES:
            return ours
        theirs = str(paper[setting, scheme])
        return f"{ours} ({theirs if theirs.isalpha() else f'{float(theirs):.2f}'})"

    settings = [each for each in paper.index.unique(0) if all((each, scheme) in scores for scheme in columns)]
    rows = [[setting, *(cell(setting, scheme) for scheme in columns)] for setting in settings]
    return markdown(["Data", *columns.values()], rows)


def difference_table(name, settings, pairs):
    scores = read_scores(name)
    rows = [
        [setting, *(difference(scores[setting, first], scores[setting, second]) for first, second in pairs.values())]
        for setting in settings
    ]
    return markdown(["Data", *pairs], rows)


def momentum_figures():
    """What the schemes score on non-i.i.d. data under `cifar10_frozen`."""
    means = read_scores("cifar10")["non-i.i.d., balanced"].groupby("Scheme").mean()
    return f"ideal FedAvg scores {means['Ideal FedAvg']:.1f} and the paper's scheme {means['Proposed (SDR)']:.1f}"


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


def published_results():
    """Ours beside theirs, as two cells of each row of the README's table."""
    rows = []
    for name, dataset in (("mnist", "mnist"), ("cifar10_plain", "cifar10")):
        cells = [(setting, "Proposed (SDR)") for setting in BALANCED]
        ours, theirs = read_scores(name), read_papers_scores(dataset)
        ours, theirs = [ours[cell].mean() for cell in cells], [float(theirs[cell]) for cell in cells]
        rows.append(["{:.2f}, {:.2f}".format(*figures) for figures in (ours, theirs)])
    fedl = pd.read_csv(RESULTS / "fedl.csv", index_col="price").loc[0.1]
    rows.append(
        [f"{fedl[f'{of}sending_seconds']:.6f} s, {fedl[f'{of}sending_joules']:.6f} J" for of in ("", "published_")]
    )
    rows.append([f"{share:.2f}" for share in pd.read_csv(RESULTS / "yang.csv")[["ours", "published"]].mean()])
    ris = pd.read_csv(RESULTS / "ris_fl.csv", index_col="Seed").query("Case == 'With the surface'")
    rows.append([f"{1e4 * ris.loc[1, 'J']:.2f}; {ris['Round 100'].mean():.2f}", "2.76; 82.46"])
    return [f"| {ours} | {theirs} |" for ours, theirs in rows]


def losses_to_ideal():
    """The greatest mean loss of `best` and of `low_snr`."""
    runs = pd.read_csv(RESULTS / "leaderboard_seeds.csv").query("Task == 'main' and Variance <= 1")
    means = runs.groupby(["Entry", "Data", "Variance"])[ACCURACY].mean()
    loss_of_best = (means["ideal"].droplevel("Variance") - means["best"].groupby("Data").min()).max()
    loss_of_low_snr = -pd.read_csv(RESULTS / "low_snr.csv")["Difference"].min()
    return [f"`--config best` stays {within(loss_of_best)}", f"MNIST stays {within(loss_of_low_snr)}"]


def speed_claims():
    """As cells of the README's table: the geometric mean of our gains, with the least and the greatest."""
    times = pd.read_csv(small_speed.RESULTS)
    small = [small_speed.gains(times, tasks) for tasks in (small_speed.TUNED_ON, small_speed.OTHERS)]
    rows = [zoo_speed.gains(pd.read_csv(zoo_speed.RESULTS))[["ours"]], *small]

    def cell(gains):
        return f"{statistics.geometric_mean(gains):.1f}× ({gains.min():.1f} to {gains.max():.1f})"

    return [f"| {' | '.join(row.apply(cell))} |" for row in rows]


def tables():
    """What each page must hold."""
    return {
        "../README.md": [*published_results(), *losses_to_ideal(), *speed_claims()],
        "performance.md": [speed.table(pd.read_csv(speed.RESULTS)) for speed in (small_speed, zoo_speed)],
        "results.md": [
            paper_table("mnist", "mnist", PAPERS_SCHEMES),
            difference_table("mnist", BALANCED | UNBALANCED, NEIGHBOURS),
            paper_table("cifar10_plain", "cifar10", PAPERS_SCHEMES | {"best": "`best`"}),
            difference_table("cifar10_plain", BALANCED, CIFAR10_PAIRS),
            momentum_figures(),
            jpeg_figure(),
            mcmahan_table(),
            *leaderboard_page.tables(),
        ],
    }


if __name__ == "__main__":
    for page, found in tables().items():
        print(page, *found, sep="\n\n")
