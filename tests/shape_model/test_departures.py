"""The distribution of a subject's visits about their curve, against dense normal densities."""

import numpy as np
import pytest
import torch
from scipy import stats

from torchlong.blocks.outcomes.contrasts import Contrasts, Outlook, kernel
from torchlong.blocks.outcomes.departures import (
    ALONG,
    NOISE,
    OWN_BEND,
    OWN_SLOPE,
    SLOPE_BY_BAND,
    Bands,
    Rows,
)
from torchlong.blocks.outcomes.displacements import Displaced, Displacements
from torchlong.model.parameters import tensor
from torchlong.shapes.evidence import ExpandedDepartures

SIZE, SCALE = 4, 1.7
TIMES, WEIGHTS = tensor([-0.6, -0.3, 0.1, 0.15, 0.7]), tensor([1, 0.6, 1.4, 0.02, 0.9])
HEADING, ANATOMY = tensor([-1, 0.4, 0.1, -0.2]), tensor([4, 2, 1, 0.5])
AXES = torch.linalg.qr(tensor(np.random.default_rng(0).normal(size=(SIZE, SIZE)))).Q
BANDS = Bands(
    tensor([[1]] * SIZE), tensor(np.eye(2)[[0, 1, 1, 1]]), AXES, ANATOMY, tensor([1]), tensor(0)
)
VALUES = {NOISE: tensor([0.5, 0.3]), OWN_SLOPE: tensor([0.8]), OWN_BEND: tensor([0.6])}
VALUES |= {name: tensor([x]) for name, x in zip(ALONG, (1.2, 0.7, 0.4, 1.5), strict=True)}
VALUES[SLOPE_BY_BAND] = tensor([3.0, 0.5])
OUTCOME = Displacements(BANDS, ["mesh"], VALUES, tensor(np.eye(SIZE)))


def rows_of(count):
    """Of one subject with the first visits, in a cohort whose longest series has them all."""
    found = Contrasts.of(TIMES, WEIGHTS * (torch.arange(len(TIMES)) < count))
    place = torch.arange(count)
    is_level, scales = place[:, None] == 0, tensor([[SCALE]] * count)
    headings = torch.where(is_level, HEADING @ AXES, HEADING)
    own = (x[:count, None] for x in found[:4])
    return Rows(place, *own, is_level * found.log_jacobian, scales, headings)


def observed(values):
    normals = torch.ones(len(values), SIZE, 1)
    return Displaced(values, normals, *rows_of(len(values)))


def bends(times, weights):
    """The covariance of what a weighted line through the visits leaves of the unit process."""
    design = np.column_stack([np.ones(len(times)), times])
    rest = np.eye(len(times)) - design @ np.linalg.pinv(design.T * weights @ design) @ (
        design.T * weights
    )
    return rest @ kernel(tensor(times[:, None] - times)).numpy() @ rest.T


def covariance(count):
    """Of the visits' harmonics, one visit after the other, from the model as the manual has it."""
    times, weights, heading = TIMES[:count].numpy(), WEIGHTS[:count].numpy(), HEADING.numpy()
    own = {name: x.numpy()[0] ** 2 for name, x in VALUES.items()}
    noise, anatomy = np.diag([0.25, 0.09, 0.09, 0.09]), (AXES * ANATOMY @ AXES.T).numpy()

    def along(matrix):
        return np.outer(heading, heading) / (heading @ np.linalg.solve(matrix, heading))

    errors, slope, bend = np.diag(1 / weights), np.outer(times, times), bends(times, weights)
    across = errors + SCALE * own[OWN_BEND] * bend
    by_band = np.kron(SCALE * own[OWN_SLOPE] * slope, noise * [9, 0.25, 0.25, 0.25])
    extra = own["noise_along"] * errors + own["slope_along"] * slope + own["bend_along"] * bend
    centring = np.kron(np.eye(count) - weights / weights.sum(), np.eye(SIZE))
    within = np.kron(across, noise) + by_band + np.kron(extra, along(noise))
    within = centring @ within @ centring.T
    level = anatomy + own["anatomy_along"] * along(anatomy)
    return within + np.kron(np.ones((count, count)), level)


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_the_density_is_the_dense_normal_one(count, normal):
    seen, curves = normal(count, SIZE), normal(count, SIZE)
    expected = stats.multivariate_normal(curves.flatten(), covariance(count)).logpdf(seen.flatten())
    assert OUTCOME.log_prob(VALUES, observed(seen), curves).sum().item() == pytest.approx(expected)


