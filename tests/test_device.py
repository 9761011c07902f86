"""What can be proved about the GPU path without a GPU."""

from collections import Counter

import pandas as pd
import pytest
import torch
from shapes import ellipse, ellipsoid, growing
from torch.overrides import TorchFunctionMode

import torchlong as tl
from torchlong.api import doctor, jobs
from torchlong.kernels import backends, grid
from torchlong.models.shape.problem import ShapeProblem
from torchlong.models.visits import Visits
from torchlong.sampler import saem
from torchlong.sampler.settings import Settings

READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "cpu", "nonzero"}
NUMPY = {"numpy", "__array__", "from_numpy"}


class Calls(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        self.counts[function.__name__] += 1
        return function(*arguments, **(keywords or {}))


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (ellipsoid, {"distance": "current", "backend": "numba"}),
        (ellipse, {"backend": "torch"}),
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


def one_iteration(subjects, backend, monkeypatch):
    """The torch calls of an iteration, and its misfit, with subjects that repeat four originals."""
    original = growing(ellipsoid)
    copies = [original.assign(subject=f"{k}" + original["subject"]) for k in range(subjects // 4)]
    cohort = tl.read_cohort(pd.concat(copies))
    model = tl.ShapeModel(sources=1, backend=backend, template=cohort.shapes[0])
    monkeypatch.setattr("torchlong.models.shape.start._EVALUATIONS", 3)
    problem = ShapeProblem(model, cohort, Visits.of(cohort, torch.device("cpu")))
    settings, generator = Settings(start_rounds=0), torch.Generator().manual_seed(0)
    state = saem.start(problem.posterior, problem.latent, problem.parameters, settings)
    with torch.device("meta"), Calls() as calls:
        state, _ = saem.iterate(state, settings, 1, None, generator)
    return calls.counts, state.statistics["squared_residuals"]


@pytest.mark.parametrize("backend", ["torch", "keops"])
def test_an_iteration_uses_no_numpy_and_reads_nothing_back_per_subject(backend, monkeypatch):
    if backend == "keops":
        pytest.importorskip("pykeops")
    (few, misfit), (many, _) = (one_iteration(n, backend, monkeypatch) for n in (4, 16))
    assert not backends._keops.failed
    assert not NUMPY & (few.keys() | many.keys())
    assert 0 < sum(many[name] for name in READS) == sum(few[name] for name in READS)
    if backend == "torch":  # KeOps also reads its own bookkeeping, which stays on the host
        assert sum(many[name] for name in READS) <= 10

    on_numba, same_misfit = one_iteration(4, "numba", monkeypatch)
    assert on_numba["numpy"] > 0  # so the count above could have failed
    torch.testing.assert_close(misfit, same_misfit, rtol=0.02, atol=0)


def test_auto_takes_cuda_when_it_is_there(monkeypatch):
    for available, expected in [(True, "cuda"), (False, "cpu")]:
        monkeypatch.setattr(torch.cuda, "is_available", lambda available=available: available)
        assert jobs.choose_device("auto").type == expected


def test_the_doctor_names_what_works_what_is_wrong_and_what_is_broken(monkeypatch):
    def broken(*arguments):
        raise OSError("no compiler")

    original = grid.squared_distances
    monkeypatch.setattr(doctor, "_SHAPES", 1)
    monkeypatch.setattr(grid, "squared_distances", lambda *arguments: 1.01 * original(*arguments))
    monkeypatch.setattr(backends._keops, "run", broken)
    verdicts = doctor.examine().query("device == 'cpu'")["verdict"].tolist()
    assert verdicts == ["disagrees", "works", "works", "fails: no compiler"]
