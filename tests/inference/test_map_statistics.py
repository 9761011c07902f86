"""The regression and the test behind maps, against plain formulas and known nulls."""

import numpy as np
import pytest
import torch
from scipy import stats
from shapes import circle

from torchlong import InputError, Shape
from torchlong.geometry.smoothing import Smoother
from torchlong.shapes.maps import significance
from torchlong.shapes.maps.regression import Regression
from torchlong.shapes.maps.slopes import Surface


def test_two_groups_get_welchs_standard_error():
    random, group = np.random.default_rng(0), np.arange(30) < 6
    rates = random.normal(0, 1 + 2 * group[:, None], (30, 3))
    found = Regression(np.column_stack([group, np.ones(30)]), np.ones(30)).fit(rates)
    welch = stats.ttest_ind(rates[group], rates[~group], equal_var=False)
    np.testing.assert_allclose(found.values / found.errors, welch.statistic)
    # Welch's own degrees of freedom, were the two variances equal.
    assert found.freedom == pytest.approx((1 / 6 + 1 / 24) ** 2 / (6**-2 / 5 + 24**-2 / 23))


def test_a_bootstrap_draw_is_the_regression_of_the_flipped_residuals():
    random = np.random.default_rng(1)
    design, rates = (
        np.column_stack([random.normal(size=(12, 2)), np.ones(12)]),
        random.normal(size=(12, 4)),
    )
    weights, signs = random.uniform(0.2, 1, 12), random.choice([-1.0, 1.0], (1, 12))
    others = design[:, 1:]
    hat = others @ np.linalg.solve(others.T * weights @ others, others.T * weights)
    flipped = signs.T * (rates - hat @ rates) / np.sqrt(1 - hat.diagonal())[:, None]
    regression = Regression(design, weights)
    (values,), (variances,) = (x.numpy() for x in regression.flipped(rates, torch.tensor(signs)))
    np.testing.assert_allclose([values, variances**0.5], regression.fit(flipped)[:2])


def test_too_few_subjects_are_refused():
    with pytest.raises(InputError, match="3 subjects or clusters that count are too few"):
        Regression(np.column_stack([np.arange(5), np.ones(5)]), np.array([1.0, 1, 1, 0, 0]))


def test_a_group_of_one_is_refused():
    """Its residual is zero, so the sandwich would give it no error at all."""
    with pytest.raises(InputError, match="Each group that it compares needs at least two"):
        Regression(np.column_stack([np.arange(12) == 0, np.ones(12)]), np.ones(12))


def test_a_level_without_follow_up_does_not_stop_the_map_of_another_covariate():
    rates, weights = np.random.default_rng(3).normal(size=(12, 3)), np.arange(12) >= 2
    design = np.column_stack([np.arange(12) % 2, np.ones(12), ~weights])
    found, plain = (Regression(x, 1.0 * weights).fit(rates) for x in (design, design[:, :2]))
    np.testing.assert_allclose(found[:2], plain[:2])


@pytest.mark.parametrize(("small", "spread"), [(20, 1.0), (8, 2.5), (8, 0.4)])
def test_false_findings_keep_their_level_in_unequal_groups(small, spread, monkeypatch):
    """The small group varies by `spread` times as much, and the weights know nothing of it.

    Its mean age differs too, and age has an effect.
    """
    monkeypatch.setattr(significance, "DRAWS", 199)
    ring, random, group = circle(1.0, 40), np.random.default_rng(2), np.arange(40) < small
    surface = Surface("ring", 0, slice(None), Shape(ring.points, ring.cells), None, None, 0.0)
    smoother, found = Smoother(surface.points, surface.cells, 0.4), []
    for trial in range(300):
        ages = random.normal(group, 1)
        rates = smoother(random.normal(size=(40, 40))) * np.where(group, spread, 1)[:, None]
        rates += ages[:, None] - 3
        design = np.column_stack([group, np.ones(40), ages])
        test = significance.VertexTest(surface, Regression(design, np.ones(40)), rates)
        ((_, p_values),) = significance.corrected([test], 40, trial)
        found.append(p_values.min() <= 0.05)
    assert 0.015 <= np.mean(found) <= 0.085
