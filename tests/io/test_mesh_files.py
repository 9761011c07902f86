import gzip
import struct
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
import pyvista as pv
import torch
from shapes import near, sphere

import torchlong as tl

HEADER = "# vtk DataFile Version 3.0\nx\nASCII\nDATASET POLYDATA\n"
TRIANGLE = HEADER + "POINTS 3 float\n0 0 0 1 0 0 0 1 1\nPOLYGONS 1 4\n3 0 1 2\n"


BALL = tl.Shape(sphere(2.0, 1).points + 5, sphere(2.0, 1).cells)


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
        ("a.pkl", "x", "not a known kind of mesh"),
    ],
)
def test_bad_meshes_are_refused_by_name(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(tl.InputError, match=f"{name}.*{message}"):
        tl.read_shape(tmp_path / name)


def gifti(shape):
    arrays = [
        nib.gifti.GiftiDataArray(shape.points.numpy().astype("float32"), "pointset"),
        nib.gifti.GiftiDataArray(shape.cells.numpy().astype("int32"), "triangle"),
        nib.gifti.GiftiDataArray(np.ones(len(shape.points), "float32"), "shape"),
    ]
    return nib.GiftiImage(darrays=arrays).to_bytes()


def legacy(version, binary):
    def write(shape, path):
        from vtkmodules.vtkIOLegacy import vtkPolyDataWriter

        mesh, writer = shape.to_pyvista(), vtkPolyDataWriter()
        mesh["thickness"] = np.arange(mesh.n_points)
        writer.SetInputData(mesh)
        writer.SetFileName(str(path))
        writer.SetFileVersion(version)
        writer.SetFileType(1 + binary)
        writer.Write()

    return write


WRITERS = {
    **{f"{v}-{b}.vtk": legacy(v, b) for v in (42, 51) for b in (0, 1)},
    **{
        f"{binary}{suffix}": lambda shape, path, b=binary: shape.to_pyvista().save(path, binary=b)
        for suffix in (".vtp", ".ply", ".stl")
        for binary in (0, 1)
    },
    "0.obj": lambda shape, path: shape.to_pyvista().save(path),
    "0.surf.gii": lambda shape, path: path.write_bytes(gifti(shape)),
    "1.gii.gz": lambda shape, path: path.write_bytes(gzip.compress(gifti(shape))),
    "lh.white": lambda s, path: nib.freesurfer.write_geometry(
        path, s.points.numpy(), s.cells.numpy()
    ),
}
TEXT = ["42-0.vtk", "51-0.vtk", "0.vtp", "0.ply", "0.stl", "0.obj", "0.surf.gii"]


def assert_is_the_ball(shape):
    torch.testing.assert_close(
        shape.points[shape.cells], BALL.points[BALL.cells], atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_triangles(tmp_path, name):
    WRITERS[name](BALL, tmp_path / name)
    assert_is_the_ball(tl.read_shape(tmp_path / name))


@pytest.mark.parametrize("name", TEXT)
@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("ascii", "\r")]
)
def test_a_mesh_that_an_editor_saved_again(tmp_path, name, encoding, end):
    WRITERS[name](BALL, path := tmp_path / name)
    path.write_bytes(path.read_text().replace("\n", end).encode(encoding))
    assert_is_the_ball(tl.read_shape(path))


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "0.obj"])  # it has no counts
def test_a_file_cut_anywhere_is_refused_or_lacks_nothing(tmp_path, name):
    WRITERS[name](BALL, path := tmp_path / name)
    content, refused = path.read_bytes(), 0
    for length in np.linspace(0, len(content) - 5, 40).astype(int):
        path.write_bytes(content[:length])
        try:
            shape = tl.read_shape(path)
        except tl.InputError as error:
            refused += name in str(error)
            continue
        if shape.cells is None:  # cut just after its points, it is a whole file of a point set
            shape = tl.Shape(shape.points, BALL.cells)
        assert_is_the_ball(shape)
    assert refused > 25


def test_a_binary_stl_that_starts_like_text(tmp_path):
    WRITERS["1.stl"](BALL, path := tmp_path / "a.stl")
    path.write_bytes(b"solid" + path.read_bytes()[5:])
    assert_is_the_ball(tl.read_shape(path))


