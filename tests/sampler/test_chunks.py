"""Chunks bound the memory, and change no result."""

import numpy as np
import pytest
import simulators as sim
import torch
from outlines import worn_outlines
from problems import problem_of
from shapes import ellipsoid, growing

from torchlong import chunks
from torchlong.sampler.density import evaluate
from torchlong.shapes.density import ShapeDensity

CPU = torch.device("cpu")


def test_runs_cover_the_items_evenly_within_the_budget(monkeypatch):
    monkeypatch.setattr(chunks, "CPU_BYTES", 100)
    costs = np.array([*[7] * 31, 500, 3])
    spans = chunks.Chunks(costs, CPU).map(lambda span: span)
    assert [k for span in spans for k in range(span.start, span.stop)] == [*range(33)]
    assert all(costs[span].sum() <= 100 or span.stop == span.start + 1 for span in spans)
    assert [x.stop for x in chunks.Chunks(np.ones(102), CPU).map(lambda span: span)] == [51, 102]


def test_a_gpu_is_budgeted_by_its_free_and_idle_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (600, 10_000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 500)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 300)
    assert len(chunks.Chunks(np.ones(1000), torch.device("cuda")).map(lambda span: span)) == 3


def test_too_little_memory_for_one_subject_is_explained():
    def work(span):
        raise torch.OutOfMemoryError

    with pytest.raises(MemoryError, match="--decimate"):
        chunks.Chunks(np.ones(9), CPU).map(work)


@pytest.mark.parametrize(
    ("model", "table", "options"),
    [
        ("logistic", lambda: sim.with_covariates(0, 20)[0], {"covariates": "carrier"}),
        ("piecewise-logistic", lambda: sim.tumours(0, 0.2, n=10)[0], {}),
        ("shape", lambda: growing(ellipsoid, 5), {}),
        ("shape", lambda: growing(ellipsoid, 5), {"anatomy": "sources"}),
    ],
)
def test_densities_gradients_and_curvatures_are_those_of_one_chunk(model, table, options, brief):
    problem = problem_of(model, table(), **options)
    posterior, given = problem.density, (problem.latent, problem.parameters)
    whole = evaluate(posterior, *given, True), posterior.information(*given)
    posterior.chunks.budget = posterior.chunks._ends[-1] // 3
    assert len(posterior.chunks.map(lambda span: span)) >= 3
    parts = evaluate(posterior, *given, True), posterior.information(*given)
    torch.testing.assert_close(parts[0].density, whole[0].density, rtol=1e-5, atol=1e-5)
    for found, expected in ((parts[0].gradients, whole[0].gradients), (parts[1], whole[1])):
        for name, value in expected.items():
            assert (found[name] - value).norm() <= 1e-4 * value.norm() + 1e-12


@pytest.mark.parametrize("anatomy", ["own", "sources"])
@pytest.mark.long
def test_a_fit_halves_its_chunks_when_memory_runs_out(anatomy, brief, monkeypatch):
    table = worn_outlines(8, 3)[["subject", "age", "mesh"]]
    sizes, original = [], ShapeDensity.densities
    expected = brief(table, anatomy=anatomy).individuals

    def small_device(self, trajectory, latent, parameters):
        sizes.append(len(latent.individual))
        if sizes[-1] > 2:
            raise torch.OutOfMemoryError
        return original(self, trajectory, latent, parameters)

    monkeypatch.setattr(ShapeDensity, "densities", small_device)
    found = brief(table, anatomy=anatomy).individuals
    # Sums in another order may tip a Metropolis decision, so the chains part as two seeds' do.
    np.testing.assert_allclose(*(x["volume_change_rate"] for x in (found, expected)), rtol=0.15)
    assert sizes[:3] == [8, 4, 2]
    assert max(sizes[-20:]) == 2
