import json
import zlib

import nibabel as nib
import nrrd
import numpy as np
import pandas as pd
import pytest
import pyvista as pv
from shapes import bean, growing, near, rotation
from vtkmodules.vtkIOGeometry import vtkBYUWriter
from vtkmodules.vtkIOMINC import vtkMNIObjectWriter

import torchlong as tl
from torchlong.data.shape import Shape
from torchlong.io import limits
from torchlong.io.shapes.writing import write_shape

TO_LPS = np.diag([-1.0, -1, 1, 1])
AFFINE = nib.affines.from_matvec(rotation(3).numpy() * [0.8, 1, 1.3], [30.0, -20, 10])
X, Y, Z = np.indices((22, 20, 16))
VOXELS = 17 * (((X - 10) / 8) ** 2 + ((Y - 9) / 6) ** 2 + ((Z - 8) / 4) ** 2 < 1).astype("uint8")
POINTS = np.array([[1.5, -2, 3], [4, 5, -6], [7, 8.25, 9]])


def write_nrrd(path, space="left-posterior-superior", encoding="gzip"):
    affine = TO_LPS @ AFFINE if space.startswith("left-p") else AFFINE
    header = {"space": space, "space directions": affine[:3, :3].T, "space origin": affine[:3, 3]}
    nrrd.write(
        str(path), VOXELS, header | {"encoding": encoding}, detached_header=path.suffix == ".nhdr"
    )


def write_meta(path, compressed=False, kind="UCHAR", dtype="u1", **more):
    """The matrix has each axis's direction in turn, and the first axis runs fastest."""
    affine, data = TO_LPS @ AFFINE, VOXELS.astype(dtype).tobytes("F")
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    data = zlib.compress(data) if compressed else data
    fields = {
        "ObjectType": ["Image"],
        "NDims": [3],
        "BinaryData": [True],
        "CompressedData": [compressed],
        **more,
        "TransformMatrix": (affine[:3, :3] / spacing).T.ravel(),
        "Offset": affine[:3, 3],
        "ElementSpacing": spacing,
        "DimSize": VOXELS.shape,
        "ElementType": [f"MET_{kind}"],
        "ElementDataFile": ["LOCAL" if path.suffix == ".mha" else "a.raw"],
    }
    header = "".join(f"{k} = {' '.join(map(str, x))}\n" for k, x in fields.items()).encode()
    path.write_bytes(header + data * (path.suffix == ".mha"))
    if path.suffix == ".mhd":
        path.with_suffix(".raw").write_bytes(data)


VOLUMES = {
    "a.nrrd": write_nrrd,
    "ras.nrrd": lambda path: write_nrrd(path, "right-anterior-superior", "raw"),
    "a.nhdr": write_nrrd,
    "a.mha": write_meta,
    "packed.mha": lambda path: write_meta(path, True),
    "a.mhd": write_meta,
    "long.mha": lambda path: write_meta(path, False, "LONG", "<i4"),
    "longer.mha": lambda path: write_meta(path, True, "LONG_LONG", "<i8"),
    "big.mha": lambda path: write_meta(path, False, "SHORT", ">i2", BinaryDataByteOrderMSB=[True]),
    "bz.nrrd": lambda path: write_nrrd(path, "right-anterior-superior", "bzip2"),
    "a.hdr": lambda path: nib.save(nib.Nifti1Pair(VOXELS, AFFINE), path),
}


@pytest.mark.parametrize("name", VOLUMES)
def test_each_volume_lies_where_its_nifti_twin_does(tmp_path, monkeypatch, name):
    VOLUMES[name](path := tmp_path / name)
    twin = tl.read_shape(nib.Nifti1Image(VOXELS, AFFINE))
    assert tl.read_shape(path).points.numpy() == pytest.approx(twin.points.numpy(), abs=1e-4)

    with monkeypatch.context() as patch, pytest.raises(tl.InputError, match="7,040 voxels"):
        patch.setattr(limits, "VOXELS", 7000)
        tl.read_shape(path)
    data = next((x for x in tmp_path.iterdir() if x != path), path)
    data.write_bytes(data.read_bytes()[:-60])
    with pytest.raises(tl.InputError, match=f"{name} cannot be read"):
        tl.read_shape(path)


