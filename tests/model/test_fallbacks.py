"""Each short cut against the general way. test_many_scores.py has that for many features."""

from dataclasses import replace

import numpy as np
import pytest
import simulators as sim
import torch
from every_block import CURVES, study
from problems import problem_of

import torchlong as tl
from torchlong.blocks.effects import RandomEffects
from torchlong.blocks.outcomes.measurements import Measurements
from torchlong.fitting.curvature import curvatures
from torchlong.fitting.density import Density
from torchlong.fitting.expansion import Expansion
from torchlong.model.model import EFFECTS, OUTCOME
from torchlong.model.subjects import Subjects


def started(curve, blocks=(), subjects=14, **more):
    model, table, options = study(curve, [*blocks], subjects)
    return problem_of(model, table.eval("odd = subject % 3"), **options | more)


def at_start(problem):
    values, rows, labels = problem.starts[0]
    return Subjects(problem.model, values, problem.data, labels), rows


def without_statistics(monkeypatch):
    monkeypatch.setattr(RandomEffects, "has_statistics", False)
    monkeypatch.setattr(Measurements, "has_statistics", lambda *_: False)


@pytest.mark.parametrize(
    ("curve", "more"),
    [("line", {}), ("logistic", {}), ("logistic", {"noise": "shared"}), ("tensors", {})],
)
def test_sufficient_statistics_give_what_newtons_steps_do(curve, more, monkeypatch, generator):
    """The priors of the two differ by about one subject in these 600."""
    problem = started(curve, subjects=600, covariates="odd", **more)
    latent = problem.density.draw_prior(problem.latent, problem.parameters, generator)
    latent = latent._replace(individual=latent.individual.lerp(problem.latent.individual, 0.5))

    def maximised(density, steps):
        parameters = problem.parameters
        for _ in range(steps):
            statistics = density.effect_statistics(latent, parameters)
            statistics |= density.data_statistics(latent, None, parameters)
            parameters = density.maximise(statistics)
        return density.values(latent.population, parameters)

    closed = maximised(problem.density, 1)
    without_statistics(monkeypatch)
    general = maximised(Density(problem.model, problem.starts[0].values, problem.data), 25)
    tree = problem.model.tree.of(EFFECTS, OUTCOME)
    assert tree.steps(general, closed).abs().max() < 0.02
    assert tree.steps(problem.starts[0].values, closed).abs().max() > 0.3


@pytest.mark.parametrize("curve", ["logistic", "tensors"])
def test_the_gaussian_derivatives_are_autograds(curve, monkeypatch):
    subjects, rows = at_start(started(curve))
    quick = subjects.derivatives(curves := subjects.predict(rows))
    without_statistics(monkeypatch)
    general = subjects.derivatives(curves)
    torch.testing.assert_close(quick.slopes, general.slopes)
    torch.testing.assert_close(quick.precisions, general.precisions)


@pytest.mark.parametrize("blocks", [[], ["own noise"], ["censoring"]], ids=str)
def test_the_quantiles_of_shared_draws_are_those_of_independent_ones(blocks, normal):
    subjects, rows = at_start(started("logistic", blocks))
    noise, values = subjects.model.noise, subjects.values[OUTCOME]
    curves = subjects.predict(rows)[:7].expand(20_000, -1, -1)
    quick = noise.scatter(values, curves, normal(20_000).numpy())
    plain = noise.sample(values, curves, np.random.default_rng(0))
    gaps = np.quantile(quick, [0.1, 0.9], 0) - np.quantile(plain, [0.1, 0.9], 0)
    assert np.abs(gaps).max() < 0.07 * plain.std(0).max()


@pytest.mark.parametrize("curve", CURVES)
def test_the_curvatures_are_autograds_where_residuals_vanish(curve):
    subjects, rows = at_start(started(curve))
    rows = subjects.rows(0 * rows)
    scores = subjects.data.observed[0]._replace(values=subjects.predict(rows))
    subjects = replace(subjects, data=replace(subjects.data, observed=(scores,)))

    def slopes(rows):
        return -torch.autograd.grad(subjects.height(rows).sum(), rows, create_graph=True)[0].sum(0)

    expected = torch.autograd.functional.jacobian(slopes, rows).movedim(1, 0)
    scales = torch.outer(subjects.stds, subjects.stds)
    error = (curvatures(subjects, rows[None]).own[0] - expected) * scales
    assert error.norm() < 1e-4 * (expected * scales).norm()


@pytest.mark.parametrize("blocks", [[], ["classes"]], ids=str)
@pytest.mark.parametrize("curve", [*CURVES][:-1])
def test_expansion_makes_the_effects_more_probable_and_moves_no_curve(
    curve, blocks, normal, short_class_starts
):
    problem = started(curve, blocks, covariates="odd")
    (subjects, rows), density = at_start(problem), problem.density
    rows = subjects.rows(subjects.effects(rows) + subjects.stds * (1 + 0.2 * normal(*rows.shape)))
    latent = density.expand(problem.latent._replace(individual=rows), problem.parameters, 1.0)
    after = subjects.under(density.values(latent.population, problem.parameters))
    torch.testing.assert_close(after.predict(latent.individual), subjects.predict(rows))
    before = subjects.prior.log_prob_of_effects(rows).sum()
    assert after.prior.log_prob_of_effects(latent.individual).sum() > before + 0.1


@pytest.mark.filterwarnings("ignore::torchlong.DataWarning")
@pytest.mark.long
def test_a_fit_with_no_short_cut_reaches_the_same_maximum(monkeypatch):
    table = sim.one_score(0, 40)[0]
    quick = tl.fit("logistic", table, progress=False)
    without_statistics(monkeypatch)
    monkeypatch.setattr(Expansion, "__call__", lambda _, values, effects, *rest: (values, effects))
    general = tl.fit("logistic", table, progress=False)
    assert general.converged
    assert general.log_likelihood == pytest.approx(quick.log_likelihood, abs=0.25)
    a, b = quick.summary(), general.summary()
    assert ((a["estimate"] - b["estimate"]).abs() < 0.5 * a["standard_error"]).all()