def test_a_binary_stl_that_starts_like_an_mni_object(tmp_path):
    WRITERS["1.stl"](BALL, path := tmp_path / "a.stl")
    path.write_bytes(b"part".ljust(80, b"\0") + path.read_bytes()[80:])
    assert_is_the_ball(tl.read_shape(path))


def test_an_obj_keeps_its_vertices_in_order_whatever_its_normals(tmp_path):
    lines = "mtllib a.mtl|v 0 0 0|v 1 0 0|v 0 1 0|v 0 0 1|vn 0 0 1|vn 1 0 0|"
    lines += "f 1//1 3//1 2//1|f 1//2 -1//2 3//2"
    (tmp_path / "a.obj").write_text(lines.replace("|", "\n"))
    shape = tl.read_shape(tmp_path / "a.obj")
    assert (len(shape.points), shape.cells.tolist()) == (4, [[0, 2, 1], [0, 3, 2]])


PLY = "ply\nformat ascii 1.0\nelement vertex {}\nproperty float x\nend_header\n0\n"
BOASTS = {
    "points.vtk": (HEADER + "POINTS 2000000000 float\n0 0 0\n").encode(),
    "fewer.vtk": (HEADER + "POINTS 9000000 float\n0 0 0\n").encode(),
    "cells.vtk": TRIANGLE.replace("1 4", "1 4000000000").encode(),
    "grid.vtk": HEADER.replace("POLYDATA", "STRUCTURED_POINTS\nDIMENSIONS 9999 9999 9999").encode(),
    "a.ply": PLY.format(2_000_000_000).encode(),
    "b.ply": PLY.format(9_000_000).encode(),
    "a.stl": bytes(80) + struct.pack("<I", 4_000_000_000) + bytes(50),
    "a.vtp": b'<VTKFile type="PolyData"><Piece NumberOfPoints="9999999999"/></VTKFile>',
    "a.gii": gifti(BALL).replace(b'Dim0="42"', b'Dim0="2000000000"', 1),
    "lh.pial": b"\xff\xff\xfemade\n\n" + struct.pack(">II", 2_000_000_000, 5),
}


@pytest.mark.parametrize("name", BOASTS)
def test_a_header_that_claims_too_much_is_refused_before_any_reader_sees_it(tmp_path, name):
    (tmp_path / name).write_bytes(BOASTS[name])
    tracemalloc.start()
    with pytest.raises(tl.InputError, match=r"the limit is|ends before|not a VTK file of"):
        tl.read_shape(tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_a_file_beyond_the_limit_is_not_opened(tmp_path):
    for name, read in (("a.vtk", tl.read_shape), ("a.csv", tl.read_cohort)):
        with (tmp_path / name).open("wb") as file:
            file.truncate(2**30 + 1)  # sparse
        with pytest.raises(tl.InputError, match="the limit is 1,073,741,824"):
            read(tmp_path / name)


@pytest.mark.parametrize("name", ["0.vtp", "0.surf.gii"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_xml_entities_are_not_expanded(tmp_path, name, encoding):
    WRITERS[name](BALL, path := tmp_path / name)
    text = path.read_text()
    start = text.index("<GIFTI" if "gii" in name else "<VTKFile")
    path.write_text('<!DOCTYPE x [<!ENTITY a "b">]>' + text[start:], encoding)
    with pytest.raises(tl.InputError, match="entities"):
        tl.read_shape(path)


@pytest.mark.parametrize("binary", [False, True])
def test_a_ply_of_triangles_and_quads(tmp_path, binary):
    points = np.array([[0, 0, 0], [3, 0, 0], [3, 3, 0], [0, 3, 0], [1, 1, 2.0]])
    faces = [3, 0, 1, 4, 4, 3, 2, 1, 0, 3, 1, 2, 4, 3, 2, 3, 4, 3, 3, 0, 4]
    pv.PolyData(points, faces).save(tmp_path / "a.ply", binary=binary)
    assert tl.read_shape(tmp_path / "a.ply").volume() == near(6)
