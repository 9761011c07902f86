"""The sampler's short cuts for shapes, against the model's own joint density."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from outlines import worn_outlines
from problems import mean_scores, problem_of
from shapes import near

from torchlong.geometry import exp_parallel, inner_product
from torchlong.geometry.deformation import Deformation
from torchlong.model.model import CURVE, OUTCOME
from torchlong.model.parameters import tensor
from torchlong.model.simulation import draw_cohort
from torchlong.model.subjects import Subjects
from torchlong.sampler.density import evaluate
from torchlong.sampler.protocol import INDIVIDUAL
from torchlong.shapes.priors import stiffened

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.DataWarning")
BLOCKS = {"covariates": "carrier", "visit_covariates": "scanner", "event": "end,died"}


def started(table, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchlong.shapes.anatomy.problem._MOST_ROUNDS", 1)
        return problem_of("shape", table, **options)


@pytest.fixture(scope="module")
def paper(outlines):
    return started(outlines.cohort, anatomy="sources", sources=2)


@pytest.fixture(scope="module")
def own():
    """With other blocks. Some subjects have few visits, and some visits lack an object."""
    table = worn_outlines(16, 5, twins=True).drop(columns=["score", "pace", "onset"])
    table.loc[[1, 12, 13], "twin"] = None
    number = table.index // 5
    table["scanner"] = np.where((table.index % 5 > 2) & (number % 3 > 0), "new", "first")
    table["end"], table["died"] = (
        table.groupby("subject")["age"].transform("max") + 1,
        number % 4 > 0,
    )
    return started(table.drop([5, 6, 7, 8, 15, 16]), sources=1, **BLOCKS)


@pytest.fixture(params=["paper", "own"])
def problem(request):
    return request.getfixturevalue(request.param)


def shapes_at(problem, latent):
    density, values = problem.density, problem.density.values(latent[0], problem.parameters)
    (curves,) = density.model.curves(values, latent.individual, None, density.data.visits)
    return curves.view(len(curves), -1, 2)


def test_a_visit_is_equation_4(paper):
    density, (population, rows, _) = paper.density, paper.latent
    values, data = density.values(population, paper.parameters), density.data
    template, centres, (momenta,), _ = deformation = Deformation.of(values[CURVE])
    deformation, kernel = deformation._replace(momenta=momenta), density.curve.kernel
    shifts = torch.tensordot(rows[data.subject, 2:], deformation.projected(kernel), 1)
    stages = rows[data.subject, 0] + rows[data.subject, 1].exp() * data.visits.offsets
    direct = exp_parallel(kernel, centres, momenta, shifts, template, stages)
    torch.testing.assert_close(shapes_at(paper, paper.latent).double(), direct, atol=5e-3, rtol=0)


def test_space_shifts_stay_orthogonal_to_the_momenta(paper):
    kernel, deformation = paper.density.curve.kernel, Deformation.of(paper.latent.population)
    deformation = deformation._replace(modulation=deformation.modulation + deformation.momenta)
    deformation = deformation._replace(momenta=deformation.momenta[0])
    for stage in (0.0, 1.5):
        frame = deformation.geodesic(kernel)._pieces[0].at(stage)
        products = inner_product(kernel, frame.control_points, frame.vectors, frame.momenta)
        assert products.abs().max() < 1e-4


def test_the_sampler_has_the_models_density(problem):
    density, (population, rows, _) = problem.density, problem.latent
    values, model = density.values(population, problem.parameters), density.model
    expected = model.log_joint(values, density.data, rows, None)
    expected = expected + density.curve.log_prior(values[CURVE]) / len(rows)
    found = evaluate(density, problem.latent, problem.parameters, False).density
    torch.testing.assert_close(found, expected)


def test_simulated_visits_have_the_joint_density(own):
    density, random = own.density, np.random.default_rng(0)
    model, data = replace(density.model, hazard=None), replace(density.data, follow_up=None)
    values, drawn = density.values(own.latent.population, own.parameters), []
    for _ in range(25):
        rows, _, (seen,), *_ = draw_cohort(model, values, data, random)
        observed = (data.observed[0]._replace(values=tensor(seen)),)
        prediction = model.predict(values, data, rows, None)
        drawn.append((replace(data, observed=observed), rows, prediction))

    def log_density(values):
        return torch.cat(
            [
                model.log_likelihood(values, x, y) + model.log_prior(values, x, rows, None)
                for x, rows, y in drawn
            ]
        )

    tree = model.tree.of(OUTCOME, "effects")
    astray = tree.moved(values, torch.full_like(tree.scales, 0.1))
    assert mean_scores(tree, values, log_density).max() < 4.5
    assert mean_scores(tree, astray, log_density).max() > 4.5


def test_the_factors_stand_for_the_flows(own, normal):
    binding, density, rows = own.binding, own.density, own.latent.individual
    values, timing = density.values(own.latent.population, own.parameters), binding.measurement
    data = replace(binding.study.visits.whole, observed=(timing.evidence,), follow_up=None)
    model, given = timing.trajectory.timing.model, timing.trajectory.timing.values
    expanded = Subjects(replace(model, hazard=None), given, data)
    flows = replace(density.model, hazard=None), values, replace(density.data, follow_up=None)
    moved = rows + 0.15 * normal(*rows.shape)
    found, expected = (x.height(moved) - x.height(rows) for x in (expanded, Subjects(*flows)))
    assert expected.std() > 0.5
    assert (found - expected).std() < 0.1 * expected.std()


def test_expansion_moves_the_population_but_no_subject(paper, normal):
    rows = paper.latent.individual * tensor([1, 1, 1.4, 0.7]) + tensor([0, 0.2, 0.1, -0.1])
    rows[:, 1] += 0.2 * normal(len(rows))
    before = paper.latent._replace(individual=rows)
    after = paper.density.expand(before, paper.parameters, 1.0)
    moved = (after.population["template"] - before.population["template"]).norm(dim=1).max()
    assert moved > 0.01
    assert (shapes_at(paper, after) - shapes_at(paper, before)).norm(dim=2).max() < 0.2 * moved


@pytest.mark.parametrize("name", [*Deformation._fields, INDIVIDUAL])
def test_gradients_match_finite_differences(problem, name):
    density, latent, parameters = problem.density, problem.latent, problem.parameters
    values = {**latent.population, INDIVIDUAL: 1.2 * latent.individual}

    def at(step, gradients=False):
        moved = values | {name: values[name] + step}
        point = type(latent)(individual=moved.pop(INDIVIDUAL), population=moved)
        return evaluate(density, point, parameters, gradients)

    gradient = at(0, True).gradients[name]
    step = (1e-2 if name == INDIVIDUAL else 5e-4) * gradient / gradient.abs().max()
    change = (at(step).density.sum() - at(-step).density.sum()) / 2
    assert change == near((gradient * step).sum(), rel=0.02)


def test_template_proposals_are_smooth(paper, normal):
    block, cells = paper.density.blocks[0], paper.binding.study.parts[0].cells
    change = block.change(normal(1, 2 * block.basis.shape[1]))
    neighbours = (change[cells[:, 0]] - change[cells[:, 1]]).square().mean()
    assert neighbours < 0.2 * change.square().mean()  # white noise would give 2


def test_crowded_control_points_repel(paper):
    curve, values = paper.density.curve, dict(paper.latent.population)
    assert curve.log_prior(values) == 0
    centres = values["control_points"] = values["control_points"].clone()
    centres[0] = centres[1] + 0.05
    assert curve.log_prior(values) < -0.1 * curve.priors.repulsion


def test_the_templates_prior_washes_out_in_a_large_cohort(paper):
    priors = paper.binding.priors
    information = paper.density.information(paper.latent, paper.parameters)
    priors = priors._replace(template=priors.template._replace(std=1e6))
    few, usual, many = (stiffened(priors, information, x).template.std for x in (14, 100, 10_000))
    assert few == usual == pytest.approx(many / 10**0.5)