def test_analyze_has_sizes_but_no_sides(tmp_path):
    nib.save(nib.AnalyzeImage(VOXELS, np.diag([2, 1, 1, 1])), tmp_path / "a.img")
    with pytest.warns(tl.DataWarning, match="left and right may be swapped"):
        assert tl.read_shape(tmp_path / "a.img").volume() == near(2 * (VOXELS > 0).sum(), rel=1e-3)


def test_labels_with_a_scale_factor_are_labels_and_probabilities_are_not(tmp_path):
    labels = VOXELS.astype(float)
    labels[0, 0, 0] = 4001
    nib.save(nib.Nifti1Image(labels, np.eye(4), dtype="int16"), tmp_path / "a.nii")
    assert abs(nib.load(tmp_path / "a.nii").get_fdata()[10, 9, 8] - 17) > 0.01
    assert tl.read_shape(tmp_path / "a.nii", label=17).volume() == near(
        (VOXELS > 0).sum(), rel=1e-3
    )
    nib.save(nib.Nifti1Image(X / 21, np.eye(4), dtype="uint8"), tmp_path / "b.nii")
    with pytest.raises(tl.InputError, match="probabilities"):
        tl.read_shape(tmp_path / "b.nii")


@pytest.mark.filterwarnings("error")
def test_two_affines_may_differ_by_a_rigid_motion_and_a_tip_may_touch_the_edge():
    def image(sform, voxels=VOXELS):
        made = nib.Nifti1Image(voxels, np.eye(4))
        made.set_qform(np.eye(4), 1)
        made.set_sform(sform, 2)
        return made

    tl.read_shape(image(nib.affines.from_matvec(rotation(3).numpy(), [5, 6, 7])))
    tl.read_shape(image(np.eye(4), VOXELS[3:18, 4:15, 5:12]))
    for wrong, said in (
        (image(np.diag([-1, 1, 1, 1])), "left and right"),
        (image(np.diag([1.1, 1, 1, 1])), "size of the voxels"),
        (image(np.eye(4), VOXELS[:15]), "cut by the edge"),
        (image(np.eye(4), VOXELS[:, :, 8:]), "cut by the edge"),
    ):
        with pytest.warns(tl.DataWarning, match=said):
            tl.read_shape(wrong)


def write_off(mesh, path):
    lines = ["COFF", "# a bean", f"{mesh.n_points} {mesh.n_cells} 0", ""]
    lines += [f"{x} {y} {z} 255 0 0 255" for x, y, z in mesh.points]
    lines += [f"3 {a} {b} {c} 0.5 0.5 0.5" for a, b, c in mesh.regular_faces]
    path.write_text("\r\n".join(lines))


def write_by_vtk(mesh, path):
    writer = vtkBYUWriter() if path.suffix == ".byu" else vtkMNIObjectWriter()
    (writer.SetGeometryFileName if path.suffix == ".byu" else writer.SetFileName)(str(path))
    writer.SetInputData(mesh)
    writer.Write()


@pytest.mark.parametrize("name", ["a.off", "a.byu", "mni.obj"])
def test_meshes_of_plain_numbers(tmp_path, monkeypatch, name):
    (write_off if name == "a.off" else write_by_vtk)(bean().to_pyvista(), path := tmp_path / name)
    shape = tl.read_shape(path)
    assert shape.points.numpy() == pytest.approx(bean().points.numpy(), abs=1e-4)
    assert shape.cells.tolist() == bean().cells.tolist()
    with monkeypatch.context() as patch, pytest.raises(tl.InputError, match="limit is 100"):
        patch.setattr(limits, "VERTICES", 100)
        tl.read_shape(path)
    for share in (0.2, 0.95):
        path.with_stem("cut").write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
        with pytest.raises(tl.InputError, match=r"ends before|VTK says"):
            tl.read_shape(path.with_stem("cut"))


