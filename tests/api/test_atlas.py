"""Subjects who were each seen once: a template, its modes of variation, and maps of shape."""

import numpy as np
import pandas as pd
import pytest
from outlines import DENT, worn_outlines

import torchlong as tl
from torchlong.cli import main

pytestmark = pytest.mark.xdist_group("atlas")
HOLLOW = 1.5


@pytest.fixture(scope="module")
def table():
    return worn_outlines(30, 1, hollow=HOLLOW)[["subject", "age", "mesh", "carrier"]]


@pytest.fixture(scope="module")
def fit(table):
    return tl.fit("shape", table, covariates="carrier", sources=2, progress=False)


def radii(shape):
    x, y = shape.points.numpy().T
    angles = np.linspace(-np.pi, np.pi, 60, endpoint=False)
    return np.interp(angles, np.arctan2(y, x), np.hypot(x, y), period=2 * np.pi)


def test_its_template_is_the_mean_and_its_first_source_the_principal_component(fit, table):
    assert fit.converged
    assert not fit.warnings
    seen = np.stack([*map(radii, table["mesh"])])
    assert np.abs(radii(fit.template) - seen.mean(0)).max() < 0.3 * seen.std(0).mean()
    scores, sizes, _ = np.linalg.svd(seen - seen.mean(0), full_matrices=False)
    assert abs(np.corrcoef(scores[:, 0], fit.individuals["source_1"])[0, 1]) > 0.9
    shares = fit.variance_explained()
    assert 1 - shares["own anatomy"] == pytest.approx(
        (sizes**2)[:2].sum() / (sizes @ sizes), abs=0.1
    )
    spread = np.sqrt((sizes**2)[:2].sum() / seen.size)
    assert fit.parameters["sources_std"] == pytest.approx(spread, rel=0.25)
    new = fit.personalize(table.assign(subject="new-" + table["subject"]))
    np.testing.assert_allclose(new["source_1"], fit.individuals["source_1"], atol=0.2)
    drawn = np.stack([*map(radii, fit.simulate(200).shapes)])
    assert drawn.std(0).mean() == pytest.approx(seen.std(0).mean(), rel=0.2)


def test_it_finds_where_groups_differ(fit):
    (found,) = fit.map_regions("carrier", of="shape").itertuples()
    assert np.arctan2(found.peak_y, found.peak_x) == pytest.approx(-DENT, abs=0.25)
    assert found.peak_effect == pytest.approx(-HOLLOW, rel=0.3)


def test_it_says_nothing_of_change(fit, table):
    assert [*fit.individuals] == ["subject", "source_1", "source_2"]
    assert [*fit.parameters] == ["sources_std", "source_1[carrier=yes]", "source_2[carrier=yes]"]
    assert repr(fit).startswith("An atlas of 30 subjects seen once")
    asked = fit.change_map, fit.rates, fit.trial_size, fit.plot_ages, fit.disease_age
    for question in (*asked, lambda: fit.predict(table, [80])):
        with pytest.raises(tl.InputError, match="knows nothing of change over time"):
            question()
    for options in ({"pieces": 2}, {"classes": 2}, {"visit_covariates": "carrier"}):
        with pytest.raises(tl.InputError, match="no change over time to fit"):
            tl.fit("shape", table, **options)
    with pytest.raises(tl.InputError, match="cannot be told from differences between subjects"):
        tl.fit("shape", table.assign(score=table["age"] % 1), features="mesh,score")


@pytest.mark.reports
def test_its_run_opens_and_its_report_shows_the_groups(fit, tmp_path, capsys):
    fit.save(tmp_path / "run")
    pd.testing.assert_frame_equal(tl.load(tmp_path / "run").summary(), fit.summary())
    page = (tmp_path / "run" / "report.html").read_text()
    assert "Where the shape differs with carrier=yes" in page
    assert "onset" not in page.partition("<script>")[0]
    main(["map", str(tmp_path / "run"), "--covariate", "carrier", "--of", "shape"])
    assert "peak_effect" in capsys.readouterr().out


@pytest.mark.reports
@pytest.mark.parametrize("anatomy", ["own", "sources"])
def test_landmarks_need_no_time(anatomy):
    random, corners = np.random.default_rng(0), np.array([[0, 0], [4, 0], [4, 2], [0, 2]])
    widths = random.normal(1, 0.1, 12)
    shapes = [tl.Shape(corners * [x, 1] + random.normal(0, 0.02, (4, 2))) for x in widths]
    table = pd.DataFrame({"subject": range(12), "mesh": shapes})
    found = tl.fit("shape", table, sources=1, anatomy=anatomy, progress=False)
    assert repr(found).splitlines()[1].startswith("Converged")
    assert "An atlas" in found.report()
    assert abs(np.corrcoef(found.individuals["source_1"], widths)[0, 1]) > 0.95
    assert "all are at time 0" in found.notes[0]


def test_its_ages_may_be_a_covariate(table, brief):
    found = brief(table[:12], covariates="age,carrier", sources=1)
    assert "source_1[age]" in found.parameters
    assert len(found.personalize(table[12:14])) == 2
    assert np.isfinite(found.change_map("carrier", of="shape")["effect"]).all()
