"""What can be proved about the GPU path without a GPU."""

import pandas as pd
import pytest
import torch
from shapes import bean, ellipse, ellipsoid, growing
from speed_calls import NUMPY, count_iteration

import torchlong as tl
from torchlong import workers
from torchlong.cli import doctor
from torchlong.geometry import Distance, Mesh
from torchlong.kernels import backends, grid


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (ellipsoid, {"distance": "current", "backend": "numba"}),
        (ellipse, {"backend": "torch"}),
        (ellipse, {"anatomy": "sources"}),
        (ellipse, {"distance": "landmark", "sampler": "plain"}),
    ],
)
def test_no_tensor_is_made_on_an_implicit_device(make, options, brief, tmp_path):
    table = growing(make)
    expected = brief(table, **options)
    with torch.device("meta"):
        files = table.assign(mesh=[shape.to_pyvista() for shape in table["mesh"]])
        brief(files, **options).save(tmp_path / "run")
        found = tl.load(tmp_path / "run")
        assert found.template.points.device.type == "cpu"
    pd.testing.assert_frame_equal(found.individuals, expected.individuals)


def test_the_convergence_test_needs_no_implicit_device():
    table = growing(ellipse)
    with torch.device("meta"):
        fit = tl.fit("shape", table, distance="landmark", iterations=80, progress=False)
    assert "needs a burn-in" not in fit.verdict


@pytest.mark.parametrize("backend", ["torch", "keops"])
@pytest.mark.xdist_group("keops")  # two processes that compile one formula spoil it
def test_an_iterations_calls_and_reads_do_not_grow_with_the_subjects(backend, brief):
    if backend == "keops":
        pytest.importorskip("pykeops")
    table = growing(ellipsoid)
    few, many = (count_iteration(table, copies, backend, anatomy="sources") for copies in (1, 4))
    assert not backends._keops.failed
    assert not NUMPY & (few.functions.keys() | many.functions.keys())
    assert 0 < many.reads == few.reads
    assert 0 < many.operators.total() == few.operators.total()
    assert many.functions["reduction"] == few.functions["reduction"]
    assert (many.functions["reduction"] > 0) == (backend == "keops")
    if backend == "torch":  # KeOps also reads its own bookkeeping, which stays on the host
        assert many.reads <= 10
    assert not many.low_products

    compiled = count_iteration(table, 1, "numba", few.start, anatomy="sources")
    assert compiled.functions["numpy"] > 0  # so the count above could have failed
    torch.testing.assert_close(few.misfit, compiled.misfit, rtol=0.005, atol=0)


def test_an_iteration_with_own_anatomies_stays_on_the_device(brief):
    """It follows two geodesics, and each evaluation reads how far either must reach."""
    few, many = (count_iteration(growing(ellipse), copies, "torch") for copies in (1, 3))
    assert not NUMPY & few.functions.keys()
    assert not few.low_products
    assert 0 < many.reads == few.reads <= 21


def test_a_program_that_lowers_its_own_precision_does_not_lower_the_sums():
    """Autocast stands in for TF32: both act on matrix products in float32, and on nothing else."""
    first, second = (Mesh(x.points.float(), x.cells) for x in (bean(), bean(1.02)))
    distance = Distance("varifold", 0.7, "torch")
    expected = distance(bean(), bean(1.02)).item()
    with torch.autocast("cpu"):
        assert (first.points.T @ first.points).dtype == torch.bfloat16
        assert distance(first, second).item() == pytest.approx(expected, rel=1e-3)


def test_auto_takes_cuda_when_it_is_there(monkeypatch):
    for available, expected in [(True, "cuda"), (False, "cpu")]:
        monkeypatch.setattr(torch.cuda, "is_available", lambda available=available: available)
        assert workers.choose_device("auto").type == expected


def test_the_doctor_names_what_works_what_is_wrong_and_what_is_broken(monkeypatch):
    def broken(*arguments):
        raise OSError("no compiler")

    original = grid.squared_distances
    monkeypatch.setattr(doctor, "_SHAPES", 1)
    monkeypatch.setattr(grid, "squared_distances", lambda *arguments: 1.01 * original(*arguments))
    monkeypatch.setattr(backends._keops, "run", broken)
    verdicts = doctor.examine().query("device == 'cpu'")["verdict"].tolist()
    assert verdicts == ["disagrees", "works", "works", "fails: no compiler"]
