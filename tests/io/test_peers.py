import json

import numpy as np
import pandas as pd
import pytest
import torch
from shapes import ellipse, growing

import torchlong as tl
from torchlong.cli import main
from torchlong.io.exports import write_cohort

MODEL = """<?xml version="1.0"?>
<Model><random-seed>42</random-seed><dimension>2</dimension><use-cuda>Off</use-cuda>
<Template><object id="outline"><deformable-object-type>PolyLine</deformable-object-type>
  <attachment-type>Current</attachment-type><kernel-width>0.4</kernel-width>
  <noise-std>0.1</noise-std><filename>data\\00001.vtk</filename></object></Template>
<deformation-parameters><kernel-width>1.5</kernel-width><number-of-sources>1</number-of-sources>
</deformation-parameters>
<initial-control-points>points.txt</initial-control-points>
<initial-momenta>momenta.txt</initial-momenta>
<initial-modulation-matrix>modulation.txt</initial-modulation-matrix></Model>"""
POINTS = np.array([[1.5, 0], [0, 1.1], [-1.5, 0], [0, -1.1]])
STRETCH = 0.1 * POINTS * [1, 0]


@pytest.fixture
def study(tmp_path):
    table = growing(ellipse)
    write_cohort(tl.read_cohort(table), tmp_path / "data.csv")
    subjects = "".join(
        f'<subject id="{name}">'
        + "".join(
            f"<Visit><AGE> {age} </AGE>"
            f'<filename object_id="outline">data/{row + 1:05d}.vtk</filename></Visit>'
            for row, age in visits["age"].items()
        )
        + "</subject>"
        for name, visits in table.groupby("subject")
    )
    (tmp_path / "data_set.xml").write_text(f"<data-set>{subjects}</data-set>")
    (tmp_path / "model.xml").write_text(MODEL)
    np.savetxt(tmp_path / "points.txt", POINTS)
    np.savetxt(tmp_path / "momenta.txt", 0.025 * POINTS, header="1 4 2\n", comments="")
    np.savetxt(tmp_path / "modulation.txt", STRETCH.ravel())
    return tmp_path


def test_a_data_set_is_the_cohort_of_its_table(study):
    xml, table = (tl.read_cohort(study / name) for name in ("data_set.xml", "data.csv"))
    assert (xml.subjects, xml.columns.features) == (table.subjects, ("outline",))
    assert xml.times.tolist() == table.times.tolist()
    assert all(map(torch.equal, *([s.points for s in c.shapes] for c in (xml, table))))


def test_a_model_file_gives_settings_and_starting_values(study):
    with pytest.warns(tl.DataWarning, match="no use for <use-cuda>"):
        model = tl.read_model(study / "model.xml")
    assert (model.distance, model.distance_width) == ({"outline": "current"}, {"outline": 0.4})
    assert (model.deformation_width, model.sources) == (1.5, 1)
    np.testing.assert_allclose(model.momenta, 0.025 * POINTS)
    np.testing.assert_allclose(model.modulation, [STRETCH])


@pytest.mark.filterwarnings("ignore::torchlong.DataWarning")
def test_the_model_beside_a_data_set_is_used_but_for_what_is_given(study, brief):
    fit = brief(study / "data_set.xml", distance_width=0.5, anatomy="sources")
    assert [fit.settings[x] for x in ("seed", "distance", "distance_width")] == [42, "current", 0.5]
    assert not [text for text in fit.warnings if "starting" in text]
    found = fit._result.shapes.deformation.control_points
    np.testing.assert_allclose(found, POINTS, atol=0.4)

    np.savetxt(study / "momenta.txt", -0.025 * POINTS)
    assert (
        "starting momenta explained" in brief(study / "data.csv", study / "model.xml").warnings[-1]
    )


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("data_set.xml", "<data-set>", '<!DOCTYPE a [<!ENTITY b "c">]><data-set>', "entities"),
        ("data_set.xml", "</data-set>", "", "not well-formed"),
        ("data_set.xml", "61.0", "old", "subject 's1', visit 1, column 'age': 'old'"),
        (
            "model.xml",
            "<Model>",
            '<!DOCTYPE a [<!ENTITY b SYSTEM "points.txt">]><Model>',
            "entities",
        ),
        ("model.xml", "PolyLine", "Image", "not an object of the type 'image'"),
        ("model.xml", "1.5", "wide", "<kernel-width> is 'wide'"),
        ("model.xml", "points.txt", "gone.txt", "gone.txt does not exist"),
        ("modulation.txt", "\n", "\n0\n", "16 rows, but 4 control points"),
    ],
)
def test_a_faulty_file_of_deformetrica_is_refused(study, name, old, new, message):
    (study / name).write_text((study / name).read_text().replace(old, new))
    with pytest.raises(tl.InputError, match=message):
        tl.fit(study / "model.xml", study / "data_set.xml", progress=False)


