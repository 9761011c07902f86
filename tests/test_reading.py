import numpy as np
import pandas as pd
import pytest
import pyvista as pv
import torch
from shapes import near

import torchlong as tl
from torchlong.data.landmarks import with_landmarks

TABLE = "subject,age,mesh\n007,70.5,m/a.vtk\n7,71,m/b.vtk\nNA,72.25,m/a.vtk\n"
HEADER = "# vtk DataFile Version 3.0\nx\nASCII\nDATASET POLYDATA\n"
TRIANGLE = HEADER + "POINTS 3 float\n0 0 0 1 0 0 0 1 1\nPOLYGONS 1 4\n3 0 1 2\n"


@pytest.fixture
def table(tmp_path):
    (tmp_path / "m").mkdir()
    pv.Icosphere(nsub=0).save(tmp_path / "m" / "a.vtk")
    pv.Icosphere(nsub=1).save(tmp_path / "m" / "b.vtk")
    return tmp_path / "visits.csv"


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode(),
        TABLE.encode("utf-8-sig"),
        TABLE.replace(",", "\t").encode("utf-16"),
        TABLE.replace("\n", "\r\n").replace("/", "\\").encode(),
        TABLE.replace(",", ";").replace(".5", ",5").replace(".25", ",25").encode(),
        ("Study 4, baseline\n\n" + TABLE.replace(",", " , ") + ",,\n").encode(),
        TABLE.replace("subject,age,mesh", "ID,TIME,Right hippocampus").encode(),
    ],
)
def test_untidy_tables_read_alike(table, content):
    table.write_bytes(content)
    cohort = tl.read_cohort(table)
    assert cohort.subjects == ("007", "7", "NA")
    assert cohort.times.tolist() == [70.5, 71, 72.25]
    assert [len(shape.cells) for shape in cohort.shapes] == [20, 80, 20]


def test_a_dataframe_with_an_index_and_mixed_meshes(table):
    meshes = [table.parent / "m" / "a.vtk", pv.Icosphere(nsub=1)]
    frame = pd.DataFrame({"who": [3, 4], "when": [1, 2], "left": meshes, "right": meshes[::-1]})
    cohort = tl.read_cohort(frame.set_index("who"), subject="who", time="WHEN", features="right")
    assert (cohort.subjects, cohort.columns) == (("3", "4"), ("who", "when", ("right",)))
    assert [len(shape.cells) for shape in cohort.shapes] == [80, 20]
    with pytest.raises(tl.InputError, match="several columns to fit"):
        tl.read_cohort(frame, subject="who", time="when")


def test_all_bad_rows_are_listed_at_once(table):
    table.write_text(TABLE + ",70,m/a.vtk\nx,old,m/a.vtk\ny,70,m/gone.vtk\nz,70,\n")
    with pytest.raises(tl.InputError) as caught:
        tl.read_cohort(table)
    lines = str(caught.value).splitlines()
    expected = ["5, column 'subject'", "6, column 'age': 'old'", "gone.vtk does not", "8, column"]
    assert [part in line for part, line in zip(expected, lines, strict=True)] == [True] * 4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no rows"),
        (b"subject,age,mesh\n", "no rows"),
        (TABLE.replace("age", "visit").encode(), "--time"),
        (TABLE.replace("70.5", "70,5").encode(), "line 2: 4 cells"),
        (TABLE.replace("70.5", '"1,234"').encode(), "thousands"),
        (TABLE.replace("70.5", "inf").encode(), "not a number"),
        (TABLE.replace("NA", "Zoë").encode("cp1252"), "line 4: not UTF-8"),
        (b"subject,age,age,mesh\na,1,2,m/a.vtk\n", "2 columns named"),
        ((TABLE + "Total,213.75,m/a.vtk").encode(), "line 5: 'Total' is no subject"),
        (b"PK\x03\x04", "Save the table as CSV"),
    ],
)
def test_bad_tables_are_refused_by_name(table, content, message):
    table.write_bytes(content)
    with pytest.raises(tl.InputError, match=message):
        tl.read_cohort(table)


