"""The GPU against the CPU. These run wherever there is one."""

import numpy as np
import pytest
import simulators as sim
import torch
from shapes import ellipsoid, growing

import torchlong as tl
from torchlong.cli.doctor import examine

pytestmark = [
    pytest.mark.cuda,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU"),
]


def test_every_back_end_agrees_with_the_reference():
    verdicts = examine().query("device != 'cpu'").set_index("backend")["verdict"]
    assert set(verdicts.drop("keops")) == {"works"}
    assert "disagrees" not in set(verdicts)


def test_a_fit_of_scores_lands_where_the_cpus_does():
    here, there = (
        tl.fit("logistic", sim.one_score(0)[0], device=x, progress=False) for x in ("cpu", "cuda")
    )
    assert there.log_likelihood == pytest.approx(here.log_likelihood, abs=1)


def test_shapes_fit_and_forecast_as_on_the_cpu(brief):
    table = growing(ellipsoid)
    here, there = (brief(table, device=x) for x in ("cpu", "cuda"))
    np.testing.assert_allclose(there.individuals["onset"], here.individuals["onset"], atol=0.5)
    a, b = (here.predict(table, 64, device=x)["volume"] for x in ("cpu", "cuda"))
    np.testing.assert_allclose(b, a, rtol=0.01)
