import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import simulators as sim
import torch
from quadrature import Quadrature
from scipy import stats
from scipy.special import expit
from shapes import near

import torchlong as tl
from torchlong import geometry as g
from torchlong.blocks.curves.frame import Frame


def fit(model, table, **options):
    found = tl.fit(model, table, progress=False, **options)
    assert found.converged
    return found


@pytest.mark.long
def test_one_score_lands_on_the_exact_maximum():
    visits, _ = sim.one_score(7, n=100)
    assert visits["score"].min() < 0 < 1 < visits["score"].max()
    found, exact = fit("logistic", visits).parameters, Quadrature(visits)
    assert exact.log_likelihood(found) == near(
        Quadrature(visits, 2).log_likelihood(found), abs=0.01
    )
    assert -0.01 < exact.maximum(sim.LOGISTIC) - exact.log_likelihood(found) < 0.5


def test_delays_are_recovered_with_missing_cells(propagation_fit):
    parameters = propagation_fit.parameters
    np.testing.assert_allclose(parameters["delays"], sim.DELAYS, rtol=0.12)
    np.testing.assert_allclose(parameters["noise_std"], 0.04, rtol=0.12)
    ages = np.array([70.0, 80.0])
    first = [
        propagation_fit.average_curve(ages + delay).iloc[:, 0] for delay in parameters["delays"]
    ]
    np.testing.assert_allclose(propagation_fit.average_curve(ages), np.transpose(first))
    assert np.isfinite(propagation_fit.fitted.values).all()


def test_position_and_velocity_describe_the_average_curve(propagation_fit):
    parameters = propagation_fit.parameters
    ages = parameters["reference_time"] + np.array([-1e-4, 0, 1e-4])
    before, now, after = propagation_fit.average_curve(ages)["memory"]
    assert (now, (after - before) / 2e-4) == pytest.approx(
        (parameters["position"], parameters["velocity"])
    )


def test_two_seeds_give_the_same_sources(propagation_fit):
    other = fit("propagation", sim.propagation(0, 150)[0], sources=2, seed=1).individuals
    for name in ("onset", "source_1", "source_2"):
        assert other[name].corr(propagation_fit.individuals[name]) > 0.98


@pytest.mark.parametrize(
    ("metric", "isotropic"), [("affine-invariant", True), ("log-euclidean", False)]
)
@pytest.mark.long
def test_tensors(metric, isotropic):
    visits, truth = sim.tensors(1, n=40, isotropic=isotropic, metric=metric)
    found = fit(tl.SPDModel(metric=metric, sources=1), visits)
    for name in truth:
        assert found.individuals[name].corr(truth[name]) > 0.9
    if not isotropic:
        assert found.parameters["noise_std"] == near(1e-5, rel=0.1)


@pytest.mark.long
def test_directions_on_the_sphere():
    random = np.random.default_rng(0)
    subject, times, warped, truth = sim.follow_up(random, 60, 3.0, 0.3, ages=2.0)
    # Along a great circle through the pole; a space shift is a latitude off it.
    along, off = 0.05 * warped, 0.2 * random.standard_normal(60)[subject]
    clean = np.stack([np.sin(along) * np.cos(off), np.sin(off), np.cos(along) * np.cos(off)], 1)
    table = sim.table(subject, times, random.normal(clean, 0.01), ["u", "v", "w"])
    found = fit(tl.GeodesicModel(g.Sphere(3)), table)
    assert min(found.individuals[name].corr(truth[name]) for name in truth) > 0.9
    np.testing.assert_allclose(np.linalg.norm(found.fitted.values, axis=1), 1)


def test_a_metric_alone_fits_as_its_closed_form_does(brief):
    visits = sim.one_score(0, n=15)[0].assign(score=lambda t: 1 + t["score"])

    class Logarithms(g.Flat):
        to_chart, from_chart = staticmethod(torch.log), staticmethod(torch.exp)

    manifolds = (Logarithms(1), g.MetricManifold(1, lambda x: x[None] ** -2, steps=2))
    closed, integrated = (brief(visits, tl.GeodesicModel(m), iterations=20) for m in manifolds)
    np.testing.assert_allclose(integrated.fitted.values, closed.fitted.values, atol=0.05)


