from dataclasses import replace

import pytest
import torch
from scipy.special import digamma, polygamma
from shapes import near
from toy import RandomIntercepts

from torchlong.sampler.adaptation import adapt, begin_tuning
from torchlong.sampler.blocks import Block
from torchlong.sampler.convergence import objections
from torchlong.sampler.density import evaluate
from torchlong.sampler.gibbs import Target, plan_moves, redraw, sweep
from torchlong.sampler.proposals import cholesky
from torchlong.sampler.protocol import INDIVIDUAL, Densities, Latent
from torchlong.sampler.saem import begin, conclude, estimate, iterate, start
from torchlong.sampler.settings import SAMPLERS, Settings

PROPOSALS = pytest.mark.parametrize("gradients", [False, True], ids=["random walk", "langevin"])


def fitted(model, settings, generator):
    first = begin(start(model, *model.start(), settings), generator)
    return conclude([*estimate(first, settings, generator)][-1])


def chain(model, gradients, generator, sweeps, only=None, temperature=1.0, step=0.6):
    """Draws under fixed parameters: unit spread, and a block mean of zero."""
    latent, parameters = model.start()
    spreads = {"profile": torch.ones(1, 1, dtype=torch.float64)}
    target = Target(model, parameters, latent.population, spreads)
    information = model.information(latent, parameters)
    moves = {
        k: v for k, v in plan_moves(target, information, gradients).items() if only in (None, k)
    }
    steps = {name: size * step / 0.3 for name, size in begin_tuning(moves, latent[1]).steps.items()}
    for _ in range(sweeps):
        point, rates, _ = sweep(target, latent, moves, steps, temperature, generator, generator)
        latent = point.latent
        yield latent, rates


def assert_mean(draws, expected):
    """Within 4.5 Monte Carlo standard errors, from the means of 30 batches."""
    batches = draws.unflatten(0, (30, -1)).mean(1)
    errors = batches.std(0) / 30**0.5
    assert ((batches.mean(0) - expected).abs() < 4.5 * errors + 1e-9).all()
    assert errors.max() < 0.08 * max(1.0, float(torch.as_tensor(expected).abs().max()))


@PROPOSALS
def test_subjects_sample_a_skewed_posterior(gradients, generator):
    class Counts(RandomIntercepts):
        """exp(intercept) has the posterior Gamma(3, 2), which no Gaussian proposal matches."""

        def densities(self, trajectory, latent, parameters):
            rates = latent.individual.exp() + 0 * trajectory.sum()
            return Densities(-2 * rates[:, 0], 3 * latent.individual[:, 0], rates)

    model = Counts(torch.zeros(30_000, 12, dtype=torch.float64))
    *_, (latent, _) = chain(model, gradients, generator, 150, INDIVIDUAL, step=0.9)
    centred = latent.individual - (digamma(3) - torch.tensor(2.0).log())
    for power, expected in [(1, 0.0), (2, float(polygamma(1, 3))), (3, float(polygamma(2, 3)))]:
        assert_mean(centred**power, expected)


@PROPOSALS
@pytest.mark.parametrize(("smooth", "temperature"), [(False, 1.0), (True, 1.0), (True, 3.0)])
def test_a_block_samples_its_gaussian_posterior(gradients, smooth, temperature, generator, normal):
    grid = torch.linspace(0, 1, 3, dtype=torch.float64)
    basis = torch.exp(-((grid[:, None] - grid[::2]) ** 2) / 0.5) if smooth else None
    model = RandomIntercepts(1 + normal(6, 3), basis, error=1.7)
    matrix = torch.eye(3, dtype=torch.float64) if basis is None else basis
    covariance = (6 / 4 * matrix.T @ matrix + torch.eye(matrix.shape[1])).inverse()
    mean = matrix @ covariance @ matrix.T @ model.data.sum(0) / 4

    step = 0.7 if gradients else 1.3 * temperature**0.5
    states = chain(model, gradients, generator, 3000, "profile", temperature, step)
    offsets = torch.stack([latent.population["profile"][:, 0] for latent, _ in states]) - mean
    offsets = offsets / temperature**0.5
    assert_mean(offsets, 0.0)
    assert_mean(offsets[:, :, None] * offsets[:, None], matrix @ covariance @ matrix.T)


