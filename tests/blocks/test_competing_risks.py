"""Several causes, a spline for the baseline, the slope in the hazard, and late entry."""

import numpy as np
import pandas as pd
import pytest
import registries
import torch

import torchlong as tl
from torchlong.model.panel import FollowUp

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.DataWarning")

LINES = {"slopes": "free", "features": "y", "progress": False}


@pytest.fixture(scope="module")
def competing():
    table, options = registries.rival_causes(0, 150), {"baseline": "spline", "association": "both"}
    return table, tl.fit("linear", table, event="end,status=death+cure", **options, **LINES)


def test_each_cause_has_its_own_associations(competing):
    rows = competing[1].summary(0.99)
    truths = {"association[death]": 0.8, "association[cure]": 0}
    for row, truth in (
        truths | {"slope_association[death]": 0, "slope_association[cure]": -2}
    ).items():
        assert rows.loc[row, "lower"] < truth < rows.loc[row, "upper"]
    assert rows.loc["association[death]", "lower"] > 0
    assert "competing risks (death, cure)" in competing[1].methods()


def test_survival_and_the_incidences_sum_to_one(competing):
    table, fit = competing
    found = fit.predict(table.query("year < 1 and end > 2")[["id", "year", "y"]][:8], [3, 5])
    chances = found[["survival", "incidence_death", "incidence_cure"]].to_numpy()
    np.testing.assert_allclose(chances.sum(1), 1)
    assert (chances[1::2, 1:] > chances[::2, 1:]).all()


def test_a_row_with_no_values_says_that_the_subject_was_alive(competing):
    past = pd.DataFrame({"id": "new", "year": [0, 0.6, 3], "y": [1.0, 1.2, np.nan]}, [0, 1, 1])
    with pytest.warns(tl.DataWarning, match="still free of the event"):
        known = competing[1].predict(past, [3, 5])["survival"].to_numpy()
    unknown = competing[1].predict(past[:2], [3, 5])["survival"].to_numpy()
    assert known[0] == pytest.approx(1)
    assert known[1] == pytest.approx(unknown[1] / unknown[0], abs=0.02)


def test_a_saved_run_forecasts_the_same(competing, tmp_path):
    table, fit = competing
    fit.save(tmp_path)
    past = table[["id", "year", "y"]][:2]
    pd.testing.assert_frame_equal(tl.load(tmp_path).predict(past, [4]), fit.predict(past, [4]))


@pytest.mark.long
def test_survivors_who_enter_late_are_not_taken_for_the_population():
    table = registries.survivors(0, 600)
    fit, naive = (
        tl.fit("linear", table, event="end,died", late_entry=x, **LINES) for x in (None, False)
    )
    own, other = (x.mean_curve([75]).iloc[0] for x in (fit, naive))
    assert other["y_upper"] < 0 < own["y_upper"]
    assert own["y_lower"] < 0
    assert "earliest entry" in fit.methods()


def test_the_risk_before_entry_is_integrated_alike_however_many_visits_follow():
    start, entry, end, breaks = map(
        torch.tensor, (40.0, [85.0], [93.0], [[86.0 + k for k in range(7)]])
    )
    whole = FollowUp.of(entry, end, 0 * end, breaks).since(start.item())
    times, weights = whole.nodes
    assert (weights * 9 * (times / 90) ** 8).sum().item() == pytest.approx(
        90 * ((93 / 90) ** 9 - (40 / 90) ** 9), rel=1e-4
    )
