"""Every model is held to one density, by its fitting, its inference and its simulation."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import simulators as sim
import torch
from every_block import BLOCKS, study
from problems import mean_scores, problem_of, score_ratios
from scipy import stats

import torchlong as tl
from torchlong.fitting.modes import find_modes
from torchlong.inference import importance
from torchlong.model.model import OUTCOME
from torchlong.model.parameters import tensor
from torchlong.sampler import gibbs
from torchlong.sampler.density import evaluate
from torchlong.sampler.proposals import Langevin, cholesky
from torchlong.sampler.protocol import INDIVIDUAL

RUNS = Path(__file__).parents[1] / "saved_runs" / "format-2"
NUMBERS = ["linear", "logistic", "propagation", "spd", "geodesic", "piecewise"]
NUMBERS += ["piecewise-logistic"]
SHAPES = ["shape", "shape-sources", "shape-objects"]


def some_subjects(name, count):
    """Those of a saved run, in turn."""
    everyone = tl.load(RUNS / name)._result.kind.subjects
    return everyone.select(torch.arange(count) % len(everyone))


@pytest.mark.parametrize("name", NUMBERS + SHAPES)
def test_the_prior_is_a_density_of_the_coordinates(name):
    """It is scipy's density of the effects, times the Jacobian that autograd finds."""
    fit, prior = tl.load(RUNS / name), some_subjects(name, 1).prior
    effects = prior.sample(np.random.default_rng(0))
    rows = prior.coordinates.rows(tensor(effects))
    jacobian = torch.autograd.functional.jacobian(prior.coordinates.effects, rows)
    centred, values = effects[0] - prior.means[0].numpy(), fit.parameters
    if "covariance" in values:
        expected = stats.multivariate_normal(cov=values["covariance"]).logpdf(centred)
    else:
        is_laplace = fit.settings.get("source_law") == "laplace"
        sources = stats.laplace(0, 0.5**0.5) if is_laplace else stats.norm
        timing = stats.norm(0, [values["time_shift_std"], values["log_acceleration_std"]])
        expected = timing.logpdf(centred[:2]).sum() + sources.logpdf(centred[2:]).sum()
    expected += torch.linalg.slogdet(jacobian[0, :, 0]).logabsdet.item()
    assert prior.log_prob(rows).item() == pytest.approx(expected)


@pytest.mark.parametrize("name", NUMBERS)
def test_simulated_cohorts_have_the_joint_density(name):
    ratios, astray = score_ratios(tl.load(RUNS / name), 2000)
    assert ratios.max() < 4 < astray.max()


@pytest.mark.parametrize("name", SHAPES)
def test_the_effects_of_simulated_shapes_have_the_prior(name):
    subjects = some_subjects(name, 3000)
    rows = subjects.rows(tensor(subjects.prior.sample(np.random.default_rng(0))))
    ratios = mean_scores(
        subjects.model.tree, subjects.values, lambda x: subjects.under(x).prior.log_prob(rows)
    )
    assert ratios.max() < 4


@pytest.mark.parametrize("curve", ["line", "logistic", "pieces"])
def test_the_sampler_has_the_models_density(curve, short_class_starts):
    model, table, options = study(curve, [*BLOCKS], 20)
    problem = problem_of(model, table, **options)
    found = evaluate(problem.density, problem.latent, problem.parameters, False).density
    values, rows, labels = problem.starts[0]
    torch.testing.assert_close(found, problem.model.log_joint(values, problem.data, rows, labels))


@pytest.mark.parametrize(
    ("name", "table", "options"),
    [
        ("logistic", sim.with_covariates(0, 400)[0], {"sources": 1, "covariates": "carrier"}),
        ("linear", sim.propagation(0, 400)[0], {"sources": 2, "source_law": "laplace"}),
        pytest.param("piecewise-logistic", sim.tumours(0, 0.2, 400)[0], {}, marks=pytest.mark.long),
    ],
)
def test_the_subjects_moves_draw_from_their_posteriors(
    name, table, options, generator, normal, monkeypatch
):
    """Simulation-based calibration: each true effect has a uniform rank among the chain's draws."""
    monkeypatch.setattr("torchlong.recipes.piecewise_start._ROUNDS", 0)
    problem = problem_of(name, table, **options)
    model, (values, _, _), data = problem.density, problem.starts[0], problem.data
    scores = data.observed[0]
    noise = (0.5 if "piece" in name else 0.1) * problem.constants["spreads"]
    parameters = problem.parameters | {"outcome.gaussian.std": noise}
    truth, latent = (model.draw_prior(problem.latent, parameters, generator) for _ in range(2))
    (curves,) = problem.model.curves(values, truth := truth.individual, None, data.visits)
    scores = scores._replace(values=curves + noise * normal(*curves.shape))
    model = type(model)(problem.model, values, replace(data, observed=(scores,)))

    target = gibbs.Target(model, parameters, latent.population, {})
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


@pytest.mark.parametrize("name", NUMBERS)
def test_the_joint_density_integrates_to_the_same_likelihood_by_plain_monte_carlo(name):
    """The mean of a first visit's likelihood over the prior, against the adaptive estimate."""
    everyone, random = some_subjects(name, 1), np.random.default_rng(0)
    wider = {k: 7 * x for k, x in everyone.values[OUTCOME].items()}  # so that the prior hits it
    scores = everyone.data.observed[0]
    scores = scores._replace(seen=scores.seen & (everyone.data.places == 0)[:, None])
    first = replace(everyone, data=replace(everyone.data, observed=(scores,)))
    first = first.under(first.values | {OUTCOME: wider})
    rows = first.prior.quantiles(tensor(random.random((20_000, 1, len(first.stds)))))
    plain = (first.log_joint(rows) - first.prior.log_prob(rows)).exp().mean().item()
    proposal = importance.adapt(first, find_modes(first), random)
    ((_, _, draws),) = importance.sample(first, proposal, 4096, random)
    assert draws.log_weights.exp().mean() == pytest.approx(plain, rel=0.1)
