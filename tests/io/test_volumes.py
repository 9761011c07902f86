import contextlib
import gzip

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from shapes import near, rotation

import torchlong as tl
from torchlong.cli import main
from torchlong.data.clouds import Clouds
from torchlong.data.repair import repair
from torchlong.data.rigid import Pairs
from torchlong.geometry.mesh import centre_and_radius

CENTRE = np.array([30.0, -20, 10])


def ball(radius=6.0, spacing=(1, 1, 1), kind=nib.Nifti1Image):
    """Labelled 17 and 18 by halves, on a tilted grid, with a speck of 53 in a corner."""
    linear = rotation(3).numpy() * spacing
    affine = nib.affines.from_matvec(linear, CENTRE - linear @ [11.3, 12.1, 11.7])
    world = nib.affines.apply_affine(affine, np.moveaxis(np.indices((24, 24, 24)), 0, -1)) - CENTRE
    voxels = (np.linalg.norm(world, axis=-1) < radius) * (17 + (world[..., 0] > 0))
    voxels[:2, :2, :2] = 53
    return kind(voxels.astype("int16"), affine)


@pytest.mark.parametrize(
    ("name", "spacing", "kind"),
    [
        ("a.nii.gz", (1, 1, 1), nib.Nifti1Image),
        ("a.nii", (-0.8, 0.8, 1.5), nib.Nifti2Image),
        ("a.mgz", (-1, 1, 1), nib.MGHImage),
    ],
)
def test_a_ball_of_voxels_becomes_a_smooth_sphere_in_the_world(tmp_path, name, spacing, kind):
    nib.save(ball(6, spacing, kind), tmp_path / name)
    shape = tl.read_shape(tmp_path / name, label=[17, 18])
    assert np.linalg.norm(shape.points.numpy() - CENTRE, axis=1) == pytest.approx(
        6, abs=0.4 * max(spacing)
    )
    assert shape.volume() == near(4 / 3 * np.pi * 6**3, rel=0.02)
    assert shape.elements()[1].norm(dim=1).sum() == near(
        4 * np.pi * 6**2, rel=0.025
    )  # steps add 9%
    assert not repair(shape)[1]


@pytest.mark.parametrize("radius", [2, 4, 9])
def test_smoothing_takes_no_volume_whatever_the_size(radius):
    image = ball(radius)
    assert tl.read_shape(image, label=17).volume() == near(
        (image.get_fdata() == 17).sum(), rel=1e-3
    )


def test_a_structure_at_the_edge_is_closed_and_metres_become_millimetres():
    image = nib.Nifti1Image(np.ones((5, 5, 5, 1), "float32"), np.diag([1e-3, 1e-3, 1e-3, 1]))
    image.header.set_xyzt_units("meter")
    shape = tl.read_shape(image)
    assert shape.volume() == near(125, rel=1e-3)
    assert centre_and_radius(shape)[0].tolist() == pytest.approx([2, 2, 2], abs=0.01)


@pytest.mark.parametrize(
    ("voxels", "label", "message"),
    [
        (ball().get_fdata(), None, "labels 17, 18, 53. Choose with --label"),
        (ball().get_fdata(), 4, "no label 4, only 17, 18, 53"),
        (ball().get_fdata(), "left", "whole number"),
        (ball().get_fdata() / 60, None, "probabilities"),
        (np.zeros((4, 4, 4)), 1, "empty"),
        (np.ones((4, 4, 4, 2)), 1, "three"),
    ],
)
def test_a_volume_that_gives_no_surface_says_why(tmp_path, voxels, label, message):
    nib.save(nib.Nifti1Image(voxels, np.eye(4)), tmp_path / "a.nii")
    with pytest.raises(tl.InputError, match=f"a.nii.*{message}"):
        tl.read_shape(tmp_path / "a.nii", label=label)


