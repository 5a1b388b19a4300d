"""The published tables say what the published runs scored."""

import pandas as pd
import pytest
from scipy import stats

from benchmarks.result_tables import ACCURACY, RESULTS, read_scores, tables
from tests.helpers import PROJECT


def test_the_manuals_tables_follow_from_the_runs():
    for page, found in tables().items():
        for table in found:
            assert table in (PROJECT / "docs" / page).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["mnist", "leaderboard"])
def test_the_reports_tables_follow_from_the_runs(name):
    scores = read_scores(name)
    for row in pd.read_csv(RESULTS / f"{name}.csv").to_dict("records"):
        own = scores[row["Setting"], row["Scheme"]]
        assert (row[ACCURACY], row["Seeds"]) == pytest.approx((own.mean(), own.count()))
        if row["Scheme"] != "Ideal FedAvg":
            ideal = scores[row["Baseline"].removeprefix("Ideal FedAvg, "), "Ideal FedAvg"]
            interval = stats.ttest_rel(own, ideal).confidence_interval(0.95)
            assert (row["Difference low"], row["Difference high"]) == pytest.approx(interval)
