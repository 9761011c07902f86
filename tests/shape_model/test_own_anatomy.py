"""The parts of the model with own anatomies, each against something known independently."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from problems import problem_of
from scipy import stats
from shapes import bean, circle, ellipse, growing, near
from torchlong.shapes.anatomy.variances import Bands, Variances

import torchlong as tl
from torchlong.geometry.objects import Part
from torchlong.sampler.density import evaluate
from torchlong.sampler.protocol import INDIVIDUAL
from torchlong.shapes.anatomy.harmonics import Harmonics
from torchlong.shapes.anatomy.matching import Observed
from torchlong.shapes.anatomy.topology import Topology
from torchlong.shapes.evidence import Lines
from torchlong.workers import ALONE

TIMES = np.array([-1.5, -0.5, 0.25, 1.75])


def law_and_misfit(residuals):
    """For ``(subjects, 4 visits, 5 harmonics)``, of which the first is a band by itself."""
    objects, bands = np.zeros(5, int), np.array([0, 1, 1, 1, 1])
    harmonics = Harmonics(None, None, objects, bands, None, np.eye(5), objects, bands)
    like, lever = torch.zeros(len(residuals), dtype=torch.float64), TIMES @ TIMES
    law = Variances.of(
        Bands.of(harmonics, like), (like + lever)[:, None], (like + 4)[:, None], 1.0, ALONE
    )
    means, slopes = residuals.mean(1), TIMES @ residuals / lever
    rest = residuals - means[:, None] - TIMES[:, None] * slopes[:, None]
    parts = (x @ np.eye(2)[bands] for x in (means**2, lever * slopes**2, (rest**2).sum(1)))
    return law, torch.from_numpy(np.column_stack([*parts, like]))


def test_the_likelihood_is_the_normal_density_with_anatomy_and_change_integrated_out():
    residuals = np.random.default_rng(0).normal(size=(3, 4, 5))
    law, misfit = law_and_misfit(residuals)
    anatomy, change, noise = torch.tensor([[4, 2], [0.3, 0.1], [0.5, 0.5]], dtype=torch.float64)
    parameters = {"anatomy_variance": anatomy, "change_variance": change, "noise_variance": noise}
    expected = sum(
        stats.multivariate_normal(
            cov=float(anatomy[band] - noise[band] / 4)  # the mean's variance includes the noise's
            + float(change[band]) * np.outer(TIMES, TIMES)
            + float(noise[band]) * np.eye(4)
        ).logpdf(residuals[..., k])
        for k, band in enumerate([0, 1, 1, 1, 1])
    )
    # The mean stands for four visits, which is a Jacobian that no parameter changes.
    np.testing.assert_allclose(law.log_likelihood(misfit, parameters) - 5 * np.log(2), expected)


def test_the_m_step_recovers_the_three_variances():
    random = np.random.default_rng(1)
    level, slope = (random.normal(0, x, (4000, 1, 5)) for x in (2, 0.3))
    law, misfit = law_and_misfit(
        level + slope * TIMES[:, None] + random.normal(0, 0.5, (4000, 4, 5))
    )
    found = law.maximise(law.statistics(misfit))
    assert found["anatomy_variance"][1] == near(4 + 0.25 / 4, rel=0.04)
    assert found["change_variance"][1] == near(0.09, rel=0.4)
    assert found["noise_variance"][1] == near(0.25, rel=0.04)


def test_the_slopes_and_curvature_of_a_subjects_evidence_are_its_derivatives(normal):
    owner, roots = torch.tensor([0, 0, 0, 3, 3]), normal(2, 1, 4, 4)
    shared = normal(2, 1).square(), normal(2, 1, 4), roots @ roots.mT, normal(2, 1), normal(2)
    parts = (x.repeat_interleave(torch.tensor([3, 2]), 0) for x in shared)
    lines, noise = (
        Lines(normal(5, 2), *parts, normal(5, 2), owner),
        normal(1).square(),
    )
    point, change = normal(5, 2), normal(5, 2)

    def total(x):
        return lines.log_likelihood(x, noise).sum()

    gradient = torch.autograd.functional.jacobian(total, point)
    torch.testing.assert_close(lines.slopes(point, noise), gradient)
    bend = torch.autograd.functional.hvp(total, point, change)[1]
    torch.testing.assert_close(lines.weighted(change[..., None], noise)[..., 0], -bend)


def test_gaps_are_distances_along_the_normals_whatever_the_meshing():
    template, seen = circle(1.0, 40), circle(1.1, 97, phase=0.3)
    part = Part("mesh", 40, template.cells, tl.geometry.Distance("varifold", 0.3))
    points = template.points.numpy()
    gaps = Observed(tl.Shape(seen.points, seen.cells), Topology(part, points)).gaps(points)
    np.testing.assert_allclose(gaps, 0.1, atol=0.01)


def test_registration_carries_a_template_onto_another_anatomy():
    template, seen = bean(), bean(1.1, 1.3)
    part = Part("mesh", len(template.points), template.cells, tl.geometry.Distance("current", 0.5))
    observed = Observed(seen, Topology(part, template.points.numpy()))
    before, after = (
        observed.gaps(x).std()
        for x in (template.points.numpy(), observed.register(template.points.numpy()))
    )
    assert after < 0.3 * before


def wavy(subjects, visits, rates, seed=0):
    """Outlines with bumps of their own, whose radii change by `rates` a year."""
    random, rows = np.random.default_rng(seed), []
    for i in range(subjects):
        waves, entry = random.normal(0, 0.015, (2, 6)), random.normal(70, 3)
        for year in range(visits):
            ring = circle(1, int(random.integers(50, 60)), phase=random.random())
            angles = np.outer(np.arctan2(*ring.points.numpy().T[::-1]), np.arange(2, 8))
            own = random.normal(waves, 0.001)
            radii = 1 + np.cos(angles) @ own[0] + np.sin(angles) @ own[1] + rates[i] * year
            points = ring.points.numpy() * radii[:, None] * [1.4, 1]
            rows.append((f"s{i:02d}", entry + year, tl.Shape(points, ring.cells)))
    return pd.DataFrame(rows, columns=["subject", "age", "mesh"])


@pytest.mark.filterwarnings("ignore::torchlong.ConvergenceWarning")
def test_subjects_who_grow_or_stay_are_not_fitted_as_shrinking():
    rates = np.tile([-0.02, -0.025, -0.015, 0, 0.01], 3)
    fit = tl.fit("shape", wavy(15, 4, rates), sources=1, iterations=12, progress=False)
    expected = 2 * np.pi * 1.4 * rates * (1 + 1.5 * rates)
    np.testing.assert_allclose(fit.individuals["volume_change_rate"], expected, atol=0.015)
    assert not fit.suspect_visits


@pytest.fixture(scope="module")
def problem():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchlong.shapes.anatomy.problem._MOST_ROUNDS", 1)
        return problem_of("shape", wavy(8, 3, np.linspace(-0.005, -0.002, 8)), sources=1)


@pytest.mark.parametrize("name", ["template", "momenta", "modulation", INDIVIDUAL])
def test_gradients_match_finite_differences(problem, name):
    model, latent, parameters = problem.density, problem.latent, problem.parameters
    values = {**latent.population, INDIVIDUAL: 1.2 * latent.individual}

    def at(step, gradients=False):
        moved = values | {name: values[name] + step}
        point = type(latent)(individual=moved.pop(INDIVIDUAL), population=moved)
        return evaluate(model, point, parameters, gradients)

    gradient = at(0, True).gradients[name]
    step = (1e-2 if name == INDIVIDUAL else 1e-4) * gradient / gradient.abs().max()
    change = (at(step).density.sum() - at(-step).density.sum()) / 2
    assert change == near((gradient * step).sum(), rel=0.02)


def test_differences_between_subjects_have_no_say_in_the_velocity(problem, monkeypatch):
    """Not even through the bend of the geodesic, which is large at a far stage."""
    model, (population, individual, _) = problem.density, problem.latent
    assert model.residuals.distrust > 0.9
    monkeypatch.setattr(model, "residuals", replace(model.residuals, distrust=1.0))
    rows = individual.clone()
    rows[:, 0] += 20

    def parts(speed):
        trajectory = model.trajectory(population | {"momenta": speed * population["momenta"]})
        return model.lines(trajectory, rows)

    (means, slopes), (faster_means, faster_slopes) = parts(1), parts(2)
    assert (faster_means - means).norm() < 0.01 * (faster_slopes - slopes).norm()


def test_nor_through_the_control_points(problem, normal):
    model, population = problem.density, problem.latent.population
    centres = population["control_points"]
    moved = population | {"control_points": centres + 0.03 * normal(*centres.shape)}
    (free, held), (moved_free, moved_held) = (
        [geodesic.at(1.0).points for geodesic in model.trajectory(x)[:2]]
        for x in (population, moved)
    )
    assert (moved_held - held).norm() < 0.5 * (moved_free - free).norm()


def test_a_new_subject_seen_once_gets_the_populations_rate_on_their_own_anatomy(brief):
    table = wavy(9, 3, [-0.02] * 9)
    fit, once = brief(table[:24], sources=1), table[24:25]
    (found,) = fit.predict(once, table["age"][26])["mesh"]
    distance, truth = tl.geometry.Distance("varifold", 0.3), table["mesh"][26]
    assert distance(found, truth) < 0.2 * distance(once["mesh"][24], truth)
    assert fit.personalize(once)["volume_change_percent"][0] == pytest.approx(-4, abs=0.6)


def test_a_run_from_before_volumes_were_kept_says_so():
    old = tl.load(Path(__file__).parents[1] / "saved_runs" / "format-1" / "shape")
    assert old.suspect_visits == []
    with pytest.raises(tl.InputError, match="format 2"):
        old.plot_volumes()


def test_the_papers_model_is_kept(brief):
    table = growing(ellipse)
    fit = brief(table, anatomy="sources")
    assert fit.settings["anatomy"] == "sources"
    assert "own anatomy" not in fit.variance_explained()
    bare = fit._result.shapes.observe(fit.individuals[:1], np.array([60.0]))["mesh"][0]
    torch.testing.assert_close(fit.fitted.shapes[0].points, bare.points)
