import numpy as np
import pytest
import torch
from shapes import bean, circle, ellipse, growing, near, scattered, sphere

import torchlong as tl
from torchlong.data.decimation import decimate
from torchlong.data.repair import repair
from torchlong.geometry import Distance, Mesh

BALL, RING = (tl.Shape(mesh.points, mesh.cells) for mesh in (sphere(), circle()))


def corners(shape):
    return shape.points[shape.cells]


def loose(cells):
    """From each cell's own corners, so that no vertex is shared."""
    return tl.Shape(
        cells.flatten(0, 1), torch.arange(cells.shape[:2].numel()).view(cells.shape[:2])
    )


def some_turned(shape, share):
    turn = torch.rand(len(shape.cells), 1, generator=torch.Generator().manual_seed(0)) < share
    return tl.Shape(shape.points, torch.where(turn, shape.cells.flip(1), shape.cells))


FAULTS = {
    "duplicate vertices": lambda s: loose(corners(s)),
    "unused vertices": lambda s: tl.Shape(torch.cat([s.points, s.points[:1] + 99]), s.cells),
    "cells of zero size": lambda s: tl.Shape(s.points, torch.cat([s.cells, 0 * s.cells[:2]])),
    "repeated cells": lambda s: tl.Shape(s.points, torch.cat([s.cells, s.cells[:9]])),
    "stray fragments": lambda s: loose(torch.cat([corners(s), 0.02 * corners(s) + 4])),
    "cells that face against their neighbours": lambda s: some_turned(s, 0.6),
    "parts that are inside out": lambda s: s.turned(),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("clean", [BALL, RING], ids=["surface", "curve"])
def test_a_mended_shape_is_the_clean_one(fault, clean):
    mended, found = repair(FAULTS[fault](clean))
    assert found[fault] > 0
    assert len(mended.points) == len(clean.points)
    torch.testing.assert_close(mended.elements(), clean.elements())
    assert not repair(mended)[1]


def test_holes_are_filled_but_an_open_surface_stays_open():
    around_a_vertex = (BALL.cells == 50).any(1)
    around_a_vertex[0] = True
    mended, found = repair(tl.Shape(BALL.points, BALL.cells[~around_a_vertex]))
    assert (found["holes"], mended.to_pyvista().n_open_edges) == (2, 0)
    assert mended.volume() == near(BALL.volume(), rel=2e-3)
    cap = tl.Shape(BALL.points, BALL.cells[BALL.elements()[0][:, 2] > 0.1]).turned()
    mended, found = repair(cap)
    assert found["wide openings"] == 1
    torch.testing.assert_close(corners(mended), corners(cap))


def test_a_cavity_keeps_facing_in_and_a_second_part_is_turned_out():
    inner, beside = 0.5 * corners(BALL.turned()), 0.5 * corners(BALL.turned()) + 3
    mended, _ = repair(loose(torch.cat([corners(BALL), inner, beside])))
    assert mended.volume() == near(BALL.volume())


@pytest.mark.parametrize("unit", [1e-3, 1e3])
@pytest.mark.parametrize("fine", [sphere(level=4), circle(count=2000)], ids=["surface", "curve"])
def test_decimation_reaches_its_size_and_keeps_the_volume(fine, unit):
    shape = tl.Shape(unit * (fine.points + 100), fine.cells)
    coarse = decimate(shape, 300)
    assert 280 <= len(coarse.cells) <= 302
    assert coarse.volume() == near(shape.volume(), rel=1e-3)


def spread(shapes, others):
    """How far apart two lists of corresponding shapes lie, after the best common rigid motion."""
    a, b = (torch.cat([shape.points for shape in group]) for group in (shapes, others))
    a, b = a - a.mean(0), b - b.mean(0)
    left, _, right = torch.linalg.svd(a.T @ b)
    return (a @ left @ right - b).norm(dim=1).max()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("distance", ["varifold", "landmark"])
def test_rigid_alignment_undoes_any_pose_and_keeps_every_volume(distance):
    table = growing(bean)
    aligned = tl.prepare(scattered(table), distance=distance).shapes
    assert spread(aligned, tl.prepare(table, distance=distance).shapes) < 0.02
    assert spread(aligned, table["mesh"]) < 0.25
    for after, before in zip(aligned, table["mesh"], strict=True):
        assert after.volume() == near(before.volume(), rel=1e-9)


def test_similarity_evens_out_subjects_but_not_their_change():
    table = growing(lambda radius, stretch: bean(radius**4))
    before, after = (
        np.reshape([shape.volume() for shape in shapes], (4, 2))
        for shapes in (table["mesh"], tl.prepare(scattered(table), align="similarity").shapes)
    )
    assert np.ptp(before[:, 0]) > before[0, 0]
    assert after[:, 0] == pytest.approx(after[0, 0], rel=1e-3)
    assert after[:, 1] / after[:, 0] == pytest.approx(before[:, 1] / before[:, 0])


def test_baselines_are_aligned_to_a_given_template():
    template = tl.Shape(bean().points + 40, bean().cells)
    first = tl.prepare(scattered(growing(bean)), template=template).shapes[0]
    assert Distance("varifold", 0.3)(first, template) < 1e-3 * Distance("varifold", 0.3)(
        bean(), template
    )


def test_an_aligned_fit_gives_each_visit_back_in_its_own_pose(brief, tmp_path):
    table = scattered(growing(lambda r, s: Mesh(bean(r, s).points[:12])))
    brief(table, align="rigid").save(tmp_path / "run")
    for fitted, seen in zip(tl.load(tmp_path / "run").fitted.shapes, table["mesh"], strict=True):
        assert (fitted.points - seen.points).norm(dim=1).max() < 0.15


@pytest.mark.parametrize("rows", [[3], [4, 5]], ids=["a visit", "a subject"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: p + torch.tensor([1.5, 0, 0]), "looks unaligned"),
        (lambda p: p[:, [1, 2, 0]], "looks unaligned"),
        (lambda p: p * torch.tensor([1, 1, -1]), "look mirrored"),
        (lambda p: p * 2.54, "mixed units"),
    ],
)
def test_a_cohort_that_looks_wrong_is_warned_of(rows, change, message):
    table = growing(bean, 6)
    for row in rows:
        table.loc[row, "mesh"] = tl.Shape(change(table["mesh"][row].points), bean().cells)
    (warning,) = [text for text in tl.check(table).warnings if message in text]
    assert f"{table['subject'][rows[0]]} at age {table['age'][rows[0]]:g}" in warning


@pytest.mark.parametrize("make", [bean, ellipse])
def test_a_sound_cohort_gets_no_warning(make):
    assert tl.check(growing(make, 6)).warnings == []


def test_a_star_that_swings_an_arm_is_not_unaligned(outlines):
    assert not [text for text in tl.check(outlines.cohort).warnings if "unaligned" in text]


@pytest.mark.long
def test_untidy_meshes_give_the_fit_of_clean_ones(brief):
    table = growing(ellipse)
    untidy = table.assign(
        mesh=[
            fault(shape)
            for fault, shape in zip([*FAULTS.values(), tl.read_shape], table["mesh"], strict=True)
        ]
    )
    with pytest.warns(tl.DataWarning, match="stray fragments were dropped.*s2 at age 62"):
        mended = brief(untidy, distance="current")
    np.testing.assert_allclose(
        mended.individuals["onset"],
        brief(table, distance="current").individuals["onset"],
        atol=0.05,
    )
