"""The classical linear mixed model, its covariates, and the population's mean curve."""

import clinical
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import torchlong as tl

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.ConvergenceWarning")


@pytest.fixture(scope="module")
def trial():
    table = clinical.trial(0, 60)[0]
    table["practised"] = np.where(table["time"] > 0, "yes", "no")
    table["score"] += 0.8 * (table["practised"] == "yes")
    options = {"slopes": "free", "covariates": "arm", "visit_covariates": "practised"}
    return table, tl.fit("linear", table, iterations=400, progress=False, **options)


def exact(table):
    """The fixed effects, their standard errors and the likelihood, in closed form."""
    times, treated = (
        table["time"].to_numpy().reshape(-1, 5),
        (table["arm"] == "treated").to_numpy().reshape(-1, 5),
    )
    design = np.stack([times**0, times, treated, treated * times, times > 0], -1)
    values = table["score"].to_numpy().reshape(-1, 5, 1)

    def profile(x):
        lines = design[..., :2] @ np.array([[x[0], 0], [x[1], x[2]]])
        weights = np.linalg.inv(lines @ lines.swapaxes(1, 2) + x[3] ** 2 * np.eye(5))
        weighted = design.swapaxes(1, 2) @ weights
        covariance = np.linalg.inv((weighted @ design).sum(0))
        left = values - design @ (effects := covariance @ (weighted @ values).sum(0))
        total = np.linalg.slogdet(weights / (2 * np.pi))[1].sum() - (left * (weights @ left)).sum()
        return total / 2, effects[:, 0], np.diag(covariance) ** 0.5

    return profile(optimize.minimize(lambda x: -profile(x)[0], [4, 0, 0.5, 1]).x)


def test_it_is_the_linear_mixed_models_maximum(trial):
    table, fit = trial
    likelihood, effects, errors = exact(table)
    names = ["intercept[score]", "slope[score]", "intercept_shift[arm=treated]"]
    found = fit.summary().loc[
        [*names, "slope_shift[arm=treated]", "visit_effect[practised=yes][score]"]
    ]
    assert fit.log_likelihood == pytest.approx(likelihood, abs=0.5)
    assert (np.abs(found["estimate"] - effects) < 0.25 * errors).all()
    np.testing.assert_allclose(found["standard_error"], errors, rtol=0.1)
    rising = fit.individuals["slope"] > 0
    assert (
        rising == (table.groupby("subject")["arm"].first() == "placebo").to_numpy()
    ).mean() > 0.9


def test_the_mean_of_lines_is_the_average_line_with_its_interval(trial):
    table, fit = trial
    row = fit.summary().loc["position[score]", ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(fit.mean_curve([0.0]).iloc[0], row, rtol=1e-3)
    row = fit.summary().loc["velocity[score]", ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(fit.mean_curve([2.0], rate=True).iloc[0], row, atol=2e-3)
    practised = table["score"][table["time"] > 0].mean()
    assert fit.mean_curve([2.5])["score"].item() == pytest.approx(practised, abs=0.1)


def test_the_mean_of_paced_lines_is_steeper_than_the_typical_one(brief):
    fit = brief(clinical.dropout(0, 60)[0], "linear", features="score", iterations=60)
    numbers = fit.parameters
    expected = numbers["velocity"][0] * np.exp(numbers["log_acceleration_std"] ** 2 / 2)
    assert fit.mean_curve([70], rate=True)["score"].item() == pytest.approx(expected, rel=2e-3)
    assert expected > 1.02 * numbers["velocity"][0]


def test_a_forecast_takes_the_visit_covariates_that_it_is_given(trial):
    table, fit = trial
    first = table[:1]
    at = pd.DataFrame({"subject": 0, "time": 1.0, "Practised": ["no", "yes"]})
    without, practised = fit.predict(first, at)["score"]
    assert practised - without == pytest.approx(fit.parameters["visit_effect[practised=yes]"][0])
    with pytest.warns(tl.DataWarning, match="take 'practised' as at each subject's last visit"):
        assert fit.predict(first, [1.0])["score"].item() == pytest.approx(without)
    drawn = fit.simulate(50).to_frame()
    assert ((drawn["practised"] == "yes") == (drawn["time"] > 0)).all()
    assert stats.ttest_1samp(fit.residuals["score"][table["time"] == 0], 0).pvalue > 0.2


def test_a_product_is_the_column_that_a_user_would_have_made(brief):
    table = clinical.registry(0, 30)[0].eval("both = male * dose").eval("drift = male * time")
    options = {"features": "score", "slopes": "free"}
    ours = brief(table, "linear", covariates="male*dose", **options).parameters
    theirs = brief(table, "linear", covariates="male,dose,both", **options).parameters
    assert ours["slope_shift[male:dose]"] == pytest.approx(theirs["slope_shift[both]"])
    options = {"features": "score", "covariates": "male"}
    ours = brief(table, "linear", visit_covariates="male:time", **options).parameters
    theirs = brief(table, "linear", visit_covariates="drift", **options).parameters
    assert ours["visit_effect[male:time]"] == pytest.approx(theirs["visit_effect[drift]"])


def test_subjects_who_move_both_ways_are_warned_of():
    def warnings(table, **options):
        return " ".join(tl.check(table, "linear", features="score", **options).warnings)

    table = clinical.trial(0)[0]
    assert "plainly rises in" in warnings(table)
    assert "falls with arm=treated. " in warnings(table, covariates="arm")
    assert "--slopes free" in warnings(table)
    assert not warnings(table, slopes="free")
    assert not warnings(table[table["arm"] == "placebo"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slopes": "free", "sources": 1}, "no sources"),
        ({"covariates": "practised"}, "--visit-covariates"),
        ({"covariates": "male*dose*male"}, "say the same thing"),
        ({"covariates": "male", "visit_covariates": "male"}, "covariate of the subjects already"),
        (
            {"slopes": "free", "covariates": "male", "visit_covariates": "time*male"},
            "slope already",
        ),
        ({"visit_covariates": "years"}, "say the same thing"),
        ({"visit_covariates": "gaps"}, "missing for 0 at time 0"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, message):
    table = clinical.registry(0, 30)[0].eval("years = 2 * time")
    with pytest.raises(tl.InputError, match=message):
        tl.fit("linear", table.assign(gaps=table["dose"][1:]), features="score", **options)


def test_free_slopes_have_no_disease_age(trial):
    with pytest.raises(tl.InputError, match="no onset, pace or disease age"):
        trial[1].disease_age()
