"""Forecasts of fitted subjects come from what the run keeps, if their visits are the same."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from outlines import worn_outlines

import torchlong as tl
from torchlong.data import drawing
from torchlong.shapes.anatomy.measurement import Ruler

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchlong.DataWarning"),
    pytest.mark.xdist_group("recall"),
]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    table = worn_outlines(12, twins=True)[["subject", "age", "mesh", "twin", "carrier"]]
    table["head"] = np.linspace(0.9, 1.1, 12).repeat(4)
    table.loc[[1, 6], "twin"] = None
    options = {"covariates": "carrier", "scale_by": "head", "align": "rigid", "sources": 1}
    run = tmp_path_factory.mktemp("recall") / "run"
    with pytest.warns(tl.ConvergenceWarning):
        tl.fit("shape", table, iterations=12, progress=False, **options).save(run)
    last = table.groupby("subject", as_index=False)["age"].max()
    return table, tl.load(run), last.assign(age=last["age"] + 1.5)[::-1]


@pytest.fixture
def measured(monkeypatch):
    """The number of visits of each subject who was measured."""
    counts, measure = [], Ruler.measure
    monkeypatch.setattr(Ruler, "measure", lambda *x: counts.extend(x[-1].tolist()) or measure(*x))
    return counts


def test_they_agree_with_those_from_measuring_anew(study, measured):
    table, fit, at = study
    found = fit.predict(table.sample(frac=1, random_state=0), at)
    assert not measured
    assert found["subject"].tolist() == at["subject"].tolist()
    anew = fit.predict(*(x.assign(subject="new " + x["subject"]) for x in (table, at)))
    assert len(measured) >= 12
    for name in ("mesh", "twin"):
        columns = [f"{name}_volume{end}" for end in ("", "_lower", "_upper")]
        widths = (anew[columns[2]] - anew[columns[1]]).to_numpy()[:, None]
        assert (np.abs(found[columns] - anew[columns]) / widths).max(axis=None) < 0.1
        distance = tl.geometry.Distance("varifold", 3.0)
        for ours, theirs, other in zip(found[name], anew[name], anew[name][1:], strict=False):
            assert distance(ours, theirs) < 0.1 * distance(ours, other)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x[:-1],
        lambda x: x.assign(age=x["age"] + 0.01),
        lambda x: x.assign(carrier="no"),
        lambda x: x.assign(head=1.05),
        lambda x: x.assign(mesh=[tl.Shape(1.01 * y.points, y.cells) for y in x["mesh"]]),
    ],
    ids=["a visit less", "times", "covariate", "head size", "shapes"],
)
def test_a_subject_with_any_change_is_measured_and_the_others_are_not(study, measured, change):
    table, fit, at = study
    own, at = table["subject"] == "s03", at[-6:]
    before, changed = fit.predict(table, at), change(table[own])
    after = fit.predict(pd.concat([changed, table[~own]]), at)
    alone = fit.predict(changed, at[at["subject"] == "s03"])
    assert 2 <= len(measured) < 6
    assert after["subject"].tolist() == at["subject"].tolist()
    expected = before["mesh_volume"].mask(before["subject"] == "s03", alone["mesh_volume"][0])
    np.testing.assert_allclose(after["mesh_volume"], expected, rtol=1e-5)
    assert not np.allclose(after["mesh_volume"], before["mesh_volume"], rtol=1e-5)


def test_a_fitted_subject_must_still_be_in_the_history(study):
    table, fit, at = study
    with pytest.raises(tl.InputError, match="no visit of 's11'"):
        fit.predict(table[:-4], at)


def test_a_fit_with_an_event_measures_anew_so_that_forecasts_do_not_read_it(brief, measured):
    table = worn_outlines(8)[["subject", "age", "mesh"]]
    ends = table.groupby("subject")["age"].transform("max") + 1
    fit = brief(table.assign(end=ends, died=table.index // 4 % 2), sources=0, event="end,died")
    measured.clear()
    assert fit.predict(table, ends.max())["survival"].between(0, 1).all()
    assert len(measured) >= 8


@pytest.mark.long
def test_label_volumes_are_known_again_without_their_surfaces(brief, monkeypatch, tmp_path):
    places, rows = np.moveaxis(np.indices((22, 18, 16)), 0, -1) - [10.3, 8.6, 7.4], []
    for k in range(8):
        size = [8 + k // 2 * 0.3, 6, 5 - k // 2 * 0.2] * np.array(1 - 0.06 * (k % 2))
        mask = np.linalg.norm(places / size, axis=-1) < 1
        nib.save(nib.Nifti1Image(mask.astype("uint8"), np.eye(4)), path := tmp_path / f"{k}.nii")
        rows.append((f"s{k // 2}", 70 + k, path))
    table = pd.DataFrame(rows, columns=["subject", "age", "mesh"])
    fit, drawn, contour = brief(table, sources=0), [], drawing._contour
    monkeypatch.setattr(drawing, "_contour", lambda mask: drawn.append(None) or contour(mask))
    assert np.isfinite(fit.predict(table, 76)["volume"]).all()
    assert not drawn
    table.loc[7, "mesh"] = table.loc[5, "mesh"]
    fit.predict(table, 76)
    assert len(drawn) == 2
    cohort = tl.read_cohort(table[:2])
    before = fit.predict(cohort, 76)["volume"][0]
    for shape in cohort.shapes:
        shape.points.mul_(0.9)
    assert fit.predict(cohort, 76)["volume"][0] < 0.85 * before
