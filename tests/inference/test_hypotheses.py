"""Terms by formula, contrasts, joint tests, comparisons, clusters and residuals."""

import numpy as np
import pandas as pd
import pytest
import registries
import statsmodels.formula.api as smf
from scipy import stats

import torchlong as tl
from torchlong.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.DataWarning")

LINES = {"slopes": "free", "features": "y", "serial": "off", "progress": False}
TABLE = registries.sites(0, 12, size=6)
LOW, ZERO = "slope_shift[dose=low]", "slope_shift[dose=zero]"


def theirs(formula, random="~year"):
    return smf.mixedlm(formula, TABLE, groups="id", re_formula=random).fit(reml=False)


@pytest.fixture(scope="module")
def small():
    return tl.fit("linear", TABLE, covariates="arm", **LINES)


@pytest.fixture(scope="module")
def large():
    return tl.fit("linear", TABLE, covariates=["arm", "slope ~ dose"], **LINES)


def test_a_covariate_of_the_slope_alone_is_the_mixed_models(large):
    other = theirs("y ~ year * arm + year:dose")
    assert "intercept_shift[dose=low]" not in large.summary().index
    assert large.log_likelihood == pytest.approx(other.llf, abs=0.3)
    names = ["year:dose[T.low]", "year:dose[T.zero]"]
    covariance = other.cov_params().loc[names, names].to_numpy()
    np.testing.assert_allclose(
        large.covariance().loc[[LOW, ZERO], [LOW, ZERO]], covariance, rtol=0.06
    )
    own = large.contrast(f"{LOW} - {ZERO}").iloc[0]
    assert own["standard_error"] ** 2 == pytest.approx([1, -1] @ covariance @ [1, -1], rel=0.06)
    assert own["estimate"] == pytest.approx(
        other.params[names] @ [1, -1], abs=0.1 * own["standard_error"]
    )
    wald = other.params[names] @ np.linalg.solve(covariance, other.params[names])
    test = large.joint_tests().set_index("covariate").loc["dose"]
    assert test["p_value"] == pytest.approx(stats.chi2.sf(wald, 2), abs=0.04)
    again = large.joint_tests(f"{LOW}; {ZERO}; {LOW} = {ZERO}").iloc[0]
    assert (again["terms"], again["p_value"]) == pytest.approx((2, test["p_value"]))


@pytest.mark.parametrize(
    ("options", "formula", "random"),
    [
        ({"random": "intercept", "covariates": "dose"}, "y ~ year * dose", "1"),
        ({"visit_covariates": "ns(year, 3)"}, "y ~ year + SPLINE", "~year"),
    ],
)
def test_other_terms_are_the_mixed_models(options, formula, random):
    knots = TABLE["year"].quantile([1 / 3, 2 / 3]).tolist()
    other = theirs(formula.replace("year + SPLINE", f"cr(year, knots={knots}) - 1"), random)
    slopes = {"slopes": "same"} if "random" in options else {}  # which random overrides
    fit = tl.fit("linear", TABLE, **options, **LINES | slopes)
    assert fit.log_likelihood == pytest.approx(other.llf, abs=0.3)


@pytest.mark.long
def test_a_planned_visit_as_a_category_gives_each_time_its_mean():
    table = TABLE.assign(year=TABLE["year"] // 1, visit="V" + (TABLE["year"] // 1).astype(str))
    fit = tl.fit("linear", table, visit_covariates="visit", **LINES)
    means = table.groupby("year")["y"].mean()
    np.testing.assert_allclose(fit.average_curve(means.index)["y"], means, atol=0.01)


@pytest.mark.long
def test_a_splines_joint_test_is_of_its_straight_term_too():
    age = np.random.default_rng(0).uniform(50, 90, len(TABLE))[TABLE["id"]]
    table = TABLE.assign(age=age, y=TABLE["y"] + 0.1 * age)
    tests = tl.fit("linear", table, covariates="intercept ~ ns(age, 3)", **LINES).joint_tests()
    assert tests["terms"].tolist() == [3, 2]
    assert tests["p_value"][0] < 1e-4 < 0.01 < tests["p_value"][1]


def test_a_reference_levels_effect_is_zero(large):
    found = large.contrast(f"slope + {LOW} - slope_shift[dose=high]")["estimate"].item()
    assert found == pytest.approx(large.summary()["estimate"][["slope[y]", LOW]].sum())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("slope_shift[dose=lo]", "no parameter 'slope_shift.dose=lo.'"),
        ("", "is empty"),
        ("3 = 2", "depends on the fit's parameters"),
        (f"{LOW} - {LOW}", "depends on the fit's parameters"),
        (f"{LOW} {ZERO}", "not arithmetic"),
        ("reference_time", "no covariance"),
    ],
)
def test_a_wrong_contrast_is_refused(large, text, message):
    with pytest.raises(tl.InputError, match=message):
        large.contrast(text)