CORNERS = ["0 0 0", "2 0 0", "0 3 0", "0 0 -1"]
FACES = ["3 0 1 2", "3 0 3 1", "3 0 2 3", "3 1 3 2"]
PLY = "ply|format ascii 1.0|element vertex 4|property float x|property float y|property float z|"
PLY += "element face 4|property list uchar int vertex_index|"
BYU = "1 2 -3 1 4 -2|1 3 -4 2 4 -3"


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("a.off", ["OFF 4 4 0", " ".join(CORNERS), *FACES]),
        ("a.off", ["4 4 6 # no keyword", *" ".join(CORNERS).split(), *FACES]),
        ("a.off", ["NOFF", "4 4 0", " ".join(f"{x} 0 0 1" for x in CORNERS), *FACES, "0 1"]),
        ("a.byu", ["1 4 4 12 0", "1 4", *CORNERS, BYU]),
        ("a.byu", ["1 4 4 12", "1 4", *CORNERS[:3], "0.0D+00 0.0D+00-1.0D+00", BYU]),
        (
            "a.obj",
            [
                "P .3 .3 .4 10 1 4",
                " ".join(CORNERS * 2),
                "4 0 1 1 1 1 3 6 9 12",
                " " * 400 + " ".join(x[2:] for x in FACES),
            ],
        ),
        ("a.ply", [PLY + "end_header", *CORNERS, *(x.replace(" ", ".0 ") for x in FACES)]),
        (
            "a.ply",
            [
                PLY + "property list uchar float texcoord|end_header",
                *CORNERS,
                *(f"{x} 6 0 0 {k} 1 1 {k}" for k, x in enumerate(FACES)),
            ],
        ),
    ],
)
def test_a_tetrahedron_as_each_format_allows_it(tmp_path, name, lines):
    (tmp_path / name).write_text("|".join(lines).replace("|", "\n"))
    shape = tl.read_shape(tmp_path / name)
    assert shape.points.tolist() == [[*map(float, x.split())] for x in CORNERS]
    assert shape.cells.tolist() == [[*map(int, x.split()[1:])] for x in FACES]


def test_bare_points_in_an_off_file(tmp_path):
    (tmp_path / "a.off").write_text("\n".join(["OFF", "4 0 0", *CORNERS]))
    assert repr(tl.read_shape(tmp_path / "a.off")) == "Shape(4 points in 3D)"


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        (
            [
                PLY.replace("element face", "element mark 1|property int a|element face")
                + "end_header",
                *CORNERS,
                "7",
                *FACES,
            ],
            "vertices and then faces",
        ),
        (
            [
                PLY.split("face")[0]
                + "edge 1|property int vertex1|property int vertex2|end_header",
                *CORNERS,
                "0 1",
            ],
            "edges",
        ),
        ([PLY + "end_header", *CORNERS[:3], "0 x 1", *FACES], "not all numbers"),
        ([PLY + "end_header", *CORNERS, *FACES[:3], "2000000000 1 2"], "ends before"),
    ],
)
def test_a_ply_that_vtk_would_misread_is_refused(tmp_path, lines, said):
    (tmp_path / "a.ply").write_text("|".join(lines).replace("|", "\n"))
    with pytest.raises(tl.InputError, match=said):
        tl.read_shape(tmp_path / "a.ply")


def markups(points=POINTS, status="defined", **more):
    listed = [{"position": x, "positionStatus": status} for x in points.tolist()]
    return json.dumps({"markups": [{"type": "Fiducial", "controlPoints": listed, **more}]})


