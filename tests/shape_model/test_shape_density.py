from copy import copy
from dataclasses import replace

import pytest
import torch
from shapes import near

from torchlong import ShapeModel
from torchlong.geometry import exp_parallel, inner_product
from torchlong.sampler.density import evaluate
from torchlong.sampler.protocol import INDIVIDUAL
from torchlong.shapes.problem import ShapeProblem
from torchlong.shapes.sampling.visits import Visits


@pytest.fixture(scope="module")
def problem(outlines):
    cohort = outlines.cohort
    model = ShapeModel(anatomy="sources", sources=2)
    return ShapeProblem(model, cohort, Visits.of(cohort, torch.device("cpu")))


def reconstructions(model, latent):
    sources = latent.individual[model.visits.subject, 2:]
    stages = model.effects.stages(latent.individual)
    return model.trajectory(latent.population).exp_parallel(stages, sources, model.steps)


def test_a_visit_is_equation_4(problem):
    model, latent = problem.density, problem.latent
    template, centres, momenta, _ = deformation = model.deformation(latent.population)
    sources = latent.individual[model.visits.subject, 2:]
    shifts = torch.tensordot(sources, deformation.projected(model.kernel), 1)
    stages = model.effects.stages(latent.individual)
    direct = exp_parallel(model.kernel, centres, momenta, shifts, template, stages)
    torch.testing.assert_close(reconstructions(model, latent).double(), direct, atol=5e-3, rtol=0)


def test_space_shifts_stay_orthogonal_to_the_momenta(problem, normal):
    model = problem.density
    deformation = model.deformation(problem.latent.population)
    deformation = deformation._replace(modulation=deformation.modulation + deformation.momenta)
    for stage in (0.0, 1.5):
        frame = deformation.geodesic(model.kernel).at(stage)
        products = inner_product(model.kernel, frame.control_points, frame.vectors, frame.momenta)
        assert products.abs().max() < 1e-4


def test_expansion_moves_the_population_but_no_subject(problem, normal):
    model, latent = problem.density, problem.latent
    rows = latent.individual * torch.tensor([1, 1, 1.4, 0.7]) + torch.tensor([0, 0.2, 0.1, -0.1])
    rows[:, 1] += 0.2 * normal(len(rows))
    before = latent._replace(individual=rows)
    after = model.expand(before, problem.parameters, 1.0)
    moved = (after.population["template"] - before.population["template"]).norm(dim=1).max()
    drift = (reconstructions(model, after) - reconstructions(model, before)).norm(dim=2).max()
    assert moved > 0.05
    assert drift < 0.01


@pytest.mark.parametrize(
    "name", ["template", "control_points", "momenta", "modulation", INDIVIDUAL]
)
def test_gradients_match_finite_differences(problem, name):
    model, latent, parameters = problem.density, problem.latent, problem.parameters
    gradient = evaluate(model, latent, parameters, True).gradients[name]
    direction = 1e-3 * gradient / gradient.abs().max()

    def value(sign):
        values = {**latent.population, INDIVIDUAL: latent.individual}
        values[name] = values[name] + sign * direction
        moved = type(latent)(individual=values.pop(INDIVIDUAL), population=values)
        return evaluate(model, moved, parameters, False).density.sum()

    assert (value(1) - value(-1)) / 2 == near((gradient * direction).sum(), rel=0.01)


def test_template_proposals_are_smooth(problem, normal):
    block, cells = problem.density.blocks[0], problem.density.parts[0].cells
    change = block.change(normal(1, 2 * block.basis.shape[1]))
    neighbours = (change[cells[:, 0]] - change[cells[:, 1]]).square().mean()
    assert neighbours < 0.2 * change.square().mean()  # white noise would give 2


def test_crowded_control_points_repel_and_leave_the_noise_alone(problem):
    model, (population, individual, _) = problem.density, problem.latent
    parameters = problem.parameters

    def repulsion(centres):
        geodesic = model.trajectory(population | {"control_points": centres})
        plain = model.visits.total(model.squared_distances(geodesic, individual))
        misfit = model.misfit(geodesic, individual)
        found = model.data_statistics(problem.latent, misfit, parameters)["squared_residuals"]
        torch.testing.assert_close(found, plain.sum(0))
        free = model.noise.log_likelihood(plain, parameters)
        return (free - model.log_likelihood(misfit, parameters)).sum() / model.noise.totals.sum()

    centres = population["control_points"].clone()
    assert repulsion(centres) == 0
    centres[0] = centres[1] + 0.05
    assert repulsion(centres) > 0.1


def test_the_templates_prior_washes_out_in_a_large_cohort(problem, monkeypatch):
    def share(threshold):
        monkeypatch.setattr("torchlong.shapes.variables._STIFF_SUBJECTS", threshold)
        model = copy(problem.density)
        model.blocks = [replace(block, prior_std=1e6) for block in model.blocks]
        model._stiffen(problem.latent, problem.parameters)
        data = model.information(problem.latent, problem.parameters)["template"][0].diag().mean()
        return model.blocks[0].prior_std ** -2 / data

    assert share(14) == near(share(1000), rel=1e-6)
    assert share(14 / 100) == near(share(14) / 10, rel=1e-6)