@pytest.mark.long
def test_only_nested_fits_of_the_same_data_get_a_likelihood_ratio(small, large):
    found, gain = tl.compare(large, small), large.log_likelihood - small.log_likelihood
    assert (found.statistic, found.degrees_of_freedom) == pytest.approx((2 * gain, 2))
    assert found.p_value == pytest.approx(stats.chi2.sf(2 * gain, 2))
    other = tl.fit("linear", TABLE[::-1], covariates="dose", **LINES)
    assert tl.compare(small, other).p_value is None
    with pytest.raises(tl.InputError, match="not of the same visits"):
        tl.compare(small, tl.fit("linear", TABLE[4:], **LINES))
    with pytest.raises(tl.InputError, match="ordinal or censored"):
        tl.compare(small, tl.fit("linear", TABLE, censor="y=:11", **LINES))


@pytest.mark.long
def test_errors_by_cluster_are_those_of_the_sites_means(tmp_path):
    """With sites of one size, the arms' difference in slope is that of a t test of the sites."""
    table = registries.sites(1, 16, spread=2, size=40)
    table = table[table.groupby("site").cumcount() < 4 * 6]
    tl.fit("linear", table, covariates="arm", cluster="site", out=tmp_path, **LINES)
    own = tl.load(tmp_path).contrast("slope_shift[arm=B]").iloc[0]
    slopes = table.groupby(["arm", "site", "id"]).apply(
        lambda x: np.polyfit(x["year"], x["y"], 1)[0]
    )
    sites = slopes.groupby(["arm", "site"]).mean()
    lower, upper = stats.ttest_ind(sites["B"], sites["A"]).confidence_interval()
    assert [own["lower"], own["upper"]] == pytest.approx([lower, upper], abs=0.08 * (upper - lower))
    assert "clustered by site (16 clusters)" in tl.load(tmp_path).methods()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "arm"}, "too few"),
        ({"cluster": "site", "covariates": "first"}, "only where site is 0"),
        ({"cluster": "gappy"}, "have no value"),
        ({"cluster": "sight"}, "sight"),
    ],
)
def test_clusters_that_cannot_give_errors_are_refused(options, message):
    table = TABLE.assign(first=TABLE["site"] == 0, gappy=TABLE["site"].where(TABLE["id"] > 0))
    with pytest.raises(tl.InputError, match=message):
        tl.fit("linear", table, **options, **LINES)


def test_standardised_residuals_are_the_studentised_ones(small):
    rows, found = small.summary()["estimate"], small.standardized_residuals()
    stds, correlation = rows[["intercept_shift_std", "slope_shift_std"]], rows["slope_correlation"]
    between, expected = np.outer(stds, stds) * [[1, correlation], [correlation, 1]], []
    for (_, arm), own in TABLE.groupby(["id", "arm"]):
        lines = np.column_stack([np.ones(4), own["year"] - rows["reference_time"]])
        shifts = rows[["intercept_shift[arm=B]", "slope_shift[arm=B]"]].to_numpy() * (arm == "B")
        left = own["y"] - lines @ (rows[["intercept[y]", "slope[y]"]].to_numpy() + shifts)
        precision = np.linalg.inv(lines @ between @ lines.T + rows["noise_std"] ** 2 * np.eye(4))
        expected += [*precision @ left / np.diag(precision) ** 0.5]
    assert np.std(found["residual"] - expected) < 0.1
    assert len(small.plot_residuals().axes) == 3


@pytest.mark.long
def test_a_check_by_group_shows_the_group_that_the_model_misses(small):
    table = TABLE.assign(y=TABLE["y"] + 3 * (TABLE["dose"] == "low"))
    fit = tl.fit("linear", table, **LINES)
    medians = fit.predictive_check(2, 100, by="dose", data=table).query("percentile == 50")
    is_above = (medians["observed"] > medians["upper"]).groupby(medians["group"]).all()
    assert is_above.to_dict() == {"high": False, "low": True, "zero": False}
    assert len(small.plot_predictive_check(by="arm", simulations=10).axes) == 2


def test_the_commands(small, large, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    small.save("small")
    large.save("large")
    main(["analyze", "contrast", "large", f"{LOW} - {ZERO}", "--out", "contrast.csv"])
    expected = large.contrast(f"{LOW} - {ZERO}")["p_value"].item()
    assert pd.read_csv("contrast.csv")["p_value"].item() == pytest.approx(expected)
    main(["analyze", "compare", "small", "large"])
    assert f"p = {tl.compare(small, large).p_value:.3g}" in capsys.readouterr().out
    main(["analyze", "covariates", "large", "--joint"])
    assert "f_statistic" in capsys.readouterr().out
    main(
        ["diagnose", "residuals", "large", "--standardized", "--picture", "a.png", "--out", "a.csv"]
    )
    assert len(pd.read_csv("a.csv")) == len(TABLE)
    assert (tmp_path / "a.png").stat().st_size
    main(["diagnose", "predictive-check", "large", "--by", "arm", "--out", "check.csv"])
    assert {*pd.read_csv("check.csv")["group"]} == {"A", "B"}