def test_the_example_of_a_users_own_manifold(tmp_path):
    example = runpy.run_path(Path(__file__).parents[2] / "examples" / "own_manifold.py")
    found = example["fit"]
    growth = np.divide(found.parameters["velocity"], found.parameters["position"])
    np.testing.assert_allclose(growth, [0.3, 0.1], rtol=0.1)
    found.save(tmp_path / "run")
    with pytest.raises(tl.InputError, match=r"manifold of your own \(Positive\)"):
        tl.load(tmp_path / "run")
    loaded = tl.load(tmp_path / "run", manifold=example["Positive"](2))
    np.testing.assert_array_equal(loaded.fitted.values, found.fitted.values)


@pytest.mark.long
def test_laplace_sources_are_told_apart_where_gaussian_ones_would_be_rotated():
    random = np.random.default_rng(0)
    subject, times, warped, _ = sim.follow_up(random, 400, 3.0, 0.2)
    sources = random.laplace(0, 0.5**0.5, (400, 2))
    clean = 0.3 * warped[:, None] + sources[subject] @ [[1.0, -1, 0], [1, 0, -1]]
    table = sim.table(subject, times, random.normal(clean, 0.1), ["a", "b", "c"])
    found = fit(tl.LinearModel(sources=2, source_law="laplace", noise="shared"), table)
    matches = np.abs(np.corrcoef(found.individuals[["source_1", "source_2"]].T, sources.T)[:2, 2:])
    assert matches.max(0).min() > 0.98  # the principal axes reach 0.71
    assert found.parameters["noise_std"] == near(0.1, rel=0.05)
    assert stats.kurtosis(found.simulate(4000).truth["source_1"]) > 1.5


@pytest.mark.parametrize("manifold", [g.Logistic(3), g.Sphere(4), g.AffineInvariant(2)])
def test_shifts_are_orthogonal_in_the_metric_and_a_slide_keeps_the_curves(manifold, normal):
    frame = Frame(
        0.5 * normal(manifold.size), *(0.2 * normal(*rows, manifold.size) for rows in ((), (2,)))
    ).projected(manifold)
    stages, sources, nudge = normal(5), normal(5, 2), 1e-6 * torch.eye(3, dtype=torch.float64)
    point = frame.observe(manifold, 0 * stages[:1] + 1.3, 0 * sources[:1])
    slopes = (frame.observe(manifold, 1.3 + nudge[:, 0], nudge[:, 1:]) - point) / 1e-6
    assert manifold.inner(point, slopes[1:], slopes[0]).abs().max() < 1e-5

    again = frame.slid(manifold, stages[0]).observe(manifold, stages - stages[0], sources)
    torch.testing.assert_close(again, frame.observe(manifold, stages, sources))


@pytest.mark.parametrize("model", ["logistic", "linear", "propagation"])
def test_the_unit_and_origin_of_time_change_the_result_by_that_alone(model, brief):
    visits, _ = sim.propagation(1, 40)
    years = brief(visits, model, iterations=12)
    days = brief(visits.assign(time=(visits["time"] - 60) * 365), model, iterations=12)
    np.testing.assert_allclose(days.fitted.values, years.fitted.values, atol=1e-3)
    np.testing.assert_allclose(
        days.individuals["onset"] / 365 + 60, years.individuals["onset"], atol=0.02
    )
    np.testing.assert_allclose(
        np.multiply(days.parameters["velocity"], 365), years.parameters["velocity"], rtol=5e-3
    )


def test_a_range_changes_the_units_and_nothing_else(brief):
    visits, _ = sim.one_score(1, 40)
    plain = brief(visits, "logistic")
    falling = brief(visits.assign(score=30 - 30 * visits["score"]), "logistic", range="score=30:0")
    np.testing.assert_allclose(falling.fitted.values, 30 - 30 * plain.fitted.values, atol=1e-3)
    assert falling.parameters["velocity"][0] == near(
        -30 * plain.parameters["velocity"][0], rel=1e-3
    )
    assert falling.parameters["noise_std"] == near(30 * plain.parameters["noise_std"], rel=1e-3)