@pytest.mark.parametrize("suffix", [".vtk", ".vtp", ".vtu", ".ply", ".stl", ".obj"])
def test_a_cube_of_quads_in_each_format(tmp_path, suffix):
    cube = pv.Cube(x_length=2, y_length=3)
    {".stl": cube.triangulate(), ".vtu": cube.cast_to_unstructured_grid()}.get(suffix, cube).save(
        tmp_path / f"cube{suffix}"
    )
    shape = tl.read_shape(tmp_path / f"cube{suffix}")
    assert shape.cells.shape == (12, 3)
    assert shape.volume() == near(6)


def test_a_polyline_in_the_plane_is_a_2d_curve(tmp_path):
    pv.MultipleLines([[0, 0, 0], [1, 0, 0], [1, 2, 0]]).save(tmp_path / "line.vtk")
    shape = tl.read_shape(tmp_path / "line.vtk")
    assert shape.points.tolist() == [[0, 0], [1, 0], [1, 2]]
    assert shape.cells.tolist() == [[0, 1], [1, 2]]


def test_degenerate_triangles_are_dropped():
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [2, 0, 0]])
    shape = tl.Shape(points, [[0, 1, 2], [0, 0, 2], [0, 1, 3]])
    assert shape.cells.tolist() == [[0, 1, 2]]
    assert torch.equal(tl.Shape.from_pyvista(shape.to_pyvista()).points, shape.points)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.vtk", "", "cannot be read"),
        ("a.vtk", "<html>Not found</html>", "cannot be read"),
        ("a.vtk", TRIANGLE[:-30], "cannot be read"),
        ("a.vtk", TRIANGLE[:-4], "cannot be read"),
        ("a.vtk", TRIANGLE.replace("3 0 1 2", "3 0 1 9"), "refers to point 9"),
        ("a.vtk", TRIANGLE.replace("3 0 1 2", "3 0 1 1"), "zero size"),
        ("a.vtk", TRIANGLE.replace("0 1 1", "0 nan 1"), "cannot be read"),
        ("a.vtp", "<VTKFile", "cannot be read"),
        ("a.ply", "ply\nformat", "cannot be read"),
        ("a.stl", "solid", "cannot be read"),
        ("a.obj", "nothing", "cannot be read"),
        ("a.pkl", "", "not a known kind of mesh"),
    ],
)
def test_bad_meshes_are_refused_by_name(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(tl.InputError, match=f"{name}.*{message}"):
        tl.read_shape(tmp_path / name)


def test_columns_that_are_no_scores_are_left_out_aloud(tmp_path):
    rows = [
        "a,60-69,0,1,Lyon,28,NA",
        "a,60-69,1,1,Lyon,26,3",
        "b,70-79,0,0,Nice,,4",
        "b,70-79,2,0,Nice,.,6",
    ]
    (tmp_path / "t.csv").write_text("\n".join(["id,age,year,sex,site,MMSE,recall", *rows]))
    with pytest.warns(tl.DataWarning, match="'age', 'sex', 'site'"):
        cohort = tl.read_cohort(tmp_path / "t.csv")
    assert cohort.columns == ("id", "year", ("MMSE", "recall"))
    np.testing.assert_array_equal(cohort.values.T, [[28, 26, np.nan, np.nan], [np.nan, 3, 4, 6]])


def test_text_in_a_column_of_scores_is_refused(tmp_path):
    (tmp_path / "t.csv").write_text("id,age,score\na,1,2\na,2,refused\na,3,4\n")
    with pytest.raises(tl.InputError, match="line 3, column 'score': 'refused'"):
        tl.read_cohort(tmp_path / "t.csv")


@pytest.mark.parametrize("names", [["x1", "x2", "y1", "y2"], ["tip_X", "eye_X", "tip_Y", "eye_Y"]])
def test_landmarks_in_columns(names):
    table = pd.DataFrame([[0, 1, 0, 3], [0, 2, 0, 4]], columns=names).assign(id="a", day=[1, 2])
    cohort = with_landmarks(tl.read_cohort(table.assign(weight=[5, 6])))
    assert cohort.shapes[1].points.tolist() == [[0, 0], [2, 4]]
    with pytest.raises(tl.InputError, match="missing for a at day 2"):
        with_landmarks(tl.read_cohort(table.replace(4, np.nan)))


def test_a_mesh_saved_as_utf16_is_refused(tmp_path):
    (tmp_path / "a.vtk").write_text(TRIANGLE, "utf-16")
    with pytest.raises(tl.InputError, match="cannot be read"):
        tl.read_shape(tmp_path / "a.vtk")
