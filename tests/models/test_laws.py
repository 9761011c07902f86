"""Every model is held to one density, by its fitting, its inference and its simulation."""

from copy import copy
from pathlib import Path

import numpy as np
import pytest
import simulators as sim
import torch
from problems import problem_of
from scipy import stats

import torchlong as tl
from torchlong.inference import importance
from torchlong.catalogue import population_of
from torchlong.shapes.evidence import Scores
from torchlong.fitting.modes import find_modes
from torchlong.model.parameters import tensor
from torchlong.model.subjects import Subjects
from torchlong.sampler import gibbs, saem
from torchlong.sampler.density import evaluate
from torchlong.sampler.proposals import Langevin, cholesky
from torchlong.sampler.protocol import INDIVIDUAL
from torchlong.training import run

RUNS = Path(__file__).parents[1] / "saved_runs" / "format-2"
NUMBERS = [
    "linear",
    "logistic",
    "propagation",
    "spd",
    "geodesic",
    "piecewise",
    "piecewise-logistic",
]
SHAPES = ["shape", "shape-sources", "shape-objects"]
COHORTS = {
    "linear": lambda n: sim.propagation(0, n)[0],
    "logistic": lambda n: sim.with_covariates(0, n)[0],
    "propagation": lambda n: sim.propagation(0, n)[0],
    "spd": lambda n: sim.tensors(0, n)[0],
    "geodesic": lambda n: sim.tensors(0, n)[0],
    "piecewise": lambda n: sim.tumours(0, 0.2, n)[0],
    "piecewise-logistic": lambda n: sim.tumours(0, 0.2, n)[0],
}
OPTIONS = {
    "linear": {"sources": 2, "source_law": "laplace"},
    "logistic": {"sources": 1, "covariates": "carrier"},
    "piecewise": {"curve": "linear"},
}
MODELS = {"geodesic": tl.GeodesicModel(tl.geometry.LogEuclidean(3))}


@pytest.fixture(scope="module", params=COHORTS)
def problem(request):
    name = request.param
    return problem_of(MODELS.get(name, name), COHORTS[name](14), **OPTIONS.get(name, {}))


def saved(name):
    return tl.load(RUNS / name)._result


def some_subjects(population, count):
    """Their mean times and covariates, as the fit's own."""
    result = population.result
    picks = np.arange(count) % len(result.individuals)
    middles = result.visits.groupby("subject")["time"].mean().to_numpy()
    return tensor(middles[picks]), tensor(result.subject_design())[picks]


@pytest.mark.parametrize("name", NUMBERS + SHAPES)
def test_the_prior_is_a_density_of_the_coordinates(name):
    """It is scipy's density of the effects, times the Jacobian that autograd finds."""
    population = population_of(result := saved(name))
    middles, design = some_subjects(population, 1)
    prior = population.prior(middles, design)
    effects = prior.sample(np.random.default_rng(0))
    rows = prior.coordinates.rows(tensor(effects))
    jacobian = torch.autograd.functional.jacobian(prior.coordinates.effects, rows)
    centred, values = effects[0] - prior.means[0].numpy(), result.parameters
    if "covariance" in values:
        expected = stats.multivariate_normal(cov=values["covariance"]).logpdf(centred)
    else:
        law = (
            stats.laplace(0, 0.5**0.5) if result.trajectory.source_law == "laplace" else stats.norm
        )
        timing = stats.norm(0, [values["time_shift_std"], values["log_acceleration_std"]])
        expected = timing.logpdf(centred[:2]).sum() + law.logpdf(centred[2:]).sum()
    expected += torch.linalg.slogdet(jacobian[0, :, 0]).logabsdet.item()
    assert prior.log_prob(rows).item() == pytest.approx(expected)


def assert_scores_average_zero(population, log_density, count):
    """As they do in every parameter, if the draws come from that density."""
    for axis in 1e-6 * torch.eye(population.size, dtype=torch.float64):
        change = log_density(population.varied(axis)) - log_density(population.varied(-axis))
        assert change.mean().abs() <= 4 * change.std() / count**0.5 + 1e-12


@pytest.mark.parametrize("name", NUMBERS)
def test_simulated_cohorts_have_the_joint_density(name):
    result, count = saved(name), 3000
    cohort, population = tl.Fit(result).simulate(count), population_of(result)
    subjects = Subjects.of(population, cohort, Scores.of(cohort.values))
    rows = subjects.rows(cohort.truth)[None]
    assert_scores_average_zero(population, lambda x: subjects.under(x).log_joint(rows), count)


@pytest.mark.parametrize("name", SHAPES)
def test_the_effects_of_simulated_shapes_have_the_prior(name):
    population = population_of(saved(name))
    middles, design = some_subjects(population, 3000)
    prior = population.prior(middles, design)
    rows = prior.coordinates.rows(tensor(prior.sample(np.random.default_rng(0))))
    assert_scores_average_zero(population, lambda x: x.prior(middles, design).log_prob(rows), 3000)


@pytest.mark.parametrize("name", COHORTS)
def test_the_sampler_has_the_density_of_inference(name, brief, monkeypatch):
    """The sampler's own units add a constant for each value seen, and one for each subject."""
    kept, bind, conclude = {}, run.bind, saem.conclude
    monkeypatch.setattr(run, "bind", lambda *x: kept.setdefault("problem", bind(*x)))
    monkeypatch.setattr(saem, "conclude", lambda x: kept.setdefault("estimate", conclude(x)))
    monkeypatch.setattr("torchlong.models.piecewise.problem.best_modes", lambda _, x, *a, **k: x)
    result = brief(COHORTS[name](14), MODELS.get(name, name), **OPTIONS.get(name, {}))._result
    model, (latent, parameters, *_) = kept["problem"].density, kept["estimate"]
    theirs = evaluate(model.as_reported(), latent, parameters, False).density
    theirs -= model.visits.total(model.observations.seen) @ model.observations.unit.log()
    # It leaves out the constant that the weights of a tensor's entries add.
    weights = model.observations.weights
    theirs += model.visits.total(torch.where(weights > 0, weights, 1.0).log().sum(1)) / 2

    subjects = Subjects.fitted(population_of(result))
    ours = subjects.height(subjects.rows(result.individuals)[None])
    assert theirs.std() > 0.5
    assert (ours[0] - theirs).std() < 1e-7


