"""Shapes far from the average: followed accurately, and never handed out folded in silence."""

from dataclasses import replace

import numpy as np
import pytest
import synthetic
import torch

import torchlong as tl
from torchlong.geometry import GaussianKernel, flow
from torchlong.inference.plans import Plan
from torchlong.inference.simulation import simulate
from torchlong.model.simulation import draw_subjects


@pytest.fixture(scope="module")
def trajectory():
    """With one step along a space shift, as a fit of like subjects would choose."""
    found = synthetic.hippocampi(2, 2, triangles=100).trajectory
    modulation = 3 * found.deformation.modulation
    return replace(found, deformation=found.deformation._replace(modulation=modulation), steps=1)


def test_steps_are_chosen_by_the_error(trajectory):
    template, centres, _, _ = deformation = trajectory.deformation
    kernel, sources = GaussianKernel(10.0), torch.tensor([[0.1, 0], [3, 0], [-3, 3]]).double()
    shifts = torch.tensordot(sources, deformation.projected(kernel), 1)
    exact, coarse = (flow(kernel, centres, shifts, template, steps=x) for x in (60, 1))
    assert (coarse - exact).norm(dim=-1).max() > 1
    assert (trajectory.points(torch.nn.functional.pad(sources, (1, 0))) - exact).norm(
        dim=-1
    ).max() < 0.15


def test_a_shape_that_has_worn_through_comes_with_a_warning(trajectory):
    trajectory.average([60, 80])
    with pytest.warns(tl.DataWarning, match="1 of these 2 shapes folded"):
        trajectory.average([80, 190])


@pytest.mark.filterwarnings("error")
def test_no_simulated_subject_has_worn_through(paper_fit):
    result = paper_fit._result
    spread = result.values["effects"] | {"std": torch.tensor([30, 1.2]).double()}
    timing = replace(result.shapes.timing, values=result.values | {"effects": spread})
    result = replace(result, shapes=(trajectory := replace(result.shapes, timing=timing)))
    plan = Plan.own(result).picked(np.zeros(20, int)).panel(result)
    rows, _ = draw_subjects(result.model, result.values, plan, np.random.default_rng(0))
    assert not trajectory.possible(
        result.model.curves(result.values, rows, None, plan.visits)[0]
    ).all()
    assert min(shape.volume() for shape in simulate(result, 20, 0).shapes) > 0
