"""What a label volume's header says, and what it fails to."""

import gzip
import tracemalloc
import zlib

import nibabel as nib
import nrrd
import numpy as np
import pandas as pd
import pytest
from shapes import near

import torchlong as tl

BRICK = np.pad(np.ones((4, 5, 6), "u1"), 2)
NRRD = "NRRD0005\ntype: uchar\ndimension: 3\nsizes: 8 9 10\nencoding: raw\n"
PLACED = "space: LPS\nspace directions: (2,0,0) (0,2,0) (0,0,2)\n"
META = "NDims = 3\nDimSize = 8 9 10\nElementType = MET_UCHAR\n{}ElementDataFile = LOCAL\n"


def volume_of(path, header):
    path.write_bytes(header.encode() + BRICK.tobytes("F"))
    return tl.read_shape(path).volume()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("unit", "length"),
    [("\N{MICRO SIGN}m", 1e-3), ("Microns", 1e-3), ("nanometre", 1e-6), ("cm", 10), ("m", 1e3)],
)
def test_a_stated_unit_is_used(tmp_path, unit, length):
    of_nrrd = f'{NRRD}{PLACED}space units: "{unit}" "{unit}" "{unit}"\n\n'
    expected = pytest.approx(120 * (2 * length) ** 3, rel=1e-3, abs=0)
    assert float(volume_of(tmp_path / "a.nrrd", of_nrrd)) == expected
    if unit.isascii():
        of_meta = META.format(f"ElementSpacing = 2 2 2\nDistanceUnits = {unit}\n")
        assert float(volume_of(tmp_path / "a.mha", of_meta)) == expected


def test_a_negative_spacing_runs_backwards(tmp_path):
    volume_of(tmp_path / "a.mha", META.format("ElementSpacing = 1 1 -2\n"))
    assert tl.read_shape(tmp_path / "a.mha").points[:, 2].mean() == near(-9, rel=1e-3)


def test_a_unit_that_is_not_understood_is_named(tmp_path):
    with pytest.raises(tl.InputError, match="'inch', is not understood"):
        volume_of(tmp_path / "a.nrrd", f'{NRRD}{PLACED}space units: "inch" "inch" "inch"\n\n')


def test_a_header_without_a_voxel_size_is_named(tmp_path):
    for name, header in (("a.nrrd", NRRD + "\n"), ("a.mha", META.format(""))):
        with pytest.warns(tl.DataWarning) as said:
            volume_of(tmp_path / name, header)
        assert "size of its voxels" in str(said[0].message)
    content = bytearray(nib.MGHImage(BRICK, np.diag([2, 2, 2, 1])).to_bytes())
    content[28:30] = bytes(2)
    (tmp_path / "a.mgz").write_bytes(gzip.compress(content))
    with pytest.warns(tl.DataWarning) as said:
        tl.read_shape(tmp_path / "a.mgz")
    assert "size of its voxels" in str(said[0].message)


@pytest.mark.parametrize("name", ["a.nii", "a.hdr"])
def test_a_pixdim_of_zero_is_named(tmp_path, name):
    nib.save(nib.Nifti1Image(BRICK, None), path := tmp_path / name)
    content = bytearray(path.read_bytes())
    content[80:92] = bytes(12)
    path.write_bytes(content)
    with pytest.warns(tl.DataWarning) as said:
        tl.read_shape(path)
    assert "size of its voxels" in str(said[0].message)


def test_an_sform_is_held_against_pixdim_without_a_qform():
    image = nib.Nifti1Image(BRICK, np.diag([1.1, 1.1, 1.1, 1]))
    image.set_qform(None, 0)
    image.header.set_zooms((1, 1, 1))
    with pytest.warns(tl.DataWarning, match="disagree on the size of the voxels"):
        tl.read_shape(image)


def test_labels_that_are_nearly_whole_are_labels_but_interpolated_ones_are_not():
    voxels = BRICK * np.float32(52.9)
    assert tl.read_shape(nib.Nifti1Image(voxels, np.eye(4)), label=53).volume() == near(
        120, rel=1e-3
    )
    voxels[2] *= 53.1 / 52.9
    with pytest.raises(tl.InputError, match="not whole numbers"):
        tl.read_shape(nib.Nifti1Image(voxels, np.eye(4)), label=53)


def scans(sizes, stated):
    """Balls that lose 3% a year, sampled at one size of voxel, and saved with another."""
    rows = []
    for who in range(4):
        for year, (size, said) in enumerate(zip(sizes, stated, strict=True)):
            x, y, z = (np.indices((24,) * 3).T * size - 10.3 - who / 7).T
            mask = x**2 + y**2 + z**2 < (7 + who / 3) ** 2 * 0.98**year
            rows.append((who, year, nib.Nifti1Image(mask.astype("u1"), np.diag([*said, 1]))))
    return pd.DataFrame(rows, columns=["id", "year", "mesh"])