@pytest.mark.parametrize("name", ["logistic", "linear", "piecewise-logistic"])
def test_the_subjects_moves_draw_from_their_posteriors(name, generator, normal, monkeypatch):
    """Simulation-based calibration: each true effect has a uniform rank among the chain's draws."""
    monkeypatch.setattr("torchlong.models.piecewise.start._ROUNDS", 0)
    problem = problem_of(name, COHORTS[name](400), **OPTIONS.get(name, {}))
    model, (population, rows) = problem.density, problem.latent
    noise = torch.full_like(
        problem.parameters["noise_variance"], 0.5**2 if "piece" in name else 0.1**2
    )
    parameters = problem.parameters | {"noise_variance": noise}
    truth, first = (model.draw_prior(rows, parameters, generator) for _ in range(2))
    curves = model.predict(model.trajectory(population), truth)
    model.observations.values = curves + noise.sqrt() * normal(*curves.shape)

    latent = problem.latent._replace(individual=first)
    target = gibbs.Target(model, parameters, population, {})
    information = model.information(problem.latent, parameters)[INDIVIDUAL]
    proposal, step, draws = Langevin(cholesky(information)), torch.full((400, 1), 0.3), []
    apart = 80 if "piece" in name else 30  # the ranks need draws that are all but independent
    for count in range(12 * apart + 1):
        point = evaluate(model, latent, parameters, True)
        point = gibbs.move_subjects(
            target, point, proposal, step * (count % 3 + 1) ** -2, generator
        )[0]
        latent = gibbs.redraw(target, point, generator).latent
        if count >= 4 * apart and count % apart == 0:
            draws.append(latent.individual)
    draws = torch.stack(draws)
    assert (draws.std(0) / truth.std(0)).median(0).values.min() < 0.6  # the data have a say
    for ranks in (draws < truth).sum(0).T:
        assert stats.chisquare(np.bincount(ranks, minlength=10)).pvalue > 1e-3


def test_the_sums_of_squares_stand_for_the_gaussian_law(problem):
    model, (population, rows) = problem.density, problem.latent
    parameters, seen = problem.parameters, model.observations
    curves = model.predict(model.trajectory(population), rows)
    deviations = (parameters["noise_variance"] / seen.weights.clamp(min=1e-9)).sqrt()
    cells = stats.norm(curves, deviations).logpdf(seen.values)
    # The short cut leaves out the constant that the weights of a tensor's entries add.
    cells = (tensor(cells) - seen.weights.clamp(min=1e-9).log() / 2) * seen.seen
    found = model.log_likelihood(seen.misfit(curves), parameters)
    torch.testing.assert_close(found, model.visits.total(cells.sum(1)))


def test_the_curvatures_are_autograds_where_residuals_vanish(problem):
    model, (population, rows) = copy(problem.density), problem.latent
    trajectory, parameters = model.trajectory(population), problem.parameters
    model.observations = copy(model.observations)
    model.observations.values = model.predict(trajectory, rows)

    def slopes(rows):
        total = model.log_likelihood(model.misfit(trajectory, rows), parameters).sum()
        return -torch.autograd.grad(total, rows, create_graph=True)[0].sum(0)

    expected = torch.autograd.functional.jacobian(slopes, rows).movedim(1, 0)
    found = model.information(problem.latent, parameters)[INDIVIDUAL]
    found = found - model.effects.prior_information(rows, parameters)
    assert (found - expected).norm() < 1e-4 * expected.norm()


def test_expansion_moves_the_effects_but_no_curve(problem, normal):
    model, (population, rows) = problem.density, problem.latent
    before = problem.latent._replace(individual=rows + 0.1 + 0.02 * normal(*rows.shape))
    after = model.expand(before, problem.parameters, 1.0)
    old, new = (
        model.predict(model.trajectory(x.population), x.individual) for x in (before, after)
    )
    frozen = model.predict(model.trajectory(population), after.individual)
    # On a curved manifold, centring the sources is exact only at the base point.
    assert (new - old).norm() < (0.1 if problem.settings.get("flat") is False else 1e-8) * (
        frozen - old
    ).norm()


@pytest.mark.parametrize("name", NUMBERS)
def test_the_joint_density_integrates_to_the_same_likelihood_by_plain_monte_carlo(name):
    """The mean of a first visit's likelihood over the prior, against the adaptive estimate."""
    everyone = Subjects.fitted(population_of(saved(name)))
    first, random = everyone.before(torch.tensor([1])), np.random.default_rng(0)
    logs = {"noise": first.population.values["noise"] + 2}  # so that draws from the prior hit it
    first.population.values |= logs
    plain = first.log_likelihood(
        first.prior.quantiles(tensor(random.random((20_000, 1, len(first.population.names)))))
    )
    proposal = importance.adapt(first, find_modes(first), random)
    ((_, _, draws),) = importance.sample(first, proposal, 4096, random)
    assert draws.log_weights.exp().mean() == pytest.approx(plain.exp().mean().item(), rel=0.1)