def fiducials(frame, status=2):
    head = "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
    rows = [f'n,{x},{y},{z},0,0,0,1,1,1,0,"F, 1",,,{status},0' for x, y, z in POINTS]
    return "\n".join(
        ["# Markups fiducial file version = 5.2", f"# CoordinateSystem = {frame}", head, *rows]
    )


@pytest.mark.parametrize(
    ("name", "text", "points", "frame"),
    [
        ("a.mrk.json", markups(), POINTS, "LPS"),
        ("a.mrk.json", markups(coordinateSystem="RAS", coordinateUnits="um"), POINTS / 1000, "RAS"),
        ("a.fcsv", fiducials("LPS"), POINTS, "LPS"),
        ("a.fcsv", fiducials(0), POINTS, "RAS"),
        (
            "a.tps",
            "LM=2\n2 4\n6,5 8\nCURVES=1\nPOINTS=1\n2 2\nIMAGE=a 1.jpg\nSCALE=0,5",
            [[1, 2], [3.25, 4], [1, 1]],
            None,
        ),
        ("a.TPS", "lm3=1\r\n1 2 3\r\nID=0\r\n", [[1, 2, 3]], None),
    ],
)
def test_files_of_landmarks(tmp_path, name, text, points, frame):
    (tmp_path / name).write_text(text)
    cohort = tl.read_cohort(pd.DataFrame({"id": ["a"], "age": 1, "file": str(tmp_path / name)}))
    assert cohort.shapes[0].points.numpy() == pytest.approx(np.array(points))
    assert cohort.frame == frame


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("a.mrk.json", markups(status="undefined"), "point 1 is not placed"),
        ("a.mrk.json", markups()[:-9], "not whole markups"),
        ("a.fcsv", fiducials("LPS", 3), "not placed"),
        ("a.fcsv", fiducials(2), "LPS or RAS"),
        ("a.tps", "LM=1\n1 2\nLM=1\n3 4", "2 specimens"),
        ("a.tps", "LM=3\n1 2\n3 4", "ends before"),
        ("a.tps", "LM=2\n1 2 3\n4 5 6", "more numbers"),
        ("a.tps", "LM=2\n1 2\n-1 -1", "point 2 is not placed"),
        ("a.tps", "LM=3\n1 -2\n-1 -1\n3 4", "point 2 is not placed"),
        ("a.tps", "LM=2\n1 2\n3 4\nSCALE=0", "SCALE is 0"),
        ("a.mrk.json", markups(coordinateUnits="pixel"), "'pixel', is not understood"),
        ("a.off", "OFF\n3 1 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1 7", "point index 7"),
        ("a.dcm", "x", "DICOM"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(tmp_path, name, text, said):
    (tmp_path / name).write_text(text)
    with pytest.raises(tl.InputError, match=f"{name} cannot be read.*{said}"):
        tl.read_shape(tmp_path / name)


def saved_by_mris_convert(shape, info, centre, frame, path):
    axes = np.array([info[x] for x in ("xras", "yras", "zras")], float).T
    volume = nib.MGHImage(
        np.zeros((4, 4, 4), "u1"), nib.affines.from_matvec(axes, centre - axes @ [2, 2, 2])
    )
    to_surface = volume.header.get_vox2ras_tkr() @ np.linalg.inv(volume.affine)
    points = shape.moved(np.eye(4) if frame == "scanner gifti" else to_surface).points.numpy()
    columns = zip("XYZC", [*axes.T, centre], strict=True)
    meta = {
        f"VolGeom{k}_{a}": str(x) for k, own in columns for a, x in zip("RAS", own, strict=True)
    }
    system = nib.gifti.GiftiCoordSystem(int(frame == "scanner gifti"), 3)
    arrays = [
        nib.gifti.GiftiDataArray(points.astype("f4"), "pointset", meta=meta, coordsys=system),
        nib.gifti.GiftiDataArray(shape.cells.numpy().astype("i4"), "triangle"),
    ]
    nib.save(nib.GiftiImage(darrays=arrays), path)
    return str(path)


def saved_in(frame, shape, path):
    """The shape, which is in RAS, as a program of that frame would save it."""
    if "surface" in frame or "gifti" in frame:
        info = {"head": [2, 0, 20], "valid": "1", "filename": "a.mgz", "volume": [256] * 3}
        info |= {"voxelsize": [1] * 3, "xras": [-1, 0, 0], "yras": [0, 0, -1], "zras": [0, 1, 0]}
        if frame == "oblique gifti":
            info |= dict(zip(("xras", "yras", "zras"), rotation(3).numpy().T, strict=True))
        seed = 0 if frame == "one surface" else int(path.name)
        centre = np.random.default_rng(seed).normal(0, 9, 3).round(2)
        if "gifti" in frame:
            return saved_by_mris_convert(shape, info, centre, frame, path.with_suffix(".gii"))
        points, path = shape.points.numpy() - centre, path.with_suffix(".surf")
        nib.freesurfer.write_geometry(
            path, points, shape.cells.numpy(), "x", info | {"cras": centre}
        )
    else:
        path, moved = path.with_suffix(".vtp" if frame == "RAS" else ".vtk"), "lps" in frame.lower()
        write_shape(
            shape.moved(TO_LPS) if moved else shape, path, frame if frame.isupper() else None
        )
    return str(path)


def beans(folder, frames):
    table = growing(lambda *sizes: Shape(bean(*sizes).points + 4, bean().cells))
    files = (
        saved_in(frames[k % len(frames)], x, folder / str(k)) for k, x in enumerate(table["mesh"])
    )
    return table, table.assign(mesh=[*files])


@pytest.mark.parametrize(
    "frames",
    [
        ["LPS", "RAS"],
        ["RAS", "surface"],
        ["LPS", "ras"],
        ["ras", "surface"],
        ["LPS", "RAS", "lps"],
        ["RAS", "lps"],
        ["surface"],
        ["gifti"],
        ["oblique gifti", "scanner gifti", "LPS"],
    ],
)
def test_a_cohort_that_mixes_frames_is_brought_into_one(tmp_path, frames):
    truth, files = beans(tmp_path, frames)
    with pytest.warns(tl.DataWarning, match="mixes frames"):
        cohort = tl.read_cohort(files)
    assert cohort.frame == "RAS"
    for found, shape in zip(cohort.shapes, truth["mesh"], strict=True):
        assert found.points.numpy() == pytest.approx(shape.points.numpy(), abs=1e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("frames", [["LPS"], ["LPS", "lps"], ["one surface"], ["RAS", "ras"]])
def test_a_cohort_in_one_frame_keeps_its_coordinates(tmp_path, frames):
    files = beans(tmp_path, frames)[1]
    for found, file in zip(tl.read_cohort(files).shapes, files["mesh"], strict=True):
        stored = (
            nib.freesurfer.read_geometry(file)[0] if "surf" in file[-4:] else pv.read(file).points
        )
        assert (found.points.numpy() == stored).all()


def test_exports_state_their_frame_and_new_shapes_are_brought_into_it(tmp_path, brief):
    files = beans(tmp_path, ["LPS"])[1]
    fit = brief(files, out=tmp_path / "run", sources=0)
    tl.write_map(fit.change_map(), tmp_path / "map.vtk")
    tl.write_cohort(fit.predict(files[:2], [63], samples=20), tmp_path / "ahead.csv")
    for name in ("run/template.vtk", "run/fitted/00001.vtk", "map.vtk", "ahead/00001.vtk"):
        assert b"SPACE=LPS" in (tmp_path / name).read_bytes().splitlines()[1]
    assert pv.read(tmp_path / "run/trajectory/000.vtp").field_data["SPACE"][0] == "LPS"
    again, fit = beans(tmp_path, ["RAS"])[1], tl.load(tmp_path / "run")
    pd.testing.assert_frame_equal(fit.personalize(again[:2]), fit.personalize(files[:2]), atol=1e-4)