@pytest.mark.long
def test_starmen_fit_from_their_own_files(shared_data, tmp_path):
    data = shared_data / "starmen" / "data_set.xml"
    main(["fit", str(data), "--out", str(tmp_path), "--iterations", "8", "--quiet"])
    fit, cohort = tl.load(tmp_path), tl.read_cohort(data)
    assert [fit.settings[x] for x in ("distance", "deformation_width", "sources")] == [
        "landmark",
        1,
        4,
    ]
    seen, fitted = (torch.stack([s.points for s in c.shapes]) for c in (cohort, fit.fitted))
    assert (seen - fitted).square().mean() < 0.01 * seen.var(0).mean()


def leaspy_curves(saved, rows):
    """Leaspy's formula, from the entries of its format 2."""
    g, v0 = (np.exp(saved["parameters"][name]) for name in ("log_g_mean", "log_v0_mean"))
    warped = (np.exp(rows["xi"]) * (rows["TIME"] - rows["tau"])).to_numpy()[:, None]
    shifts = rows.filter(like="sources_").to_numpy() @ saved["parameters"]["mixing_matrix"]
    return 1 / (1 + g * np.exp(-((1 + g) ** 2) / g * (v0 * warped + shifts)))


SAVED = {
    "name": "logistic",
    "features": ["a", "b"],
    "source_dimension": 1,
    "parameters": {
        **{"log_g_mean": [1.0, -0.5], "log_v0_mean": [-3.0, -2.5], "mixing_matrix": [[0.1, 0.05]]},
        **{"tau_mean": [70.0], "tau_std": [5.0], "xi_std": [0.5], "noise_std": [0.05]},
    },
}


def test_a_model_of_leaspy_keeps_its_curves_through_a_run_folder(tmp_path):
    (tmp_path / "model.json").write_text(json.dumps(SAVED))
    tl.load(tmp_path / "model.json").save(tmp_path / "run")
    fit = tl.load(tmp_path / "run")
    own = pd.DataFrame({"ID": ["p", "q"], "xi": [0.3, -1], "tau": [65, 72], "sources_0": [1, -2]})
    at = pd.DataFrame({"ID": ["q", "p", "q"], "TIME": [80, 60, 71]})
    np.testing.assert_allclose(
        fit.curves(at, own).iloc[:, 2:], leaspy_curves(SAVED, at.merge(own, how="left"))
    )
    assert len(fit.simulate(3)) == 15
    assert "Imported from Leaspy" in repr(fit)


@pytest.mark.parametrize(
    "name", ["alzheimer-model_parameters.json", "alzheimer-model_parameters-v1.json"]
)
def test_both_formats_give_leaspys_curves(shared_data, name):
    folder = shared_data / "leaspy"
    saved = json.loads((folder / "alzheimer-model_parameters.json").read_text())
    own, at = (folder / f"alzheimer{x}.csv" for x in ("-individual_parameters", ""))
    expected = leaspy_curves(saved, pd.read_csv(at).merge(pd.read_csv(own), how="left"))
    np.testing.assert_allclose(
        tl.load(folder / name).curves(at, own).iloc[:, 2:], expected, atol=1e-6
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"logistic"', '"joint"', "only its logistic one"),
        ("tau_std", "other", "lacks an entry.*'tau_std'"),
        ("[1.0, -0.5]", "[1.0]", "log_g_mean has the wrong size"),
        ("[[0.1, 0.05]]", "[[0.1], [0.05]]", "mixing_matrix"),
        ("}}", "", "not whole JSON"),
    ],
)
def test_a_faulty_file_of_leaspy_is_refused(tmp_path, old, new, message):
    (tmp_path / "model.json").write_text(json.dumps(SAVED).replace(old, new))
    with pytest.raises(tl.InputError, match=message):
        tl.load(tmp_path / "model.json")


def test_a_model_file_that_asks_for_too_many_sources_is_fitted_with_fewer(study, brief):
    (study / "model.xml").write_text(MODEL.replace("sources>1<", "sources>4<"))
    np.savetxt(study / "modulation.txt", np.random.default_rng(0).normal(0, 0.1, (8, 4)))
    fit = brief(study / "data_set.xml")
    assert fit.settings["sources"] == 2
    assert any("asks for 4 sources" in text for text in fit.warnings)
    with pytest.raises(tl.InputError, match="Use at most 2"):
        tl.fit("shape", study / "data_set.xml", sources=4)
