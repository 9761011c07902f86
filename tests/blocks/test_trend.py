"""A visit covariate of the time alone belongs to the curve, for the hazard and for the user."""

import numpy as np
import pandas as pd
import pytest

import torchlong as tl

AGES = np.array([0.0, 2, 4, 5])


def course(times):
    return 0.3 * times**2 - 1.5 * times


@pytest.fixture(scope="module")
def fit():
    """The hazard is 0.15 times the exponential of the subject's current value."""
    random, grid, rows = np.random.default_rng(1), np.arange(0.005, 6, 0.01), []
    for subject in range(250):
        line = np.polynomial.Polynomial(random.normal(0, [1, 0.2]))
        dead = (0.0015 * np.exp(course(grid) + line(grid))).cumsum() > random.exponential()
        end = grid[dead.argmax()] if dead[-1] else 6.0
        for time in np.arange(0.0, end):
            value = random.normal(course(time) + line(time), 0.4)
            rows.append((subject, time, value, end, int(dead[-1]), int(time > 0)))
    table = pd.DataFrame(rows, columns=["subject", "time", "y", "end", "died", "practised"])
    options = {"visit_covariates": "practised,time*time", "event": "end,died", "slopes": "free"}
    table["y"] += table["practised"]  # which shifts the measurements alone
    return tl.fit("linear", table, features="y", progress=False, **options)


def test_the_hazard_reads_the_curved_value(fit):
    table = fit.summary()
    for name in ("association[y]", "hazard_shape"):
        assert table["estimate"][name] == pytest.approx(1, abs=3 * table["standard_error"][name])
    assert table["standard_error"]["association[y]"] < 0.1
    check = fit.survival_check()
    assert (check["observed"] - check["expected"]).abs().max() < 0.05


def test_the_average_curve_and_each_subjects_have_the_trend(fit):
    np.testing.assert_allclose(fit.average_curve(AGES)["y"], course(AGES), atol=0.25)
    fitted = fit.fitted.to_frame()
    curves = fit.curves(fitted[["subject", "time"]])
    practice = fit.parameters["visit_effect[practised]"][0] * (fitted["time"] > 0)
    np.testing.assert_allclose(curves["y"] + practice, fitted["y"], atol=1e-9)
