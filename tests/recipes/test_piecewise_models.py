from types import SimpleNamespace

import numpy as np
import pytest
import simulators as sim
import torch
from scipy import stats
from shapes import near

import torchlong as tl
from torchlong.blocks.clocks.pieces import Pieces
from torchlong.blocks.curves.knots import Knots
from torchlong.blocks.effects import RandomEffects
from torchlong.model.blocks import Points
from torchlong.model.quantities import Effect
from torchlong.model.terms import Terms

pytestmark = pytest.mark.xdist_group("tumours")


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
    knots, rows, ones = normal(5, 3), 0.4 * normal(20, 12), torch.ones(12).double()
    clock = Pieces(0.0, 0.3 * normal(4), ones[:5].tolist(), margin is None, False)
    curve = Knots("abc", knots, ones[:3], ones[5:].tolist(), margin and margin * ones[:3])
    values = {x.name: x.start for x in (*clock.parameters, *curve.parameters)}

    def observe(rows, times):
        stages = clock.stages(values, rows[:, :5], times, times)
        return curve(values, rows[:, 5:], Points(times, None, stages, None, None))

    for rupture in [*clock.columns_of(values, rows[:, :5]).values()][:3]:
        before, at, after = (observe(rows, rupture + dt) for dt in (-1e-7, 0, 1e-7))
        assert (after - before).abs().max() < 1e-4
        assert ((after - at) - (at - before)).abs().amax(1).min() > 1e-10  # and it does turn there
    times = torch.from_numpy(clock.knot_times(values))
    torch.testing.assert_close(observe(0 * rows[:5], times), knots)


@pytest.mark.long
def test_three_pieces_in_the_plane(tmp_path):
    visits, truth = sim.three_pieces(1, n=60)
    tl.fit(tl.PiecewiseModel(pieces=3, curve="linear", serial="off"), visits, progress=False).save(
        tmp_path / "run"
    )
    fit = tl.load(tmp_path / "run")
    assert fit.converged
    np.testing.assert_allclose(fit.parameters["rupture_times"], [3, 7], atol=0.3)
    np.testing.assert_allclose(fit.average_curve(sim.KNOT_TIMES), sim.KNOT_VALUES, atol=0.6)
    assert min(fit.individuals[name].corr(truth[name]) for name in truth) > 0.95


def test_a_singular_covariance_stays_invertible(normal):
    rows = normal(50, 1) * normal(3)
    data, terms = SimpleNamespace(design=rows[:, :0]), Terms([], rows[0, :0], rows[0, :0])
    effects = RandomEffects([Effect(name, 0.1) for name in "abc"], terms, correlated=True)
    values = effects.maximise(effects.statistics(rows, data))
    expected = stats.multivariate_normal(cov=values["root"] @ values["root"].T).logpdf(rows)
    np.testing.assert_allclose(effects.prior(values, data).log_prob(rows), expected)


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
