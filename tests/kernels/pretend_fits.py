"""Whole fits on the pretend GPU, which refuses any mixing. test_device.py gives it a process."""

from unittest import mock

import numpy as np
import pretend
import pytest
import simulators
import synthetic
from shapes import ellipse, ellipsoid, growing
from speed_calls import count_iteration

import torchlong as tl
from torchlong.sampler import saem
from torchlong.shapes.density import ShapeDensity

DEVICE = pretend.install()
pytestmark = pytest.mark.filterwarnings("ignore::torchlong.DataWarning")


def test_a_fit_its_resume_its_forecast_and_its_map_are_the_cpus(tmp_path, brief):
    cohort = synthetic.outlines(subjects=14, visits=3, sources=2, seed=3).cohort
    options = {"sources": 2, "deformation_width": 1.0, "progress": False}
    here = tl.fit("shape", cohort, device="cpu", **options)

    def interrupted(state, settings, count, *rest):
        if count == 30 and isinstance(state.target.model, ShapeDensity):
            raise KeyboardInterrupt
        return iterate(state, settings, count, *rest)

    iterate = saem.iterate
    with mock.patch.object(saem, "iterate", interrupted), pytest.warns(tl.ConvergenceWarning):
        tl.fit("shape", cohort, out=tmp_path / "run", **options)
    with pretend.counting() as counts:
        there = tl.fit("shape", cohort, out=tmp_path / "run", resume=True, **options)
    assert not counts.launches["index_add"] + counts.launches["index_add_"]  # CUDA's is atomic
    assert there.converged
    assert there.settings["device"] == str(DEVICE)
    assert f"Working on {DEVICE}, where NVRTC passed a self-test." in there.notes
    first, second = here.summary(), tl.load(tmp_path / "run").summary()
    assert ((first["estimate"] - second["estimate"]).abs() < first["standard_error"] / 2).all()

    with pretend.counting() as counts:
        ahead = there.predict(cohort, 72)
    assert counts.launches["a fused kernel"]
    np.testing.assert_allclose(
        ahead["volume"], there.predict(cohort, 72, device="cpu")["volume"], 1e-4
    )
    np.testing.assert_allclose(
        ahead["volume"], here.predict(cohort, 72, device="cpu")["volume"], 0.02
    )
    with pretend.counting() as counts:
        found = there.change_map()
    assert counts.launches["mm"]
    np.testing.assert_allclose(found["p_corrected"], there.change_map(device="cpu")["p_corrected"])


def _opened(shape):
    return tl.Shape(shape.points, shape.cells[len(shape.cells) // 8 :])


@pytest.mark.parametrize(
    ("make", "change", "distance"),
    [
        (ellipsoid, lambda x: x, "varifold"),
        (ellipse, _opened, "varifold"),
        (ellipse, lambda x: tl.Shape(_opened(x).in_3d().points + 1, _opened(x).cells), "varifold"),
        (ellipse, lambda x: tl.Shape(x.points), "varifold"),
        (ellipse, lambda x: tl.Shape(x.points), "landmark"),
    ],
    ids=["surface", "open curve", "curve in space", "points", "landmarks"],
)
def test_visits_are_aligned_measured_and_forecast_there_as_here(make, change, distance, brief):
    table = growing(make)
    table["mesh"] = [change(x) for x in table["mesh"]]
    options = {"align": "rigid", "distance": distance, "template": table["mesh"][0], "sources": 1}
    fit, new = brief(table, device="cpu", **options), table[:3].assign(subject="new")
    with pretend.counting(by_line=True) as counts:
        there = fit.predict(new, 64, device=DEVICE)["mesh"][0]
    places = {x.partition(":")[0].rpartition(".")[2] for x in counts.launches}
    assert places >= {"rigid", "measurement", "remainders", "history"}
    here = fit.predict(new, 64, device="cpu")["mesh"][0]
    np.testing.assert_allclose(there.points, here.points, atol=2e-3 * here.points.std())


def test_the_papers_model_of_surfaces_does_not_depend_on_the_free_memory(brief, monkeypatch):
    table = growing(ellipsoid)
    options = {"anatomy": "sources", "sources": 1, "template": table["mesh"][0], "iterations": 2}
    first = brief(table, **options)
    monkeypatch.setattr("torchlong.chunks.available_bytes", lambda device: 2**22)
    assert first.individuals.to_numpy()[:, 1:] == pytest.approx(
        brief(table, **options).individuals.to_numpy()[:, 1:], rel=1e-2, abs=1e-3
    )
    a, b = (first.predict(table[:2], 64, device=x)["volume"] for x in ("cpu", DEVICE))
    np.testing.assert_allclose(b, a, rtol=1e-3)


@pytest.mark.parametrize("count", [4, 30])
def test_scores_work_there_if_asked(count, brief):
    fit = brief(simulators.tract(0, count, 30)[0], "linear", sources=2, device=DEVICE)
    assert fit.settings["device"] == str(DEVICE)
    assert np.isfinite(fit.parameters["velocity"]).all()


@pytest.mark.parametrize(
    ("anatomy", "make", "most"), [("sources", ellipsoid, 1500), ("own", ellipse, 3000)]
)
def test_what_an_iteration_asks_does_not_grow_with_the_subjects(anatomy, make, most, brief):
    table = growing(make, 5)
    options = {"anatomy": anatomy, "sources": 2, "template": table["mesh"][0]}
    few, many = (count_iteration(table, copies, **options) for copies in (1, 3))
    assert few.launches == many.launches
    assert few.launches.total() <= most
    assert 0 < many.waits.total() <= 6
    assert not many.low_products
