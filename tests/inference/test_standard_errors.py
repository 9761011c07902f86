"""Standard errors and likelihoods, against quadrature and closed forms."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import simulators as sim
import torch
from quadrature import Quadrature, _coordinates
from scipy import stats

import torchlong as tl
from torchlong.model.model import EFFECTS
from torchlong.shapes.comparisons import Comparison

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.ConvergenceWarning")

RUNS = Path(__file__).parents[1] / "saved_runs" / "format-2"


@pytest.fixture(scope="module")
def one_score():
    visits = sim.one_score(1, 80)[0]
    return visits, tl.fit("logistic", visits, iterations=400, progress=False), Quadrature(visits)


def test_the_log_likelihood_is_that_of_quadrature(one_score):
    _, fit, exact = one_score
    found = fit.criteria()
    assert 0 < found["monte_carlo_error"] < 0.25
    assert fit.log_likelihood == pytest.approx(exact.log_likelihood(fit.parameters), abs=0.6)
    assert found["degrees_of_freedom"] == 6
    assert found["bic"] - found["aic"] == pytest.approx(6 * (np.log(80) - 2))


def test_the_standard_errors_are_those_of_its_curvature(one_score):
    """With the manual's prior of the reference time, which is as wide as the visits' times."""
    visits, fit, exact = one_score
    point = torch.tensor(_coordinates(fit.parameters))
    information = -torch.autograd.functional.hessian(exact._value, point)
    information[2, 2] += 1 / visits["time"].var(ddof=0)
    level, _, reference, *logs = information.inverse().diag().sqrt().tolist()
    (p,), errors = fit.parameters["position"], fit.standard_errors
    assert errors["position"][0] == pytest.approx(level * p * (1 - p), rel=0.05)
    assert errors["reference_time"] == pytest.approx(reference, rel=0.05)
    for name, expected in zip(
        ("time_shift_std", "log_acceleration_std", "noise_std"), logs, strict=True
    ):
        assert errors[name] / fit.parameters[name] == pytest.approx(expected, rel=0.05)
    narrow, wide = fit.summary(0.5), fit.summary()
    assert ((wide["lower"] < narrow["lower"]) & (narrow["lower"] < wide["estimate"])).all()


def test_posterior_draws_have_the_moments_of_quadrature(one_score):
    visits, fit, _ = one_score
    own, values = visits[visits["subject"] == "s00004"][:2], fit.parameters
    shift, pace = np.meshgrid(np.linspace(-25, 25, 1500), np.linspace(-2.5, 2.5, 300))
    (p,), (v,) = values["position"], values["velocity"]
    density = stats.norm.pdf(shift, 0, values["time_shift_std"]) * stats.norm.pdf(
        pace, 0, values["log_acceleration_std"]
    )
    for time, score in own[["time", "score"]].to_numpy():
        warped = np.exp(pace) * (time - values["reference_time"] - shift)
        density *= stats.norm.pdf(
            score, 1 / (1 + (1 / p - 1) * np.exp(-v * warped / (p * (1 - p)))), values["noise_std"]
        )
    draws = fit.sample(own, samples=8000).to_frame()
    for name, grid in (("time_shift", shift), ("log_acceleration", pace)):
        mean = np.average(grid, weights=density)
        deviation = np.average((grid - mean) ** 2, weights=density) ** 0.5
        assert draws[name].mean() == pytest.approx(mean, abs=0.04 * deviation)
        assert draws[name].std() == pytest.approx(deviation, rel=0.04)


def test_the_likelihood_is_a_density_in_the_users_units(one_score):
    visits, fit, _ = one_score
    scaled = tl.fit(
        "logistic",
        visits.assign(score=30 - 30 * visits["score"]),
        range="score=30:0",
        iterations=400,
        progress=False,
    )
    assert scaled.log_likelihood == pytest.approx(
        fit.log_likelihood - len(visits) * np.log(30), abs=1
    )
    assert scaled.standard_errors["noise_std"] == pytest.approx(
        30 * fit.standard_errors["noise_std"], rel=0.05
    )


@pytest.mark.parametrize(
    ("model", "make", "options", "count"),
    [
        ("linear", sim.propagation, {"sources": 2}, 3 + 4 + 8 + 5),
        (
            "logistic",
            sim.propagation,
            {"sources": 2, "source_law": "laplace", "noise": "shared"},
            3 + 1 + 8 + 6,
        ),
        ("propagation", sim.propagation, {"sources": 1}, 3 + 4 + 5 + 3),
        ("spd", sim.tensors, {"sources": 1}, 3 + 1 + 12 + 5),
    ],
)
def test_what_the_data_cannot_tell_apart_is_not_counted(brief, model, make, options, count):
    fit = brief(make(0, 25)[0], model, iterations=30, **options)
    assert fit.criteria()["degrees_of_freedom"] == count
    errors = fit.summary()["standard_error"]
    assert (errors.drop("delays[memory]", errors="ignore") > 0).all()
    # Known effects would give the least that these can be.
    known = fit.parameters["time_shift_std"] / np.sqrt(2 * 25)
    assert 0.8 * known < errors["time_shift_std"] < 2.5 * known


def test_an_outlier_does_not_pass_for_information_on_the_noise():
    visits = sim.one_score(2, 40)[0]
    visits.loc[17, "score"] += 3
    fit = tl.fit("linear", visits, iterations=300, progress=False)
    least = fit.parameters["noise_std"] / np.sqrt(2 * len(visits))
    assert least < fit.standard_errors["noise_std"] < 1.5 * least


def test_a_likelihood_that_curves_the_wrong_way_is_pointed_out(one_score):
    """The log-likelihood is convex in the logarithm of a deviation that is far too small."""
    fit = one_score[1]
    assert not fit.summary().empty and not fit.warnings
    values = fit._result.values
    wrong = values[EFFECTS] | {"std": values[EFFECTS]["std"].index_fill(0, torch.tensor(1), 0.03)}
    fit = tl.Fit(fit._result.at(values | {EFFECTS: wrong}))
    with pytest.warns(tl.DataWarning, match="no clear maximum along .*log_acceleration_std"):
        fit.summary()
    assert "no clear maximum" in fit.warnings[0]


def test_the_end_of_a_last_straight_piece_has_no_standard_error(brief):
    fit = brief(sim.three_pieces(0, 14)[0], "piecewise", pieces=3, curve="linear")
    assert fit.standard_errors["final_time"] is None
    assert min(fit.standard_errors["rupture_times"]) > 0


def test_a_shape_fits_quadratics_are_its_distances(outlines, paper_fit, normal):
    result = paper_fit._result
    history = result.kind.fitted_history()
    subjects, modes = history.subjects, history.modes
    steps = torch.linalg.solve_triangular(
        torch.linalg.cholesky(modes.curvatures[0]).mT, normal(14, 4, 1), upper=True
    )
    rows = torch.stack([modes.rows[0], modes.rows[0] + steps[..., 0]])
    comparison = Comparison(result.shapes, subjects.data, outlines.cohort)
    misfits = torch.stack(
        [comparison.distances(factors)[:, 0] for factors in subjects.predict(rows)]
    )
    exact = subjects.prior.log_prob(rows) - subjects.total(misfits) / (
        2 * result.parameters["noise_std"] ** 2
    )
    torch.testing.assert_close(
        subjects.log_joint(rows).diff(dim=0), exact.diff(dim=0), atol=0.15, rtol=0.05
    )


def test_a_shape_fit_has_the_errors_of_known_effects_when_its_data_are_sharp(outline_fit):
    table, values = outline_fit.summary(), outline_fit.parameters
    expected = values["log_acceleration_std"] / np.sqrt(2 * 13)
    assert table["standard_error"]["log_acceleration_std"] == pytest.approx(expected, rel=0.4)
    before, after = (
        outline_fit.average_shape(values["reference_time"] + dt).volume() for dt in (-0.1, 0.1)
    )
    assert values["volume_change_rate"] == pytest.approx((after - before).item() / 0.2, abs=2e-3)
    assert np.isfinite(table).all().all()


def test_the_standard_errors_do_not_depend_on_the_order_of_the_rows(propagation_fit):
    result = replace(propagation_fit._result, statistics=None)
    data = replace(result.data, visits=result.visits[::-1], observed=result.data.observed[::-1])
    turned = replace(result, data=data, individuals=result.individuals[::-1])
    pd.testing.assert_frame_equal(tl.Fit(turned).summary(), propagation_fit.summary())


@pytest.mark.parametrize("seed", [0, 3])
def test_deviations_that_the_data_do_not_determine_are_named(seed):
    """Equal paces and two close visits. The fit takes the onsets' spread for one of paces."""
    random = np.random.default_rng(seed)
    times, onsets = (
        random.normal(70, 4, (10, 1)) + np.array([0, 0.3]),
        random.normal(70, 3, (10, 1)),
    )
    values = random.normal(0.5 + 0.06 * (times - onsets), 0.03)
    table = sim.table(np.repeat(range(10), 2), times.ravel(), values.ravel(), ["score"])
    with pytest.warns(tl.DataWarning, match="do not determine .*trust neither"):
        tl.fit("linear", table, progress=False).summary()


def test_an_ample_cohort_gets_no_such_warning(propagation_fit):
    propagation_fit.summary()
    assert not propagation_fit.warnings


def test_a_piecewise_prior_drawn_from_the_data_adds_no_information_on_deviations():
    """All that is left of it is the power of each standard deviation that every model has."""
    result = tl.load(RUNS / "piecewise-logistic")._result
    values, effects = result.values[EFFECTS], result.model.effects
    factors = torch.linspace(0.5, 2, len(effects.effects)).double()

    def gain(root):
        return (effects.log_prior(values | {"root": root}) - effects.log_prior(values)).item()

    assert gain(factors[:, None] * values["root"]) == pytest.approx(0.05 * factors.log().sum())
    assert gain(effects.stds(values).diag()) > 0.01
