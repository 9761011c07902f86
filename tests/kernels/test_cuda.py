"""The GPU against the CPU. These run wherever there is one; make gpu-check does far more."""

import array_cohorts
import numpy as np
import pytest
import simulators as sim
import torch
from kernel_cases import TOLERANCE, cases, largest_error

import torchlong as tl

pytestmark = [
    pytest.mark.cuda,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU"),
]


@pytest.mark.parametrize("backend", ["nvrtc", "torch", "auto"])
def test_every_back_end_agrees_with_the_reference(backend):
    for case in cases():
        found = case.on(torch.device("cuda", 0), backend)
        assert largest_error(found, case.reference()) < TOLERANCE, case.name


def test_a_fit_of_scores_lands_where_the_cpus_does():
    here, there = (
        tl.fit("logistic", sim.one_score(0)[0], device=x, progress=False) for x in ("cpu", "cuda")
    )
    assert there.log_likelihood == pytest.approx(here.log_likelihood, abs=0.5)


def test_shapes_fit_and_forecast_as_on_the_cpu(brief):
    table = array_cohorts.drawn(6)
    here, there = (brief(table, device=x) for x in ("cpu", "cuda"))
    a, b, c = (
        fit.predict(table, 76, device=x)["volume"]
        for fit, x in [(here, "cpu"), (here, "cuda"), (there, "cuda")]
    )
    np.testing.assert_allclose(b, a, rtol=0.001)
    np.testing.assert_allclose(c, a, rtol=0.02)
