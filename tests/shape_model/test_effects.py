import numpy as np
import pytest
import torch
from scipy import optimize, stats
from shapes import near

from torchlong.data.cohort import Cohort, Columns
from torchlong.shapes.sampling.effects import GeodesicEffects
from torchlong.shapes.sampling.noise import GaussianNoise
from torchlong.shapes.sampling.visits import Visits

PARAMETERS = {
    "reference_time": torch.tensor(0.2).double(),
    "time_shift_variance": torch.tensor(0.64).double(),
    "log_acceleration_variance": torch.tensor(0.09).double(),
}


@pytest.fixture
def effects(normal):
    subjects = tuple(f"s{i // 3:02d}" for i in range(60))
    cohort = Cohort(subjects, 70 + 5 * normal(60).numpy(), Columns())
    return GeodesicEffects(Visits.of(cohort, torch.device("cpu")))


@pytest.fixture
def rows(normal):
    return 0.3 + normal(20, 4) * torch.tensor([1, 0.4, 2, 0.5])


def test_stages_are_the_papers_time_warp(effects, rows):
    visits = effects.visits
    times = visits.middle[visits.subject] + visits.offset
    warped = rows[visits.subject, 1].exp() * (times - effects.onsets(rows)[visits.subject])
    torch.testing.assert_close(effects.stages(rows), warped)


def test_the_prior_is_the_papers_after_a_change_of_variables(effects, rows):
    jacobian = torch.autograd.functional.jacobian(effects.onsets, rows)[:, :, 0].diagonal()
    expected = (
        stats.norm(0.2, 0.8).logpdf(effects.onsets(rows))
        + stats.norm(0, 0.3).logpdf(rows[:, 1])
        + stats.norm.logpdf(rows[:, 2:]).sum(1)
        + jacobian.abs().log().numpy()
    )
    np.testing.assert_allclose(effects.prior(PARAMETERS, 4).log_prob(rows), expected, rtol=1e-6)


def test_the_m_step_maximises_the_posterior(effects, rows):
    def loss(x):
        reference, shift, pace = x[0], *np.exp(x[1:])
        values = dict(zip(PARAMETERS, torch.tensor([reference, shift, pace]), strict=True))
        priors = reference**2 + 0.1**2 / shift + np.log(shift) + 0.2**2 / pace + np.log(pace)
        return priors / 2 - effects.prior(values, 4).log_prob(rows).sum().item()

    best = optimize.minimize(loss, np.zeros(3)).x
    found = effects.maximise(effects.statistics(rows))
    np.testing.assert_allclose(list(found.values()), [best[0], *np.exp(best[1:])], atol=1e-4)


@pytest.mark.parametrize("step", [1.0, 0.2])
def test_expansion_keeps_every_curve_and_centres_the_effects(effects, rows, step):
    after, change = effects.expand(rows, PARAMETERS, step)
    torch.testing.assert_close(
        change.slide + change.pace * effects.stages(after), effects.stages(rows)
    )
    torch.testing.assert_close(change.centre + after[:, 2:] @ change.mixing, rows[:, 2:])
    old, new = (effects.maximise(effects.statistics(r)) for r in (rows, after))
    assert new["log_acceleration_variance"] < old["log_acceleration_variance"]
    torch.testing.assert_close(after[:, 1:].mean(0).abs() < 1e-12, torch.full((3,), step == 1))


def test_the_slide_is_the_best_one(effects, rows):
    onsets, slowness = effects.onsets(rows).numpy(), (-rows[:, 1]).exp().numpy()
    best = optimize.minimize(
        lambda x: ((onsets + x[0] * slowness - x[1]) ** 2).sum() / 0.64 + x[1] ** 2, np.zeros(2)
    )
    assert effects.expand(rows, PARAMETERS, 1.0)[1].slide == near(best.x[0], abs=1e-4)


def test_information_is_the_hessian_where_residuals_vanish(effects, rows, normal):
    rows[:, 0] = rows[:, 1].exp() * (effects.visits.middle - 0.2)  # no time shift
    root = normal(3, 3)

    def factors(r):
        return torch.cat([effects.stages(r)[:, None], r[effects.visits.subject, 2:]], 1)

    def loss(r):
        misfit = ((factors(r) - factors(rows)) @ root).square().sum() / 2
        return misfit - effects.prior(PARAMETERS, 4).log_prob(r).sum()

    hessian = torch.autograd.functional.hessian(loss, rows.clone()).diagonal(dim1=0, dim2=2)
    found = effects.information(rows, root @ root.T, PARAMETERS)
    torch.testing.assert_close(found, hessian.movedim(-1, 0), atol=1e-6, rtol=1e-6)


def test_noise_is_gaussian_and_its_variance_stays_positive(normal):
    residuals, noise = (
        normal(7, 5),
        GaussianNoise(torch.full((7, 1), 5.0).double(), torch.tensor([1e-3]), torch.tensor([35.0])),
    )
    misfit = residuals.square().sum(1, keepdim=True)
    found = noise.log_likelihood(misfit, {"noise_variance": torch.tensor([4.0]).double()})
    np.testing.assert_allclose(found, stats.norm(0, 2).logpdf(residuals).sum(1))
    variance = noise.maximise(noise.statistics(misfit))["noise_variance"]
    assert variance == near(residuals.square().mean(), rel=0.03)
    assert noise.maximise(noise.statistics(-1e-9 * misfit))["noise_variance"] > 0


def test_draws_follow_the_prior(effects, generator):
    draws = [effects.prior(PARAMETERS, 4).draw(generator) for _ in range(200)]
    onsets, (_, paces, _, sources) = (
        torch.cat([effects.onsets(d) for d in draws]),
        torch.cat(draws).T,
    )
    for values, known in [
        (onsets, stats.norm(0.2, 0.8)),
        (paces, stats.norm(0, 0.3)),
        (sources, stats.norm()),
    ]:
        assert stats.kstest(values.numpy(), known.cdf).pvalue > 1e-3