@pytest.mark.parametrize(
    ("side", "message"), [(30_000, "the limit is"), (700, "ends before"), (30, "ends before")]
)
def test_a_volume_that_claims_more_voxels_than_it_has(tmp_path, side, message):
    header = nib.Nifti1Header()
    header.set_data_shape((side,) * 3)
    header["vox_offset"] = 352
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(range(250)) * 4))
    with pytest.raises(tl.InputError, match=message):
        tl.read_shape(tmp_path / "a.nii.gz")


@pytest.mark.parametrize("label", [{"front": 17, "both": [17, 18]}, ["front=17", "both=17,18"]])
def test_named_labels_draw_several_objects_from_one_volume(label):
    table = pd.DataFrame({"id": "a", "age": [70, 71]}).assign(
        aseg=pd.Series([ball(6), ball(5)], dtype=object)
    )
    objects = tl.read_cohort(table, label=label).objects
    assert list(objects) == ["front", "both"]
    assert objects["both"][1].volume() / objects["front"][1].volume() == near(2, rel=0.05)


@pytest.mark.long
def test_real_volumes_become_aligned_meshes_in_one_command(shared_data, tmp_path):
    folder = shared_data / "hippocampus-labels"
    main(
        [
            "prepare",
            str(folder),
            "--label",
            "1,2",
            "--decimate",
            "800",
            "--out",
            str(tmp_path / "a.csv"),
        ]
    )
    cohort, files = tl.read_cohort(tmp_path / "a.csv"), sorted(folder.glob("*.nii.gz"))
    assert list(cohort.subjects) == [file.name.removesuffix(".nii.gz") for file in files]
    for shape, file in zip(cohort.shapes, files, strict=True):
        assert 700 < len(shape.cells) <= 800
        assert shape.volume() == near((nib.load(file).get_fdata() > 0).sum(), rel=0.01)
    before, after = (
        Pairs.of(*(Clouds.of([*zip(x)], [False]) for x in (shapes[1:], shapes[:1]))).gaps().mean()
        for shapes in ([tl.read_shape(file, label="1,2") for file in files], cohort.shapes)
    )
    assert after < 0.6 * before


def test_a_flipped_bit_never_gives_another_shape(tmp_path):
    content, volume = gzip.compress(ball().to_bytes()), tl.read_shape(ball(), label=17).volume()
    for place in range(150, len(content) - 8, 7):
        (tmp_path / "a.nii.gz").write_bytes(
            content[:place] + bytes([content[place] ^ 4]) + content[place + 1 :]
        )
        with contextlib.suppress(tl.InputError):
            assert tl.read_shape(tmp_path / "a.nii.gz", label=17).volume() == near(volume, rel=1e-5)


def test_new_subjects_volumes_are_read_with_the_fits_label(brief):
    table = pd.DataFrame({"id": np.repeat(list("abc"), 2), "age": [70, 72, 71, 73, 72, 75]})
    table["seg"] = pd.Series([ball(r) for r in (7, 6.6, 6.8, 6.2, 6.5, 6)], dtype=object)
    fit = brief(table, label="17,18", decimate=100, sources=0, anatomy="sources")
    found = fit.personalize(table[:2].rename(columns={"seg": "aseg"}))
    assert found["onset"][0] == pytest.approx(fit.individuals["onset"][0], abs=0.1)


def test_a_surface_that_cannot_be_drawn_is_named_with_its_row(tmp_path):
    good, names = ball(), ["a.nii", "b.nii", "c.nii"]
    lost = nib.Nifti1Image(good.dataobj, nib.affines.from_matvec(np.eye(3), [1e20] * 3))
    for image, name in zip((good, lost, good), names, strict=True):
        nib.save(image, tmp_path / name)
    table = pd.DataFrame({"subject": "s", "age": [1, 2, 3], "mesh": [tmp_path / x for x in names]})
    with pytest.raises(tl.InputError, match=r"column 'mesh': .*b\.nii cannot be read"):
        tl.read_cohort(table, label=17)
    with pytest.raises(tl.InputError, match=r"b\.nii cannot be read"):
        tl.read_shape(tmp_path / "b.nii", label=17)