@pytest.mark.parametrize(("error", "share"), [(1.0, 1e-12), (1.5, 0.5)])
def test_control_variates_steady_the_draws_and_keep_their_mean(error, share, generator, normal):
    """Even where the curvature has an ``error``. With none, every draw becomes the mean."""
    model = RandomIntercepts(1 + normal(6, 3), error=error)
    latent, parameters = model.start()
    target = Target(model, parameters, latent.population, {"profile": torch.ones(1, 1).double()})
    moves = {"profile": plan_moves(target, model.information(latent, parameters), True)["profile"]}
    steps, pairs = {"profile": torch.ones(1).double()}, []
    for _ in range(600):
        point, _, controls = sweep(target, latent, moves, steps, 1.0, generator, generator)
        latent = point.latent
        pairs.append(torch.cat([latent.population["profile"], controls["profile"]], 1))
    draws, controls = torch.stack(pairs).unbind(-1)
    assert_mean(draws + controls, model.data.sum(0) / 4 / (6 / 4 + 1))
    assert (draws + controls).var(0).sum() < share * draws.var(0).sum()


@pytest.mark.parametrize(("gradients", "following"), [(False, 0), (True, 0), (True, 0.7)])
@pytest.mark.long
def test_a_whole_sweep_samples_the_joint_posterior(gradients, following, generator, normal):
    model = RandomIntercepts(2 + normal(2, 2), error=0.8, following=following)
    design = torch.tensor([[1.0, 0, 1, 0], [0, 1, 1, 0], [1, 0, 0, 1], [0, 1, 0, 1]]).double()
    covariance = (design.T @ design / 4 + torch.diag(torch.tensor([1, 1, 0.25, 0.25]))).inverse()
    states = chain(
        model, gradients, generator, 3000 if gradients else 7500, step=0.8 if gradients else 2.0
    )
    draws = torch.stack(
        [torch.cat([s.population["profile"], s.individual])[:, 0] for s, _ in states]
    )
    offsets = draws - covariance @ design.T @ model.data.flatten() / 4
    assert_mean(offsets, 0.0)
    assert_mean(offsets[:, :, None] * offsets[:, None], covariance)


def test_partners_sample_their_joint_posterior_with_one_evaluation(generator, normal):
    """Even if the data do not inform them independently, as their proposals assume."""
    calls = []

    class Two(RandomIntercepts):
        def trajectory(self, population):
            calls.append(None)
            return (population["profile"] + population["other"])[:, 0]

    model = Two(1 + normal(2, 1))
    model.blocks.append(replace(model.blocks[0], name="other", partner="profile"))
    (population, individual, _), parameters = model.start()
    latent = Latent(population | {"other": population["profile"]}, individual)
    ones = dict.fromkeys(latent.population, torch.ones(1, 1).double())
    target = Target(model, parameters, latent.population, ones)
    information = model.information(latent, parameters)
    moves = plan_moves(target, information | {"other": information["profile"]}, True)
    del moves[INDIVIDUAL]
    steps, draws = {name: torch.tensor([0.7]).double() for name in moves}, []
    for _ in range(1500):
        latent = sweep(target, latent, moves, steps, 1.0, generator, generator)[0].latent
        draws.append(torch.cat([*latent.population.values()])[:, 0])
    assert len(calls) == 2 * 1500
    covariance = (torch.eye(2) + 2 / 4).double().inverse()
    offsets = torch.stack(draws) - covariance.sum(1) * model.data.sum() / 4
    assert_mean(offsets, 0.0)
    assert_mean(offsets[:, :, None] * offsets[:, None], covariance)


