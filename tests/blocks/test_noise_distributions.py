"""The built-in noise distributions, against scipy and against quadrature."""

import clinical
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import torchlong as tl
from torchlong.model.parameters import tensor
from torchlong.recipes.noise import measurements

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.ConvergenceWarning")


def noise_of(kind, **entry):
    return measurements({"laws": {"y": {"law": kind, **entry}}, "linked": True}, ["y"], None)


def named(noise, own):
    return {x.name: tensor(value).view(-1) for x, value in zip(noise.parameters, own, strict=True)}


def log_probs(noise, values, curve, own):
    scores = noise.scores(np.array(values, float)[:, None], None)
    return noise.log_prob(named(noise, own), scores, torch.full_like(scores.values, curve))


@pytest.mark.parametrize(
    ("kind", "own", "theirs"),
    [
        ("gaussian", [0.5], stats.norm(1.25, 0.5)),
        ("student", [0.5, 1.5], stats.t(1.5, 1.25, 0.5)),
        ("student", [0.5, 200], stats.t(200, 1.25, 0.5)),
        ("lognormal", [0.5], stats.lognorm(0.5, scale=np.exp(1.25))),
    ],
)
@pytest.mark.parametrize("limits", [(0.5, 6.0), (2.0, 3.0)])
def test_densities_and_censored_chances_are_scipys(kind, own, theirs, limits):
    low, high = limits
    found = log_probs(noise_of(kind, censor=limits), [low - 0.1, low, 2.5, high], 1.25, own)
    expected = [theirs.logcdf(low), theirs.logcdf(low), theirs.logpdf(2.5), theirs.logsf(high)]
    np.testing.assert_allclose(found, expected, atol=2e-4)


def test_ordinal_draws_have_the_chances_of_the_likelihood():
    levels, own = [0, 1, 2, 5, 7], [1.1, [0.5, 2.0, 1.0]]
    law = noise_of("ordinal", levels=levels, anchors=[0, 2])
    chances = log_probs(law, levels, 2.0, own).exp().numpy()
    curves, parameters = torch.full((40_000, 1), 2.0).double(), named(law, own)
    draws = law.sample(parameters, curves, np.random.default_rng(0))
    assert chances.sum() == pytest.approx(1)
    assert stats.chisquare([(draws == x).sum() for x in levels], 40_000 * chances).pvalue > 1e-3
    assert law.expected(parameters, curves)[0].item() == pytest.approx(chances @ levels)


def by_quadrature(fit, table, feature, cells):
    """Over each subject's intercept and slope, on a plain grid."""
    numbers, nodes = fit.parameters, np.linspace(-5, 5, 101)
    grid = np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2)
    weights = stats.norm.logpdf(grid).sum(1) + 2 * np.log(nodes[1] - nodes[0])
    lines = grid @ np.linalg.cholesky(numbers["covariance"]).T
    lines += [*numbers["position"], *numbers["velocity"]]
    total = 0.0
    for _, rows in table.groupby("subject"):
        curves = lines[:, :1] + lines[:, 1:] * (rows["time"].to_numpy() - numbers["reference_time"])
        total += special.logsumexp(cells(rows[feature].to_numpy(), curves).sum(1) + weights)
    return total


@pytest.mark.parametrize("feature", ["capped", "grade", "sign"])
def test_the_likelihood_is_that_of_quadrature(feature):
    table = clinical.battery(0, 40)[0]
    options = {"censor": "capped=:27"} if feature == "capped" else {"noise_law": "ordinal"}
    options |= {"features": feature, "slopes": "free", "iterations": 60, "progress": False}
    fit = tl.fit("linear", table, **options)
    std, inner = fit.parameters["noise_std"], fit.parameters.get("threshold[grade=2]")

    def cells(values, curves):
        if feature == "capped":
            exact = stats.norm.logpdf(values, curves, std)
            return np.where(values < 27, exact, stats.norm.logsf(27, curves, std))
        edges = [0.0] if inner is None else [fit.parameters[f"threshold[grade={k}]"] for k in "123"]
        edges, scale = np.array([-np.inf, *edges, np.inf]), std * 3**0.5 / np.pi
        low, high = (special.expit((edges[values + k] - curves) / scale) for k in (0, 1))
        return np.log(high - low + 1e-300)

    assert fit.log_likelihood == pytest.approx(by_quadrature(fit, table, feature, cells), abs=0.3)


@pytest.fixture(scope="module")
def battery():
    table, truth = clinical.battery(1)
    options = {"sources": 0, "iterations": 240, "progress": False, **clinical.BATTERY}
    return table, pd.Series(truth), tl.fit("linear", table, **options)


def test_each_law_gives_back_its_truth(battery):
    _, truth, fit = battery
    found = fit.summary().loc[truth.index]
    assert ((found["estimate"] - truth).abs() < 3 * found["standard_error"]).all()
    assert (found["standard_error"] < 0.25 * truth.abs()).all()


