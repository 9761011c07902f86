"""Shapes whose change is not steady, and shapes with the other blocks."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from outlines import worn_outlines

import torchlong as tl

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.DataWarning")
SHAPES = ["subject", "age", "mesh"]
WIDER = 0.3


def areas(shapes):
    return np.array([x.volume().item() for x in shapes])


def with_scanner(table):
    """Carriers have their third visit, and all later ones, on a scanner that draws wider."""
    new = (table.groupby("subject").cumcount() >= 2) & (table["carrier"] == "yes")
    shapes = [
        tl.Shape(x.points + WIDER * wider * x.points / x.points.norm(dim=1, keepdim=True), x.cells)
        for x, wider in zip(table["mesh"], new, strict=True)
    ]
    scanners = np.where(new, "new", "first")
    return table[[*SHAPES, "carrier"]].assign(mesh=shapes, scanner=scanners)


@pytest.mark.long
@pytest.mark.parametrize(("anatomy", "unlike"), [("own", 0.15), ("sources", 0.01)])
def test_a_scanner_is_no_change(anatomy, unlike):
    clean = worn_outlines(20, error=0.06, unlike=unlike)
    table, truth = with_scanner(clean), np.diff(areas(clean["mesh"]).reshape(-1, 4)).mean()
    options = {"anatomy": anatomy, "sources": 1, "progress": False}
    fit = tl.fit("shape", table, visit_covariates="scanner", **options)
    assert np.diff(areas(table["mesh"]).reshape(-1, 4)).mean() > 0.7 * truth
    assert fit.parameters["mean_volume_change_rate"] == pytest.approx(truth, rel=0.08)
    assert fit.parameters["visit_effect[scanner=new]"] == pytest.approx(63 * WIDER, rel=0.1)
    at = pd.DataFrame({"subject": "s01", "age": table["age"][7] + 1, "scanner": ["first", "new"]})
    old, new = (fit.predict(table[4:8], at[k : k + 1])["volume"][0] for k in (0, 1))
    assert new - old == pytest.approx(63 * WIDER, rel=0.2)
    if anatomy == "own":
        np.testing.assert_allclose(fit.change_map("scanner")["effect"], WIDER, atol=0.08)


@pytest.mark.long
def test_beside_scores_a_scanner_acts_on_the_shapes_too(brief, tmp_path):
    clean = worn_outlines(20, error=0.06)
    table = with_scanner(clean).assign(score=clean["score"], rater=clean.index // 4 % 3 == 0)
    table.loc[[0, 1, 2, 3, 9], "mesh"] = None
    options = {"features": "mesh,score", "visit_covariates": "rater,scanner", "sources": 1}
    brief(table, iterations=12, **options).save(tmp_path)
    fit, truth = tl.load(tmp_path), np.diff(areas(clean["mesh"]).reshape(-1, 4))[1:].mean()
    assert [x for x in fit.warnings if "rater acts on the scores alone" in x]
    assert fit.parameters["mean_volume_change_rate"] == pytest.approx(truth, rel=0.08)
    found = fit.summary().loc["shape_visit_effect[scanner=new]"]
    assert found["lower"] < found["estimate"] == pytest.approx(63 * WIDER, rel=0.1)
    assert "visit_effect[mesh]" in set(fit.covariate_effects()["effect"])
    at = table.loc[[3, 7], ["subject", "age"]].assign(rater=False)  # the first has no shapes
    old, new = (fit.predict(table[:8], at.assign(scanner=x))["volume"] for x in ("first", "new"))
    np.testing.assert_allclose(new - old, 63 * WIDER, rtol=0.2)
    drawn = (cohort := fit.simulate(40)).to_frame().assign(area=areas(cohort.shapes))
    steps = drawn.groupby("subject")["area"].diff()[drawn.groupby("subject").cumcount() == 2]
    first, new = steps.groupby(drawn["scanner"]).mean()
    assert new - first == pytest.approx(63 * WIDER, rel=0.25)


@pytest.mark.parametrize(
    ("scanner", "message"),
    [
        (lambda x: x.groupby("subject").cumcount() > 0, "cannot be told from 'age'"),
        (lambda x: x["subject"] > "s03", "never changes within a subject"),
    ],
)
def test_a_scanner_that_cannot_be_told_apart_is_refused(scanner, message):
    table = worn_outlines(8, 2)[SHAPES]
    with pytest.raises(tl.InputError, match=message):
        tl.fit("shape", table.assign(scanner=scanner(table)), visit_covariates="scanner")


@pytest.mark.long
def test_a_drugs_slowing_is_within_its_interval(brief):
    table = worn_outlines(30, 5, error=0.03, course=lambda i, t: t - 0.5 * (i % 2) * max(t - 1, 0))
    years = (table.groupby("subject").cumcount() - 1).clip(0) * (table["carrier"] == "yes")
    fit = brief(table[SHAPES].assign(drug=years), sources=1, visit_covariates="drug")
    found = fit.summary().loc["visit_effect_over_rate[drug]"]
    assert -0.8 < found["lower"] < -0.5 < found["upper"] < -0.2


def test_subjects_who_differ_broadly_keep_their_rates_though_fine_detail_tells_a_pace(brief):
    table = worn_outlines(24, 3, dent=0.5, error=0.06)
    observed = np.diff(areas(table["mesh"]).reshape(-1, 3)).mean(1)
    found = brief(table[SHAPES], sources=1).individuals["volume_change_rate"]
    np.testing.assert_allclose(found, observed, atol=1.5)


@pytest.mark.long
def test_failures_are_counted_by_group_and_fast_loss_is_none():
    table = worn_outlines(16, course=lambda i, t: t * (1 + 2 * t * (i == 2)))[[*SHAPES, "carrier"]]
    for row in (5, 14):
        points = (shape := table["mesh"][row]).points.clone()
        points[:, 0] = points[:, 0].clamp(max=5)
        table.loc[row, "mesh"] = tl.Shape(points, shape.cells)
    fit = tl.fit("shape", table, sources=1, covariates="carrier", progress=False)
    assert [x for x, _ in fit.suspect_visits] == ["s01", "s03"]
    (warning,) = (x for x in fit.warnings if "failed segmentation" in x)
    assert "0 of 32 with carrier=no" in warning
    assert "2 of 32 with carrier=yes" in warning


@pytest.mark.long
def test_wear_that_speeds_up_is_forecast_and_tells_the_onsets():
    onsets = np.random.default_rng(0).normal(3, 1.2, 24)
    table = worn_outlines(24, 8, course=lambda i, t: 0.4 * t + 1.6 * max(t - onsets[i], 0))[SHAPES]
    turn = table.groupby("subject").cumcount()
    seen, later = table[turn < 6], table[turn == 7]
    fit = tl.fit("shape", seen, sources=1, progress=False)
    assert fit.converged
    assert np.corrcoef(fit.individuals["onset"] - seen["age"][::6].to_numpy(), onsets)[0, 1] > 0.7
    found, truth = fit.predict(seen, later[SHAPES[:2]]), areas(later["mesh"])
    lines = np.polyfit(range(6), areas(seen["mesh"]).reshape(-1, 6).T, 1).T @ [7, 1]
    assert np.abs(found["volume"] - truth).mean() < 0.5 * np.abs(lines - truth).mean()
    assert ((found["volume_lower"] < truth) & (truth < found["volume_upper"])).mean() > 0.8


@pytest.mark.long
@pytest.mark.reports
def test_pieces_find_each_subjects_reversal(tmp_path):
    turns = np.random.default_rng(0).normal(3, 0.9, 16)
    table = worn_outlines(16, 7, course=lambda i, t: 2 * min(t, 2 * turns[i] - t))[SHAPES]
    table["age"] = table.groupby("subject").cumcount()
    tl.fit("shape", table, pieces=2, sources=1, progress=False, out=tmp_path)
    assert (tmp_path / "report.html").exists()
    fit = tl.load(tmp_path)
    assert fit.converged
    assert np.corrcoef(fit.individuals["rupture_time"], turns)[0, 1] > 0.9
    assert fit.parameters["volume_change_rate_1"] < 0 < fit.parameters["volume_change_rate_2"]
    found = fit.personalize(table[:35], samples=300)  # there may be a mode on each side of a visit
    gaps = found["rupture_time"] - fit.individuals["rupture_time"][:5]
    assert (gaps.abs() < 2 * found["rupture_time_std"]).all()
    assert gaps.abs().median() < 0.1
    before, at, after = areas(fit.average_shape(x) for x in (0, 3, 6))
    assert before > at < after


BLOCKS = {
    "covariates": {"covariates": "carrier"},
    "visit covariates": {"visit_covariates": "scanner"},
    "event": {"event": "end,died"},
    "classes": {"classes": 2},
    "pieces": {"pieces": 2},
}


@pytest.mark.long
@pytest.mark.reports
@pytest.mark.parametrize(("anatomy", "without"), [("own", ""), ("sources", "classes")])
def test_shapes_with_every_block_at_once(anatomy, without, brief, short_class_starts, tmp_path):
    table = with_scanner(worn_outlines(14, 5, dent=0.3))
    table["age"] = table.groupby("subject").cumcount()
    table["end"], table["died"] = 5 + table.index // 5 % 3, table.index // 5 % 4 > 0
    options = {k: x for name, own in BLOCKS.items() if name != without for k, x in own.items()}
    fitted = brief(table, anatomy=anatomy, sources=1, iterations=6, out=tmp_path, **options)
    assert (tmp_path / "report.html").exists()
    fit = tl.load(tmp_path)
    pd.testing.assert_frame_equal(fit.summary(), fitted.summary())
    np.testing.assert_allclose(areas(fit.fitted.shapes), areas(table["mesh"]), rtol=0.08)
    found = fit.predict(table[:4], table[4:5], samples=50)
    assert found["volume"][0] == pytest.approx(areas(table["mesh"])[4], rel=0.05)
    assert 0 < found["survival"][0] <= 1
    assert areas(fit.simulate(6).shapes).mean() == pytest.approx(
        areas(table["mesh"]).mean(), rel=0.2
    )
    plt.close("all")
