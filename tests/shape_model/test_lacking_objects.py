"""Visits that lack one of two objects."""

import numpy as np
import pandas as pd
import pytest
import torch
from outlines import worn_outlines
from shapes import scattered
from volumetry import own_slopes

import torchlong as tl
from torchlong.viz.charts import Chart

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.DataWarning")


def with_gaps(table):
    """One subject never has the twin, and one has each object at other visits than the other."""
    table, random = table.copy(), np.random.default_rng(0)
    lacks = random.choice(["", "mesh", "twin"], len(table), p=[0.6, 0.15, 0.25]).astype(object)
    lacks[:4], lacks[4:8] = "twin", ["mesh", "twin", "mesh", "twin"]
    for name in ("mesh", "twin"):
        table.loc[lacks == name, name] = None
    return table


@pytest.mark.long
def test_each_objects_rate_and_noise_come_from_the_visits_that_have_it():
    """A stand-in that counted would slow the rates, and lower the noise."""
    whole = worn_outlines(16, twins=True)[["subject", "age", "mesh", "twin"]]
    table = with_gaps(whole)
    with pytest.warns(tl.DataWarning, match="'twin' is missing at .* whose other objects are used"):
        fit = tl.fit("shape", table, sources=1, progress=False)
    assert fit.converged
    assert not fit.suspect_visits
    for name, rate in zip(("mesh", "twin"), fit.parameters["mean_volume_change_rate"], strict=True):
        areas = whole.assign(voxels=[shape.volume().item() for shape in whole[name]])
        assert rate == pytest.approx(own_slopes(areas).mean(), rel=0.12)
        assert fit.volumes[f"observed[{name}]"].isna().equals(table[name].isna())
        assert fit.residuals[f"squared_distance[{name}]"].isna().equals(table[name].isna())
    noise = tl.fit("shape", whole, sources=1, progress=False).parameters["noise_std"]
    assert np.divide(fit.parameters["noise_std"], noise).mean() == pytest.approx(1, rel=0.06)

    found = fit.predict(table[:12], 76).set_index("subject")
    widths = found["twin_volume_upper"] - found["twin_volume_lower"]
    assert widths["s00"] > 2 * widths["s02"]
    rates = pd.Series(fit.change_map()["rate"]).groupby(fit.change_map()["object"]).mean()
    assert rates[2] / rates[1] == pytest.approx(0.5, rel=0.2)


def test_visits_are_aligned_by_the_objects_that_they_share():
    whole = worn_outlines(6, twins=True)[["subject", "age", "mesh", "twin"]]
    aligned = tl.prepare(with_gaps(scattered(whole)))
    for shapes in aligned.objects.values():  # which lie 30 apart
        assert torch.stack([x.points.mean(0) for x in shapes if x]).std(0).max() < 1


@pytest.mark.reports
@pytest.mark.parametrize("anatomy", ["own", "sources"])
@pytest.mark.long
def test_a_table_with_gaps_goes_through_files_and_views(anatomy, brief, tmp_path):
    table = with_gaps(worn_outlines(7, twins=True)[["subject", "age", "mesh", "twin"]])
    tl.write_cohort(table, path := tmp_path / "visits.csv")
    assert not tl.check(path).problems
    assert tl.prepare(path).to_frame().isna().equals(table.isna())
    brief(path, anatomy=anatomy, sources=1, out=tmp_path / "run")
    assert (tmp_path / "run" / "report.html").exists()
    fit = tl.load(tmp_path / "run")
    assert np.isfinite(fit.summary()["estimate"]).all()
    # Here the twin's column is empty.
    assert fit.predict(table[:4].assign(twin=np.nan), 75)["twin_volume"].between(200, 450).all()
    assert tl.validate(fit, path).errors["rmse"].notna().all()
    assert fit.predictive_check(simulations=2)["expected"].notna().all()
    assert fit.plot_suspects(path, figure=Chart()).axes[0].has_data()


def test_an_object_that_no_visit_has_is_refused():
    table = worn_outlines(4)[["subject", "age", "mesh"]].assign(meshes=None)
    with pytest.raises(tl.InputError, match="'meshes' is empty at every visit"):
        tl.fit("shape", table, progress=False)


def test_an_object_that_is_never_seen_twice_is_refused():
    table = worn_outlines(4, twins=True)[["subject", "age", "mesh", "twin"]]
    table.loc[table["subject"].duplicated(), "twin"] = None
    with pytest.raises(tl.InputError, match="'twin' was seen at two times in 0 subjects"):
        tl.fit("shape", table, progress=False)
