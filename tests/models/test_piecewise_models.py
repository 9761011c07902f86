from dataclasses import replace

import numpy as np
import pytest
import simulators as sim
import torch
from problems import problem_of
from scipy import stats
from shapes import near

import torchlong as tl
from torchlong.models.piecewise.effects import CorrelatedEffects
from torchlong.models.piecewise.knots import Knots
from torchlong.shapes.sampling.visits import Visits


@pytest.fixture(scope="module")
def tumours():
    visits, truth = sim.tumours(1, 0.3, n=80)
    return visits, truth, tl.fit("piecewise-logistic", visits, margin=1, progress=False)


def test_response_and_escape_are_recovered(tumours):
    _, truth, fit = tumours
    assert fit.converged
    for name, true in sim.PIECEWISE.items():
        assert fit.parameters[name] == near(true, rel=0.1)
    assert fit.parameters["noise_std"] == near(2, rel=0.1)
    assert (fit.individuals["rupture_time"] / truth["rupture_time"] - 1).abs().mean() < 0.05
    covariance = np.array(fit.parameters["covariance"])
    np.testing.assert_allclose(np.diag(covariance) ** 0.5, [0.3, 0.3, 15, 0.3, 0.3, 10], rtol=0.35)
    assert covariance[0, 1] > 0.1 * 0.3**2


def test_the_curve_meets_the_papers_boundary_conditions(tumours):
    p = tumours[2].parameters
    found = tumours[2].average_curve([-1e5, 0, p["rupture_time"], p["final_time"], 1e5])["size"]
    first, escape, final = (p[f"{name}_value"] for name in ("initial", "escape", "final"))
    np.testing.assert_allclose(found, [first, first - 1, escape + 1, final - 1, final])


def test_the_other_direction_and_another_clock_change_nothing_else(brief):
    visits, _ = sim.tumours(0, 0.2, n=15)
    down = brief(visits, "piecewise-logistic", iterations=1)
    mirrored = visits.assign(size=-visits["size"], time=2000 + visits["time"] / 365)
    up = brief(mirrored, "piecewise-logistic", start_time=2000, iterations=1)
    assert -up.parameters["escape_value"] == near(down.parameters["escape_value"], rel=0.05)
    days = (up.individuals["rupture_time"] - 2000) * 365
    np.testing.assert_allclose(days, down.individuals["rupture_time"], rtol=0.05)


@pytest.mark.parametrize("margin", [None, 0.1])
def test_every_subjects_curve_is_continuous_at_its_own_ruptures(margin, normal):
    knots, rows = Knots(normal(5, 3), 0.3 * normal(4)), 0.4 * normal(20, 12)
    margins = margin and torch.full((3,), margin, dtype=torch.float64)
    for rupture in knots.times(rows)[:, 1:-1].T:
        before, at, after = (knots.observe(rows, rupture + dt, margins) for dt in (-1e-7, 0, 1e-7))
        assert (after - before).abs().max() < 1e-4
        assert ((after - at) - (at - before)).abs().amax(1).min() > 1e-10  # and it does turn there
    rest = torch.zeros(5, 12, dtype=torch.float64)
    torch.testing.assert_close(knots.observe(rest, knots.times(rest[0]), margins), knots.values)


def test_three_pieces_in_the_plane(tmp_path):
    visits, truth = sim.three_pieces(1, n=60)
    tl.fit(tl.PiecewiseModel(pieces=3, curve="linear"), visits, progress=False).save(
        tmp_path / "run"
    )
    fit = tl.load(tmp_path / "run")
    assert fit.converged
    np.testing.assert_allclose(fit.parameters["rupture_times"], [3, 7], atol=0.3)
    np.testing.assert_allclose(fit.average_curve(sim.KNOT_TIMES), sim.KNOT_VALUES, atol=0.6)
    assert min(fit.individuals[name].corr(truth[name]) for name in truth) > 0.95


def test_a_singular_covariance_stays_invertible(normal):
    visits = Visits.of(tl.read_cohort(sim.one_score(0, 50)[0]), torch.device("cpu"))
    effects, rows = (
        CorrelatedEffects(visits, torch.full((3,), 0.1).double(), 1),
        normal(50, 1) * normal(3),
    )
    parameters = effects.maximise(effects.statistics(rows))
    expected = stats.multivariate_normal(cov=parameters["covariance"]).logpdf(rows)
    np.testing.assert_allclose(effects.prior(parameters, 3).log_prob(rows), expected)


@pytest.mark.filterwarnings("ignore::torchlong.ConvergenceWarning")
def test_identical_subjects_do_not_stop_a_fit():
    times = np.tile(np.linspace(0, 10, 12), 10)
    visits = sim.table(np.repeat(range(10), 12), times, np.abs(times - 4), ["size"])
    fit = tl.fit("piecewise", visits, curve="linear", iterations=100, progress=False)
    np.testing.assert_allclose(fit.individuals["rupture_time"], 4, atol=0.02)


VISITS = sim.tumours(0, 0.1, n=10)[0]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (VISITS.assign(time=VISITS["time"] / 365 + 60), {}, "--start-time"),
        (VISITS.assign(other=VISITS["size"]), {}, "fits one score"),
        (VISITS[:70], {}, "at least 8 subjects"),
        (VISITS.groupby("subject").head(3), {}, "at least 4 visits"),
        (VISITS, {"margin": -1}, "margin must be"),
        (VISITS, {"sources": 1}, "no option 'sources'"),
    ],
)
def test_mistakes_are_refused_by_name(table, options, message):
    with pytest.raises(tl.InputError, match=message):
        tl.fit("piecewise-logistic", table, progress=False, **options)


def test_the_default_margin_follows_the_data_and_a_wrong_one_is_named(brief):
    visits, truth = sim.tumours(0, 0.2, n=40)[0], sim.PIECEWISE["initial_value"]
    fit = brief(visits, "piecewise-logistic")
    assert 0.7 < fit.settings["margin"] < 1.5
    assert fit.parameters["initial_value"] == pytest.approx(truth, rel=0.07)
    assert not fit.warnings
    with pytest.warns(tl.DataWarning, match=r"Fit again with --margin [12]"):
        brief(visits, "piecewise-logistic", margin=5)


def test_expansion_keeps_the_curves_and_is_best_under_the_knots_prior():
    problem = problem_of("piecewise-logistic", sim.tumours(0, 0.2, 12)[0])
    model, parameters, (population, rows) = problem.density, problem.parameters, problem.latent
    # A tight prior, away from the knots.
    block = replace(model.blocks[0], prior_mean=population["population"] + 0.2)
    model.blocks = [block := replace(block, prior_std=block.prior_std / 20)]

    def density(step):
        knots, effects = model.expand(problem.latent, parameters, step)
        knots = knots["population"]
        torch.testing.assert_close(
            model.predict(knots, effects), model.predict(population["population"], rows)
        )
        prior = ((knots - block.prior_mean) / block.prior_std).square().sum() / 2
        return model.log_prior(effects, parameters).sum() - prior

    assert density(1.0) > max(density(0.98), density(1.02), density(0.0) + 1)
