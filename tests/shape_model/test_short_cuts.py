"""What makes an iteration with own anatomies cheap, against the plain formulas under autograd."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from outlines import worn_outlines
from problems import problem_of
from shapes import ellipse, growing

from torchlong.kernels import GaussianKernel
from torchlong.sampler.density import evaluate
from torchlong.shapes.anatomy.nodes import Nodes
from torchlong.threads import side_by_side


def started(table):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchlong.shapes.anatomy.problem._MOST_ROUNDS", 1)
        return problem_of("shape", table, sources=1)


@pytest.fixture(scope="module")
def problem():
    """Some subjects have few visits, and some visits lack an object."""
    table = worn_outlines(6, 5, twins=True)[["subject", "age", "mesh", "twin"]]
    table.loc[[1, 12, 13], "twin"] = None
    with pytest.warns(UserWarning, match="missing at 3 visits"):
        return started(table.drop([5, 6, 7, 8, 15, 16]))


def test_the_misfit_and_its_gradient_are_those_of_a_line_through_the_visits(problem, normal):
    own = replace(problem.density.residuals, distrust=0.7)
    points, penalty = normal(*own.normals.shape).float(), normal()
    leaves = points.requires_grad_(), penalty.requires_grad_()
    residuals = own.targets - (points * own.normals).sum(-1).double() @ own.analysis.T
    rows = []
    for subject, held in enumerate(residuals[own.visits :]):
        visits = (own.subject[: own.visits] == subject).nonzero()[:, 0]
        values, weights, times = residuals[visits], own.weights[visits], own.offsets[visits]
        lever = (weights * times**2).sum(0)
        mean = (weights * values).sum(0) / weights.sum(0)
        slope = (weights * times * values).sum(0) / lever.clamp(min=1e-30)
        scatter = (weights * (values - mean - times * slope) ** 2).sum(0)
        static = ((0.3 * mean + 0.7 * held) @ own.bands.basis) ** 2 @ own.bands.static
        change = (x @ own.bands.within for x in (lever * slope**2, scatter))
        rows.append(torch.cat([static, *change, penalty[None]]))
    expected, found = torch.stack(rows), own.misfit(points, penalty)
    torch.testing.assert_close(found, expected)
    upstream = normal(*found.shape)
    torch.testing.assert_close(
        *(torch.autograd.grad(x, leaves, upstream) for x in (found, expected))
    )


@pytest.mark.parametrize("allowance", [1e-4, 1e4], ids=["gripped", "free"])
def test_the_guards_on_the_velocity_and_their_gradient(problem, allowance):
    model, guards = problem.density, replace(problem.density._guards, allowance=allowance)
    given = model.deformation(problem.latent.population)
    leaves = template, centres, momenta = [x.clone().requires_grad_() for x in given[:3]]
    velocities = GaussianKernel(1.0).matrix(template, centres) @ momenta
    across = (velocities[guards.vertex] * guards.directions).sum(1)
    patterns = model.curvatures._patterns
    beyond = (across - patterns @ (patterns.T @ across)).square().sum()
    sliding = ((guards.areas * velocities**2).sum() - across @ across) / allowance - 1
    assert (sliding > 0) == (allowance < 1)
    expected = guards.smoothness @ model.curvatures.of_points(velocities) ** 2
    expected = expected + guards.fineness * beyond + 200 * sliding.relu() ** 2
    found = guards.penalty(type(given)(*leaves, given.modulation))
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(3 * x, leaves) for x in (found, expected)))


def test_three_nodes_give_any_parabola_and_few_visits_keep_their_own(normal):
    subject = torch.tensor([0] * 6 + [1] * 2 + [2] * 4 + [3] * 4 + [0, 1, 2, 3])
    offset = normal(20)
    offset[12:16] = 0.5  # four scans on one day
    terms, nodes = normal(4, 3, 5, 2), Nodes.of(subject, offset, 16)

    def shapes(who, times):
        return torch.einsum("vk,vkpd->vpd", times[:, None] ** torch.arange(3), terms[who]).float()

    assert nodes.subject.bincount().tolist() == [4, 3, 4, 5]
    assert nodes.offset[-4:].tolist() == offset[-4:].tolist()
    torch.testing.assert_close(nodes.at_rows(shapes(*nodes[:2])), shapes(subject, offset))


def test_slow_change_is_interpolated_with_the_same_gradients_in_chunks_too(problem, monkeypatch):
    model, given = problem.density, (problem.latent, problem.parameters, True)
    assert model.residuals.interpolated
    monkeypatch.setattr(model.chunks, "budget", model.chunks._ends[-1] // 3)
    found = evaluate(model, *given)
    monkeypatch.undo()
    monkeypatch.setattr(model, "residuals", replace(model.residuals, interpolated=False))
    expected = evaluate(model, *given)
    torch.testing.assert_close(found.density, expected.density, atol=0.1, rtol=0)
    for name, value in expected.gradients.items():
        assert (found.gradients[name] - value).norm() < 0.01 * value.norm()


def test_large_and_sharp_change_is_not():
    table = growing(lambda radius, stretch: ellipse(radius**3, stretch), 4, 7)
    assert not started(table).density.residuals.interpolated


def test_work_side_by_side_keeps_its_order_and_stops_at_an_error(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 8)
    assert [*side_by_side(np.square, range(50))] == [x * x for x in range(50)]
    assert not [*side_by_side(np.square, [])]
    with pytest.raises(ZeroDivisionError):
        [*side_by_side(lambda x: 1 / (x - 7), range(50))]