def test_forecasts_and_simulations_stay_within_what_can_be_observed(battery):
    table, _, fit = battery
    new = table[table["grade"] == 1].groupby("subject").head(1).head(20)
    found = fit.predict(new, new.assign(time=new["time"] - 2), samples=200)
    chances = found.filter(like="grade_probability_")
    assert list(chances) == [f"grade_probability_{k}" for k in range(4)]
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    np.testing.assert_allclose(chances @ range(4), found["grade"])
    assert found[["grade_lower", "grade_upper"]].isin(range(4)).all(axis=None)
    assert found["capped_upper"].max() == 27
    assert found["skewed_lower"].min() > 0
    drawn = fit.simulate(300).to_frame()
    assert (set(drawn["grade"]), set(drawn["sign"])) == ({0, 1, 2, 3}, {0, 1})
    assert (drawn["capped"] == 27).mean() == pytest.approx((table["capped"] == 27).mean(), abs=0.05)
    assert np.log(drawn["skewed"]).std() == pytest.approx(np.log(table["skewed"]).std(), rel=0.15)
    with pytest.raises(tl.InputError, match="knows the levels 0, 1, 2, 3"):
        fit.personalize(new.assign(grade=7))


def test_a_ceiling_leaves_the_velocity_alone_once_it_is_named():
    table, truth = clinical.ceiling(0, 300)
    options = {"iterations": 200, "progress": False}
    plain = tl.fit("linear", table, **options)
    censored = tl.fit("linear", table, censor={"score": (None, truth["limit"])}, **options)
    assert plain.parameters["velocity"][0] < 1.4
    assert censored.parameters["velocity"][0] == pytest.approx(2, rel=0.1)
    assert censored.parameters["noise_std"] == pytest.approx(1.5, rel=0.1)
    assert (censored.residuals["score"] == 0).mean() > 0.2


def test_marked_cells_are_censored_as_named_limits_are(brief, tmp_path):
    table, truth = clinical.ceiling(0, 20)
    limit, cells = truth["limit"], table["score"].astype(object)
    table.assign(score=cells.mask(cells == limit, f"> {limit}")).to_csv(
        tmp_path / "a.csv", index=False
    )
    marked, named = (
        brief(tmp_path / "a.csv", "linear"),
        brief(table, "linear", censor=f"score=:{limit}"),
    )
    pd.testing.assert_frame_equal(marked.individuals, named.individuals)
    tl.write_cohort(drawn := marked.simulate(30), tmp_path / "new.csv")
    assert drawn.censored.any()
    np.testing.assert_array_equal(tl.read_cohort(tmp_path / "new.csv").censored, drawn.censored)


def test_a_new_subject_may_be_censored_under_a_fit_that_had_none(brief):
    fit = brief(clinical.ceiling(0, 20, share=0)[0], "linear")
    new = pd.DataFrame(
        {"subject": ["exact", "above", "below"], "time": 70, "score": ["20", ">20", "≤20"]}
    )
    exact, above, below = fit.personalize(new)["onset"]
    assert above < exact - 0.3 < exact + 0.3 < below


def test_yes_and_no_are_a_binary_feature(brief):
    table = clinical.battery(0, 20)[0]
    options = {"features": "sign", "noise_law": "ordinal"}
    words = table.assign(sign=table["sign"].map({0: "No", 1: "yes "}))
    assert (
        brief(words, "logistic", **options).parameters
        == brief(table, "logistic", **options).parameters
    )


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("linear", {"noise_law": "poisson"}, "Unknown noise distribution 'poisson'"),
        ("linear", {"noise_law": "grad=ordinal"}, "names 'grad', but the scores"),
        ("linear", {"noise_law": ["grade=ordinal", "grade=student"]}, "twice for grade"),
        ("linear", {"noise_law": "heavy=lognormal"}, "log-normal value is positive"),
        ("linear", {"noise_law": "ordinal"}, "2 to 100 levels, and 'heavy'"),
        ("linear", {"noise_law": "grade=ordinal", "censor": "grade=0:3"}, "cannot be censored"),
        ("linear", {"noise_law": "grade=ordinal", "noise": "shared"}, "Shared noise needs"),
        ("linear", {"censor": "heavy=5:1"}, "lower and then the upper"),
        ("linear", {"censor": "heavy=100:"}, "Nearly every value"),
        (
            tl.GeodesicModel(tl.geometry.Sphere(3), noise="per-feature"),
            {"noise_law": "grade=ordinal"},
            "cannot be ordinal",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::torchlong.DataWarning")
def test_a_law_that_cannot_work_is_refused_by_name(model, options, message):
    with pytest.raises(tl.InputError, match=message):
        tl.fit(model, clinical.battery(0, 30)[0], features="heavy,skewed,grade", **options)


def test_skewed_paces_leave_log_normal_forecasts_within_their_bounds(brief):
    table = clinical.dropout(0, 40)[0].eval("score = exp(score / 3)")
    fit = brief(table, "linear", features="score", noise_law="lognormal", iterations=40)
    first = table.groupby("subject").head(1)
    found = fit.predict(first, first.eval("time = time + 5"), samples=200)
    assert found.eval("score_lower < score < score_upper").all()
    mean, lower, upper = fit.mean_curve([70]).iloc[0]
    assert lower * upper == pytest.approx(mean**2)
    assert np.log(mean) == pytest.approx(10 / 3, abs=0.4)


def test_ordered_categories_are_levels():
    grades = pd.Categorical(["mild", "severe", None], ["none", "mild", "severe"], ordered=True)
    table = pd.DataFrame({"id": "a", "age": [1, 2, 3], "grade": grades, "other": 1.0})
    np.testing.assert_array_equal(
        tl.read_cohort(table, features="grade,other").values[:, 0], [1, 2, np.nan]
    )