def test_redraws_from_the_prior_sample_the_posterior(generator):
    model = RandomIntercepts(torch.full((30_000, 3), 2.0, dtype=torch.float64))
    latent, parameters = model.start()
    point = evaluate(model, latent, parameters, False)
    for _ in range(40):
        point = redraw(Target(model, parameters, {}, {}), point, generator)
    assert_mean(point.latent.individual, 1.5)
    assert_mean((point.latent.individual - 1.5).square(), 1.0)


@pytest.mark.parametrize("following", [0, 1])
def test_langevin_always_accepts_when_its_precision_is_right(following, generator, normal):
    for _, rates in chain(
        RandomIntercepts(normal(5, 300), following=following), True, generator, 5
    ):
        assert min(rate.min() for rate in rates.values()) > 1 - 1e-6


@PROPOSALS
@pytest.mark.parametrize("blow_up", [torch.nan, -torch.inf])
def test_a_proposal_that_blows_up_is_rejected(gradients, blow_up, generator, normal):
    class Cliff(RandomIntercepts):
        def densities(self, trajectory, latent, parameters):
            over = (latent.individual[:, 0] > 0.3) | (trajectory > 0.3).any()
            found = super().densities(trajectory, latent, parameters)
            return found._replace(likelihood=found.likelihood * torch.where(over, blow_up, 1.0))

    states = [latent for latent, _ in chain(Cliff(normal(20, 2)), gradients, generator, 60)]
    for draws in ([s.individual for s in states], [s.population["profile"] for s in states]):
        assert torch.stack(draws).max() <= 0.3
        assert torch.stack(draws).std(0).min() > 0.01


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_saem_finds_the_exact_maximum(sampler, generator, normal):
    data = torch.tensor([3.0, 1.0, -2.0]) + 0.8 * normal(400, 1) + normal(400, 3)
    centred = data - data.mean(0)
    noise = (centred - centred.mean(1, keepdim=True)).square().sum() / (400 * 2)
    spread = centred.mean(1).square().mean() - noise / 3

    model = RandomIntercepts(data)
    found = fitted(model, replace(SAMPLERS[sampler], window=600, averaging=600), generator)
    assert not found.objections
    assert found.parameters["noise"] == near(noise, rel=0.03)
    # The joint mode, which an optimiser would give, has a spread about a third lower.
    assert found.parameters["spread"] == near(spread, rel=0.06)
    torch.testing.assert_close(
        found.latent.population["profile"][:, 0], data.mean(0), atol=0.04, rtol=0
    )


def test_the_mean_of_a_block_has_the_conjugate_update():
    one = torch.ones(2, 1, dtype=torch.float64)
    assert Block("z", 0 * one, 2.0).maximise(5 * one, 0 * one, one[:1]).tolist() == [[4.0], [4.0]]


def test_adaptation_reaches_its_aim_by_vanishing_steps(generator, normal):
    model = RandomIntercepts(normal(50, 3), error=1e4)
    latent, parameters = model.start()
    target = Target(model, parameters, latent.population, {"profile": torch.ones(1, 1).double()})
    moves = plan_moves(target, model.information(latent, parameters), gradients=False)
    tuning, history = begin_tuning(moves, latent.individual), []
    for _ in range(4000):
        point, rates, _ = sweep(target, latent, moves, tuning.steps, 1.0, generator, generator)
        latent, tuning = point.latent, adapt(tuning, moves, rates, 10)
        history.append(rates[INDIVIDUAL].mean())
    assert history[0] > 0.9
    # Eq. 5 corrects a shortfall more than an excess, so noisy rates settle a little above its aim.
    assert 0.3 < torch.stack(history[-200:]).mean() < 0.37

    tuning = tuning._replace(sweeps=9999)
    rejected = {name: torch.zeros_like(step) for name, step in tuning.steps.items()}
    change = adapt(tuning, moves, rejected, 1).steps["profile"] / tuning.steps["profile"]
    assert change.log() == near(-(10_000**-0.51))