def test_draws_have_that_covariance():
    random, nothing = np.random.default_rng(0), torch.zeros(4, SIZE).double()
    planned = observed(nothing)
    draws = np.array(
        [OUTCOME.sample(VALUES, nothing, random, planned).ravel() for _ in range(1500)]
    )
    white = np.linalg.solve(np.linalg.cholesky(covariance(4)), draws.T)
    np.testing.assert_allclose(white @ white.T / len(draws), np.eye(len(white)), atol=0.12)


def test_visits_on_one_day_tell_no_slope():
    found = Contrasts.of(tensor([0.3] * 3), WEIGHTS[:3])
    assert found.live.tolist() == [1, 1, 1]
    assert found.levers.abs().max() == found.bends.max() == 0


def test_a_forecast_of_own_change_is_the_conditional_normal():
    times, weights, (slope, bend), when = TIMES.numpy(), WEIGHTS.numpy(), (0.6, 0.3), 1.4
    every, count = np.append(times, when), len(times)
    joint = slope * np.outer(every, every) + bend * bends(every, np.append(weights, 0))
    joint += 1e7 + np.diag(np.append(1 / weights, 0))  # the level is all but unknown
    expected = np.linalg.solve(joint[:count, :count], joint[:count, count])
    variances = tensor(1), tensor(slope), tensor(bend)
    outlook = Outlook.of(TIMES, WEIGHTS, tensor(when))
    factors, left = outlook.kriging(Contrasts.of(TIMES, WEIGHTS), *variances)
    np.testing.assert_allclose(factors, expected, atol=1e-5)
    # The level is the weighted mean of the visits, and so has their errors.
    whole = joint[count, count] - joint[count, :count] @ expected
    assert left.item() + 1 / weights.sum() == pytest.approx(whole, abs=1e-4)


@pytest.fixture
def expanded(normal):
    """For a curve that is linear in two factors."""
    outcome, fields = ExpandedDepartures(BANDS, ["mesh"], VALUES), normal(2, SIZE)
    seen, factors = normal(5, SIZE), normal(5, 2)
    given = factors, seen - factors @ fields, fields.T.expand(5, -1, -1)
    return outcome, outcome.evidence(VALUES, rows_of(5), *given), seen, fields


def test_the_evidence_has_the_density_at_other_factors_and_variances(expanded, normal):
    outcome, evidence, seen, fields = expanded
    values, factors = VALUES | {name: 2 * VALUES[name] for name in ALONG}, normal(5, 2)
    expected = OUTCOME.log_prob(values, observed(seen), factors @ fields)
    torch.testing.assert_close(outcome.log_prob(values, evidence, factors), expected)


def test_the_slopes_and_curvature_of_the_evidence_are_its_derivatives(expanded, normal):
    (outcome, evidence, *_), point, change = expanded, normal(5, 2), normal(5, 2)

    def total(x):
        return outcome.log_prob(VALUES, evidence, x).sum()

    found = outcome.derivatives(VALUES, evidence, point)
    torch.testing.assert_close(found.slopes, torch.autograd.functional.jacobian(total, point))
    bend = torch.autograd.functional.hvp(total, point, change)[1]
    torch.testing.assert_close(found.weigh(change[..., None])[..., 0], -bend)
