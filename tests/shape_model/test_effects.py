"""The blocks that time shapes: recruitment, the population's speed, and ruptures."""

import numpy as np
import pytest
import simulators
import torch
from scipy import integrate, optimize

import torchlong as tl
from torchlong.blocks.clocks.ruptures import Ruptures
from torchlong.blocks.curves.progress import ORIGIN, STEPS, STRETCH, TREND, Steady, Varying
from torchlong.data.covariates import choose_covariates
from torchlong.inference.panels import panel_of
from torchlong.model.parameters import tensor
from torchlong.model.quantities import Effect
from torchlong.model.terms import Terms
from torchlong.shapes.effects import RECRUITMENT, RecruitedEffects

KNOTS, STAGES = tensor([-3, -1, 0.5, 2, 4]), tensor(np.linspace(-6, 9, 31))
VARYING = Varying(tensor(2), KNOTS, tensor([1.5, 0.3]))
VALUES = {ORIGIN: tensor(0.4), STRETCH: tensor(0.2), TREND: tensor(1)}
VALUES[STEPS] = tensor([0.1, -0.2, 0.5, 0.3])


def test_the_m_step_finds_the_line_of_onsets_on_entry_beside_a_covariate(normal):
    cohort = tl.read_cohort(simulators.with_covariates(0, 400)[0])
    cohort = cohort.select(cohort.canonical_order())
    settings = {"covariates": [x._asdict() for x in choose_covariates("carrier", cohort)]}
    data, own = panel_of(settings, cohort, ()), [Effect("time_shift", 1), Effect("pace", 1)]
    entries = torch.stack([data.first_times.mean(), data.first_times.std()])
    terms = Terms(["carrier=yes"], tensor([0]), data.design.std(0))
    block = RecruitedEffects(own, terms, entries, entries[1])
    effects = normal(len(data), 2) * tensor([2, 0.3]) + data.design * tensor([-3, 0.2])
    effects[:, 0] += 0.6 * (data.first_times - entries[0])

    def values(x):
        return {"std": x[:2].exp(), "coefficients": x[None, 2:4], RECRUITMENT: x[4]}

    def loss(x):
        return -block.prior(values(tensor(x)), data).log_prob(effects).sum().item()

    best, found = optimize.minimize(loss, np.zeros(5)).x, block.statistics(effects, data)
    for name, expected in values(tensor(best)).items():
        torch.testing.assert_close(block.maximise(found)[name], expected, atol=0.005, rtol=0.005)
    (whole, *_), left = block.report(values(tensor(best))), effects[:, 0] + 3 * data.design[:, 0]
    assert whole.value.item() == pytest.approx(left.std().item(), rel=0.02)


def test_a_speed_that_does_not_vary_is_the_papers():
    flat = VALUES | {STEPS: 0 * VALUES[STEPS], TREND: tensor(0)}
    torch.testing.assert_close(VARYING(flat, STAGES), Steady(tensor(2))(flat, STAGES))


def test_the_progress_is_the_integral_of_the_speed():
    knots = VALUES[ORIGIN] + VALUES[STRETCH].exp() * KNOTS
    expected = [
        integrate.quad(np.interp, VALUES[ORIGIN], x, (knots, VARYING.speeds(VALUES)), limit=200)[0]
        for x in STAGES
    ]
    np.testing.assert_allclose(VARYING(VALUES, STAGES)[:, 0], expected, atol=1e-5)


def test_growth_that_slows_levels_off_beyond_the_last_visit():
    last, later, latest = VARYING(VALUES | {TREND: tensor(-3)}, tensor([5.3, 50, 500]))[
        :, 0
    ].tolist()
    assert last < later == pytest.approx(latest, abs=0.01)


@pytest.mark.parametrize("progress", [VARYING, Steady(tensor(2))])
def test_retiming_moves_no_shape(progress):
    moved = VALUES | progress.retimed(VALUES, tensor(0.7), tensor(1.3))
    torch.testing.assert_close(
        1.3 * progress(moved, (STAGES - 0.7) / 1.3), progress(VALUES, STAGES)
    )


def test_a_first_rupture_is_the_reference_time_plus_the_shift_whatever_the_paces(normal):
    clock, effects = Ruptures(tensor(70), tensor(3), tensor([0.5, 1, 0.2])), normal(6, 4)
    values = {x.name: x.start for x in clock.parameters}
    stages = clock.stages(values, effects, 70 + effects[:, -1], 0 * effects[:, 0])
    torch.testing.assert_close(stages, tensor([[1, 0, 0]] * 6))
