"""The velocity's prior, against the plain formulas under autograd."""

from dataclasses import replace

import pytest
import torch
from outlines import worn_outlines
from problems import problem_of

from torchlong.geometry.deformation import Deformation
from torchlong.kernels import GaussianKernel


@pytest.fixture(scope="module")
def curve():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchlong.shapes.anatomy.problem._MOST_ROUNDS", 1)
        return problem_of("shape", worn_outlines(6)[["subject", "age", "mesh"]]).density.curve


def start_of(curve):
    return Deformation.of({x.name: x.start for x in curve.parameters})


@pytest.mark.parametrize("allowance", [1e-6, 1e4], ids=["gripped", "free"])
def test_the_penalty_and_its_gradient(curve, allowance):
    prior = replace(curve.priors.velocity, allowance=allowance, straightness=None)
    template, centres, momenta, _ = start_of(curve)
    leaves = [x.clone().requires_grad_() for x in (template, centres, momenta[0])]
    velocities = GaussianKernel(1.0).matrix(*leaves[:2]) @ leaves[2]
    across = (velocities[prior.vertex] * prior.directions).sum(1)
    by_probes, patterns = prior.analysis.chunk(2)
    beyond = (across - across @ patterns.T @ patterns).square().sum()
    sliding = ((prior.areas * velocities**2).sum() - across @ across) / allowance - 1
    assert (sliding > 0) == (allowance < 1)
    expected = prior.smoothness @ (by_probes @ across) ** 2
    expected = expected + prior.fineness * beyond + 200 * sliding.relu() ** 2
    found = prior.penalty(*leaves)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(3 * x, leaves) for x in (found, expected)))


def test_the_curvature_is_the_penaltys(curve, normal):
    prior, basis = replace(curve.priors.velocity, allowance=1e9), curve.priors.momenta.basis
    (template, centres, *_), weights = start_of(curve), 1e-3 * normal(basis.shape[1], 2)
    expected = prior.penalty(template, centres, basis @ weights)
    found = weights.flatten() @ prior.curvature(template, centres, basis) @ weights.flatten()
    torch.testing.assert_close(found, expected)


def test_the_speed_is_free_and_momenta_that_cancel_are_not(curve, normal):
    (_, _, (momenta,), _), held = start_of(curve), curve.priors.velocity.straightness
    basis, std = curve.priors.momenta
    others = (basis @ (std * normal(*momenta.shape))).flatten()
    assert momenta.flatten() @ held @ momenta.flatten() < 1e-6
    assert others @ held @ others > len(others)