def test_schedules():
    settings = Settings(temperature=8.0, tempering=90)
    found = [settings.temperature_at(k) for k in (1, 30, 50, 70, 90, 500)]
    assert found == pytest.approx([8, 8, 4, 2, 1, 1])
    assert [settings.step_size(7, None), settings.step_size(131, 100)] == pytest.approx(
        [1, 32**-0.65]
    )


def history_of(values, acceptance=0.5, travel=0.5):
    moves = {"acceptance": {"z": torch.tensor(acceptance)}, "travel": {"z": torch.tensor(travel)}}
    return [{"value": {"x": v}, "scale": {"x": torch.tensor(0.1)}, **moves} for v in values]


def test_the_convergence_test_sees_a_vector_turn_and_a_chain_that_hardly_moves(normal):
    settings, noise = Settings(), normal(100, 24)
    assert not objections(history_of(noise), settings)
    angles = torch.linspace(0, 1, 100)
    turning = torch.stack([angles.cos(), angles.sin()], 1)  # at a constant norm
    assert "x is still drifting" in objections(history_of(turning), settings)[0]
    assert all(objections(history_of(normal(100, 24).cumsum(0)), settings) for _ in range(20))
    (stuck,) = objections(history_of(1e-6 * noise, 0.99, 1e-4), settings)
    assert "steps of z are too small" in stuck


def test_further_moves_of_the_subjects_steady_a_weakly_informed_variance(normal):
    model, spreads = RandomIntercepts(0.7 * normal(100, 1) + normal(100, 3)), []
    for repeats in (0, 5):
        settings, generator = Settings(repeats=repeats), torch.Generator().manual_seed(0)
        state, found = start(model, *model.start(), settings), []
        for count in range(1, 400):
            state = iterate(state, settings, count, None, generator)[0]
            found.append(state.target.parameters["spread"])
        spreads.append(torch.stack(found[30:]))
    assert spreads[1].std() < 0.75 * spreads[0].std()
    assert spreads[1].mean() == near(spreads[0].mean(), rel=0.15)


def test_the_convergence_test(normal):
    settings, noise = Settings(), normal(100)
    assert not objections(history_of(noise), settings)
    assert not objections(history_of(1e-4 * torch.arange(100.0)), settings)
    assert "x is still drifting" in objections(history_of(noise + torch.arange(100)), settings)[0]
    wanders = [not objections(history_of(normal(100).cumsum(0)), settings) for _ in range(100)]
    assert sum(wanders) <= 15
    assert "proposals for z" in objections(history_of(0 * noise, 0.0), settings)[0]
    assert "needs a burn-in" in objections(history_of(noise[:20]), settings)[0]
    assert objections(history_of(noise * torch.nan), settings)


@pytest.mark.parametrize("iterations", [1, 8])
def test_a_short_run_keeps_to_its_limit_and_says_it_has_not_converged(
    iterations, generator, normal
):
    model = RandomIntercepts(normal(30, 3))
    found = fitted(model, Settings(iterations=iterations), generator)
    assert len(found.history) == iterations
    assert found.objections


def test_the_gradient_start_does_not_collapse_a_weakly_informed_variance(normal):
    model = RandomIntercepts(0.5 * normal(2000, 1) + normal(2000, 3))
    assert start(model, *model.start(), Settings()).target.parameters["spread"] > 0.15


def test_a_matrix_with_no_factor_still_gives_a_proposal():
    sound, indefinite = [[4.0, 2], [2, 2]], [[4.0, 9], [9, 1]]
    roots = cholesky(torch.tensor([sound, indefinite, [[torch.nan] * 2] * 2]))
    torch.testing.assert_close(
        roots @ roots.mT, torch.tensor([sound, [[4, 0], [0, 1]], [[1, 0], [0, 1]]])
    )
