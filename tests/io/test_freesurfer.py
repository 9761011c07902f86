"""FreeSurfer's longitudinal folders, its names of structures, and maps for its viewer."""

import nibabel
import numpy as np
import pandas as pd
import pytest
import pyvista as pv

import torchlong as tl
from torchlong.io.point_values import read_atlas
from torchlong.io.shapes.freesurfer_labels import structure_of
from torchlong.training.jobs import Job

pytestmark = pytest.mark.filterwarnings("ignore::torchlong.DataWarning")
QDEC = """# exported from the study's database
fsid\tfsid-base  years age  diagnosis
a_1\ta  0    71.5 CN
a_2\ta  1.25 71.5 CN
#a_3\ta  2 71.5 CN
b_1\tb  0    80   AD
b_2\tb  2    80   AD
"""
BOTH = "Left-Hippocampus,Right-Hippocampus"


@pytest.fixture
def folder(tmp_path):
    """The cross-sectional runs lie beside the longitudinal ones, and have no right side."""
    for k, visit in enumerate(["a_1", "a_2", "b_1", "b_2"]):
        for name in (visit, f"{visit}.long.{visit[0]}"):
            voxels = np.zeros((26, 14, 16), np.int32)
            voxels[3:9, 3:9, 3 : 12 - k] = 17
            voxels[15:21, 3:10, 3 : 12 - k] = 53 * ("long" in name)
            voxels[11:13, 3:9, 3:9] = 14
            (tmp_path / name / "mri").mkdir(parents=True)
            nibabel.MGHImage(voxels, np.eye(4)).to_filename(tmp_path / name / "mri" / "aseg.mgz")
    (tmp_path / "qdec").mkdir()
    (tmp_path / "qdec" / "long.qdec.table.dat").write_text(QDEC)
    (tmp_path / "qdec" / "cross.qdec.table.dat").write_text("fsid age\na 71.5\nb 80\n")
    return tmp_path


def test_a_subjects_dir_gives_both_sides_at_each_visits_age(folder):
    cohort = tl.read_cohort(folder, label=BOTH)
    assert cohort.subjects == ("a", "a", "b", "b")
    assert cohort.times.tolist() == [71.5, 72.75, 80, 82]
    for name, area in (("Left-Hippocampus", 36), ("Right-Hippocampus", 42)):
        volumes = [x.volume().item() for x in cohort.objects[name]]
        np.testing.assert_allclose(volumes, area * np.array([9, 8, 7, 6]), rtol=0.01)
    assert Job.of("shape", cohort).reading["label"] == [f"{x}={x}" for x in BOTH.split(",")]
    assert [*cohort.others["diagnosis"]] == ["CN", "CN", "AD", "AD"]
    assert tl.read_cohort(folder, label=17, time="years").times.tolist() == [0, 1.25, 0, 2]


def test_the_table_finds_its_folder(folder, tmp_path_factory, monkeypatch):
    monkeypatch.delenv("SUBJECTS_DIR", raising=False)
    elsewhere = tmp_path_factory.mktemp("tables") / "visits.dat"
    expected = tl.read_cohort(folder / "qdec" / "long.qdec.table.dat", label="left-hippocampus")
    elsewhere.write_text(QDEC)
    with pytest.raises(tl.InputError, match=r"no folder such as a_1\.long\.a"):
        tl.read_cohort(elsewhere, label=17)
    elsewhere.write_text(f"SUBJECTS_DIR {folder}\n{QDEC}")
    assert tl.read_cohort(elsewhere, label=17).content(1) == expected.content(1)
    monkeypatch.setenv("SUBJECTS_DIR", str(folder))
    frame = pd.read_csv(folder / "qdec" / "long.qdec.table.dat", sep=r"\s+", comment="#")
    assert tl.read_cohort(frame, label=17).content(3) == expected.content(3)


def test_a_spreadsheets_table_may_have_empty_cells_and_spaces(folder):
    table = folder / "qdec" / "long.qdec.table.dat"
    frame = pd.read_csv(table, sep=r"\s+", comment="#").assign(site=["St Mary", "", "x", ""])
    frame["Head size"] = 1.5
    frame.to_csv(table, sep="\t", index=False)
    cohort = tl.read_cohort(folder, label=17)
    assert (cohort.times.tolist(), cohort.others["site"][0]) == ([71.5, 72.75, 80, 82], "St Mary")


def test_ages_in_whole_years_give_way_to_the_exact_time(folder):
    table = folder / "qdec" / "long.qdec.table.dat"
    table.write_text(
        QDEC.replace("1.25 71.5", "1.25 73").replace("71.5", "71").replace("2    80", "2 82")
    )
    assert tl.read_cohort(folder, label=17).times.tolist() == [71, 72.25, 80, 82]