ONE, FINE, THICK = (1, 1, 1), (0.9, 0.9, 0.9), (1, 1.1, 1)


@pytest.mark.parametrize(
    ("sizes", "stated"),
    [
        ([THICK] * 3, [THICK, THICK, ONE]),
        ([FINE] * 3, [ONE, FINE, FINE]),
        ([FINE] * 2, [FINE, ONE]),
    ],
)
def test_a_lost_voxel_size_is_doubted_and_a_true_change_is_not(sizes, stated):
    with pytest.warns(tl.DataWarning, match="voxel size differs within subjects.*jumps with it"):
        tl.read_cohort(scans(sizes, stated))
    cohort = tl.read_cohort(scans(stated, stated))
    assert not cohort.warnings
    assert any("voxel size differs" in text for text in cohort.notes)


def segmentation(path, order, layered=False):
    """The left has 120 voxels and the right 80. In layers, they overlap."""
    masks = {
        "Left": np.pad(BRICK, ((0, 8), (0, 0), (0, 0))),
        "Right side": np.zeros((16, 9, 10), "u1"),
    }
    masks["Right side"][(4 if layered else 9) :][:4, 2:7, 2:6] = 1
    header = {"space": "left-posterior-superior", "space directions": np.eye(3)}
    for k, name in enumerate(order):
        values = (name, k, 1) if layered else (name, 0, k + 1)
        header |= {
            f"Segment{k}_{key}": x
            for key, x in zip(("Name", "Layer", "LabelValue"), values, strict=True)
        }
    voxels = np.stack([masks[name] for name in order])
    if layered:
        header["space directions"] = np.vstack([np.full(3, np.nan), np.eye(3)])
    nrrd.write(str(path), voxels if layered else voxels[0] + 2 * voxels[1], header)
    return path


def test_segments_are_chosen_by_name_and_a_number_with_two_names_is_refused(tmp_path):
    names = ["Left", "Right side"]
    files = [
        segmentation(tmp_path / f"{k}.seg.nrrd", names[::step], layered)
        for k, (step, layered) in enumerate([(1, False), (-1, False), (-1, True)])
    ]
    table = pd.DataFrame({"id": "a", "age": [1, 2, 3], "file": files})
    objects = tl.read_cohort(table, label=["l=left", "r=Right side"]).objects
    assert [x.label_volumes for x in objects["l"]] == [{1: 120}] * 3
    assert [x.label_volumes for x in objects["r"]] == [{1: 80}] * 3
    both = tl.read_cohort(table[:2], label="right_side,left").shapes
    assert [x.label_volumes for x in both] == [{1: 80, 2: 120}] * 2
    assert tl.read_shape(files[1], label="hippo_L|left").label_volumes == {1: 120}
    assert tl.read_cohort(table[:1], label=1).stated == {"file": "Left"}
    for rows, label, said in (
        (2, 1, "label 1 is the segment 'Left' in some files, and 'Right side' in others"),
        (3, 1, "several layers"),
        (1, "tail", "not 'tail'. Its segments are: 'Left', 'Right side'"),
    ):
        with pytest.raises(tl.InputError, match=said):
            tl.read_cohort(table[:rows], label=label)


def nifti_header():
    header = nib.Nifti1Header()
    header.set_data_shape((400,) * 3)
    header["vox_offset"] = 352
    return header.binaryblock


LARGE = NRRD.replace("8 9 10", "800 800 800").replace("uchar", "double\nendian: little")
OF_META = META.replace("8 9 10", "800 800 800")
NOISE = np.random.default_rng(0).bytes(300_000) + bytes(30_000_000)
BOASTS = {
    "a.nrrd": lambda: f"{LARGE}\n".encode() + bytes(1000),
    "b.nrrd": lambda: f"{LARGE}\n".replace("raw", "gzip").encode() + gzip.compress(NOISE),
    "a.mha": lambda: OF_META.format("").encode() + bytes(1000),
    "b.mha": lambda: OF_META.format("CompressedData = True\n").encode() + zlib.compress(NOISE),
    "a.nii.gz": lambda: gzip.compress(nifti_header() + NOISE),
}


@pytest.mark.parametrize("name", BOASTS)
def test_a_header_that_declares_more_than_its_file_holds_takes_no_memory(tmp_path, name):
    (tmp_path / name).write_bytes(BOASTS[name]())
    tracemalloc.start()
    with pytest.raises(tl.InputError, match=r"ends before|Size of the data"):
        tl.read_shape(tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
