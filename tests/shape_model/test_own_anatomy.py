"""The parts of the model with own anatomies, each against something known independently."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from shapes import bean, circle, ellipse, growing

import torchlong as tl
from torchlong.geometry.devices import CPU
from torchlong.geometry.objects import Part
from torchlong.shapes.anatomy.matching import Observed
from torchlong.shapes.anatomy.topology import Topology


def test_gaps_are_distances_along_the_normals_whatever_the_meshing():
    template, seen = circle(1.0, 40), circle(1.1, 97, phase=0.3)
    part = Part("mesh", 40, template.cells, tl.geometry.Distance("varifold", 0.3))
    observed = Observed([tl.Shape(seen.points, seen.cells)], Topology(part, template.points), CPU)
    gaps = observed.gaps(template.points[None], torch.tensor([0]))
    np.testing.assert_allclose(gaps, 0.1, atol=0.01)


def test_registration_carries_a_template_onto_another_anatomy():
    template, seen = bean(), bean(1.1, 1.3)
    part = Part("mesh", len(template.points), template.cells, tl.geometry.Distance("current", 0.5))
    observed, visits = Observed([seen], Topology(part, template.points), CPU), torch.tensor([0])
    start = template.points[None]
    before, after = (
        observed.gaps(x, visits).std() for x in (start, observed.register(start, visits))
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
@pytest.mark.long
def test_subjects_who_grow_or_stay_are_not_fitted_as_shrinking():
    rates = np.tile([-0.02, -0.025, -0.015, 0, 0.01], 3)
    fit = tl.fit("shape", wavy(15, 4, rates), sources=1, iterations=12, progress=False)
    expected = 2 * np.pi * 1.4 * rates * (1 + 1.5 * rates)
    np.testing.assert_allclose(fit.individuals["volume_change_rate"], expected, atol=0.015)
    assert not fit.suspect_visits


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