def test_what_is_wrong_is_named(folder):
    with pytest.raises(tl.InputError, match="such as Left-Hippocampus; not 'Left-Hipocampus'"):
        tl.read_cohort(folder, label="Left-Hipocampus")
    (folder / "b_2.long.b" / "mri" / "aseg.mgz").unlink()
    with pytest.raises(tl.InputError, match=r"line 7.*b_2\.long\.b"):
        tl.read_cohort(folder, label=17)
    (folder / "qdec" / "long.qdec.table.dat").unlink()
    with pytest.raises(tl.InputError, match="needs one qdec table"):
        tl.read_cohort(folder, label=17)


def test_check_says_what_each_column_is_for(folder):
    text = repr(tl.check(folder, label=17, covariates="diagnosis=CN"))
    assert "diagnosis: a covariate" in text
    assert "fsid: not used" in text


@pytest.mark.parametrize(
    ("name", "labels", "structure"),
    [
        ("mesh", ["Left-Hippocampus"], "HippocampusLeft"),
        ("right", ["53"], "HippocampusRight"),
        ("amygdala_L", [], "AmygdalaLeft"),
        ("mesh", ["17"], None),
        ("right", ["17"], None),
    ],
)
def test_a_structure_is_named_only_where_that_is_plain(name, labels, structure):
    assert structure_of(name, labels) == structure


@pytest.fixture
def two_sides():
    left, right = pv.Icosphere(nsub=1), pv.Icosphere(center=(5, 0, 0), nsub=2)
    mesh = left.append_polydata(right)
    mesh["effect"] = mesh.points[:, 2]
    mesh["p_corrected"] = np.full(mesh.n_points, 0.01)
    mesh["object"] = np.repeat([1, 2], [left.n_points, right.n_points])
    mesh.field_data.update(
        {"objects": ["left", "right"], "structures": ["HippocampusLeft", "HippocampusRight"]}
    )
    return mesh, right


def test_each_side_gets_a_gifti_with_its_structure(two_sides, tmp_path):
    mesh, right = two_sides
    files = tl.write_map(mesh, tmp_path / "map.func.gii")
    assert [x.name for x in files[2:]] == ["map.right.func.gii", "map.right.surf.gii"]
    data, surface = map(nibabel.load, files[2:])
    assert data.meta["AnatomicalStructurePrimary"] == "HippocampusRight"
    assert surface.darrays[0].meta["AnatomicalStructurePrimary"] == "HippocampusRight"
    np.testing.assert_allclose(data.darrays[0].data, right.points[:, 2], atol=1e-6)
    assert tl.read_shape(files[3]).volume() == pytest.approx(right.volume, rel=1e-5)
    names = [x.name for x in tl.write_map(mesh, tmp_path / "all.gii")]
    assert names == ["all.gii", "all.left.gii", "all.right.gii"]


def test_freeview_gets_a_surface_and_overlays_and_none_is_replaced(two_sides, tmp_path):
    mesh, right = two_sides
    (tmp_path / "map.right.surf").write_text("mine")
    with pytest.raises(tl.InputError, match=r"map\.right\.surf exists"):
        tl.write_map(mesh, tmp_path / "map.mgh")
    assert len([*tmp_path.iterdir()]) == 1
    tl.write_map(mesh, tmp_path / "map.mgh", overwrite=True)
    points, cells = nibabel.freesurfer.read_geometry(tmp_path / "map.right.surf")
    assert pv.PolyData.from_regular_faces(points, cells).volume == pytest.approx(right.volume)
    effect, significance = (
        nibabel.MGHImage.from_bytes((tmp_path / f"map.right{x}.mgh").read_bytes()).get_fdata()
        for x in ("", ".sig")
    )
    np.testing.assert_allclose(effect, points[:, 2, None, None], atol=1e-6)
    np.testing.assert_allclose(significance, 2 * np.sign(effect), atol=1e-6)


def test_an_atlas_may_be_an_annotation_and_a_gifti(tmp_path):
    colours = np.array([[255, 0, 0, 0], [0, 255, 0, 0]])
    nibabel.freesurfer.write_annot(
        tmp_path / "lh.annot", np.array([1, 0, -1]), colours, ["CA1", "head"]
    )
    image = nibabel.GiftiImage(darrays=[nibabel.gifti.GiftiDataArray(np.int32([4, 4]), "label")])
    image.labeltable.labels.append(label := nibabel.gifti.GiftiLabel(4))
    label.label = "tail"
    image.to_filename(tmp_path / "rh.label.gii")
    found = read_atlas([tmp_path / "lh.annot", str(tmp_path / "rh.label.gii")], 5)
    assert found.tolist() == ["head", "CA1", "", "tail", "tail"]
    (tmp_path / "lh.annot").write_bytes(b"\x7f\xff\xff\xff" + bytes(40))
    with pytest.raises(tl.InputError, match=r"lh\.annot cannot be read.*shorter than its header"):
        read_atlas(tmp_path / "lh.annot", 5)
