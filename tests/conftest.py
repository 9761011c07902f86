import os
import signal
from dataclasses import replace
from pathlib import Path

import pytest
import simulators
import synthetic
import torch

import torchlong as tl
from torchlong.fitting import class_start
from torchlong.viz.report import content


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One process runs all the tests of a shared fit, so that no other has to make it."""
    for item in items:
        names = {*item.fixturenames, *item.name.rstrip("]").split("[")}
        shared = names & {"outline_fit", "paper_fit", "propagation_fit"}
        if shared and not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group("shared fits"))


@pytest.fixture(scope="session")
def shared_data():
    """Real data, which may not be redistributed and so live outside the repository."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("TORCHLONG_TEST_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"no real data at {folder}; set TORCHLONG_TEST_DATA")
    return folder


@pytest.fixture(scope="session", autouse=True)
def interruptible():
    """A script's background job inherits an ignored SIGINT, and a fit would leave it ignored."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def short_reports(request, monkeypatch):
    """Hundreds of runs are saved, and a report takes seconds. Marked tests get real ones."""
    if not request.node.get_closest_marker("reports"):
        monkeypatch.setattr(content, "report", lambda result: "<p>Left out by the tests.</p>")


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture
def normal(generator):
    """Seeded standard normal tensors, in float64 unless told otherwise."""

    def draw(*shape, dtype=torch.float64):
        return torch.randn(shape, generator=generator, dtype=dtype)

    return draw


@pytest.fixture(scope="session")
def outlines():
    return synthetic.outlines(subjects=14, visits=3, sources=2, seed=3)


@pytest.fixture(scope="session")
def outline_fit(outlines):
    """One whole default fit, shared by the tests that only look at it."""
    model = tl.ShapeModel(sources=2, deformation_width=1.0)
    return tl.fit(model, outlines.cohort, progress=False)


@pytest.fixture(scope="session")
def paper_fit(outlines):
    """Likewise of the paper's model."""
    model = tl.ShapeModel(anatomy="sources", sources=2, deformation_width=1.0)
    return tl.fit(model, outlines.cohort, progress=False)


@pytest.fixture(scope="session")
def propagation_fit():
    return tl.fit("propagation", simulators.propagation(0, 150)[0], sources=2, progress=False)


@pytest.fixture
def brief(monkeypatch):
    """tl.fit with a short start and few iterations, for tests of handling rather than accuracy."""
    monkeypatch.setattr("torchlong.sampler.saem._START_EVALUATIONS", 4)
    monkeypatch.setattr("torchlong.shapes.start._EVALUATIONS", 5)
    monkeypatch.setattr("torchlong.shapes.anatomy.problem._EVALUATIONS", 4)
    monkeypatch.setattr("torchlong.shapes.anatomy.problem._MOST_ROUNDS", 2)
    monkeypatch.setattr("torchlong.data.alignment.Poses.review", lambda self: None)
    monkeypatch.setattr("torchlong.inference.marginal._TOTAL_DRAWS", 0)
    monkeypatch.setattr("torchlong.inference.marginal._MOST_PASSES", 1)

    def fit(cohort, model="shape", **options):
        with pytest.warns(tl.ConvergenceWarning):
            return tl.fit(model, cohort, **{"iterations": 4, "progress": False, **options})

    return fit


@pytest.fixture
def short_class_starts(monkeypatch):
    monkeypatch.setattr(class_start, "_STARTS", 1)
    for name, count in {"_FIRST": 10, "_HELD": 2, "_TRIAL": 2}.items():
        monkeypatch.setattr(class_start, name, replace(class_start._HELD, iterations=count))