def test_a_score_that_falls_and_sits_on_its_bounds():
    visits, truth = sim.one_score(2, 100)
    found = fit("logistic", visits.assign(score=(1 - visits["score"]).clip(0, 1).round(1)))
    assert found.parameters["velocity"][0] < 0
    assert found.individuals["time_shift"].corr(truth["time_shift"]) > 0.85


@pytest.mark.filterwarnings("ignore::torchlong.ConvergenceWarning")
@pytest.mark.long
def test_variances_that_vanish_do_not_stop_a_fit():
    """No noise, one pace for all, and a source that has nothing to explain."""
    subject, times, warped, truth = sim.follow_up(np.random.default_rng(0), 40, 3.0, 0.0)
    table = sim.table(subject, times, expit(np.outer(warped, [0.2, 0.1])), ["a", "b"])
    found = tl.fit("logistic", table, iterations=300, progress=False)
    assert np.isfinite(found.summary()).all().all()
    assert found.parameters["log_acceleration_std"] < 0.05
    assert found.residuals[["a", "b"]].abs().max().max() < 0.005
    assert found.individuals["time_shift"].corr(truth["time_shift"]) > 0.999


def test_a_subject_with_one_visit_keeps_to_the_priors_pace(brief):
    visits, _ = sim.one_score(3, 30)
    extra = pd.DataFrame({"subject": ["once", "never"], "time": 70.0, "score": [0.5, np.nan]})
    found = brief(pd.concat([visits, extra]), "logistic", iterations=30).individuals.set_index(
        "subject"
    )
    assert np.isfinite(found).all().all()
    assert abs(found.loc["once", "log_acceleration"]) < found["log_acceleration"].std()
    assert "never" not in found.index


SCORES, TENSORS = sim.propagation(0, 20)[0], sim.tensors(0, 10)[0]
WHOLE = TENSORS[["subject", "time", "xx", "xy"]].assign(yx=TENSORS["xy"], yy=TENSORS["yy"])


@pytest.mark.parametrize(
    ("model", "table", "options", "message"),
    [
        ("logistic", SCORES.assign(praxis=30 * SCORES["praxis"]), {}, "--range praxis=START:END"),
        (
            "logistic",
            SCORES.fillna({"memory": 0.5}).replace(SCORES["memory"].max(), 99),
            {"range": "memory=0:1"},
            "is 99 for s0",
        ),
        ("logistic", SCORES, {"range": "MMSE=30:0"}, "range for 'MMSE'"),
        ("logistic", SCORES, {"range": ["memory=30"]}, "not understood"),
        ("logistic", SCORES, {"range": {"memory": (1, 1)}}, "not understood"),
        ("logistic", SCORES, {"sources": 4}, "4 sources are too many.*at most 3"),
        ("logistic", SCORES[:26], {"sources": 3}, "subjects cannot identify"),
        ("logistic", SCORES[:10], {}, "too small"),
        ("linear", SCORES.assign(memory=1.0), {"features": "memory"}, "always the same"),
        ("linear", SCORES, {"range": "memory=0:1"}, "no option 'range'"),
        ("linear", SCORES, {"noise": "loud"}, "Unknown noise"),
        (
            "propagation",
            SCORES.assign(concentration=1 - SCORES["concentration"]),
            {},
            "concentration=1:0",
        ),
        ("shape", SCORES, {}, "choose another --model"),
        (
            "spd",
            SCORES.drop(columns="memory").assign(a=SCORES["memory"], b=SCORES["praxis"]),
            {},
            "5 features",
        ),
        ("spd", WHOLE, {}, "--features xx,xy,yy"),
        ("spd", WHOLE.assign(yx=2 * WHOLE["xy"]), {}, "s00000 at time .* is not symmetric"),
        ("spd", TENSORS, {"features": "xx,yy,zz,xy,xz,yz"}, "not positive definite"),
        (tl.GeodesicModel(g.Sphere(3)), SCORES, {}, "has 3 coordinates"),
        ("gompertz", SCORES, {}, "Unknown model"),
    ],
)
def test_mistakes_are_refused_by_name(model, table, options, message):
    with pytest.raises(tl.InputError, match=message):
        tl.fit(model, table, progress=False, **options)
