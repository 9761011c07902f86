"""Runs that earlier versions saved. Each must open whole, and reproduce its fitted visits."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchlong as tl
from torchlong.catalogue import MODELS
from torchlong.inference.marginal import Marginal
from torchlong.io.runs.format import FORMAT_VERSION

RUNS = sorted(Path(__file__).parents[1].glob("saved_runs/format-*/*"))
# Before format 8, the likelihood of the classes of shapes was that of a mixture outside the model.
WITH_LIKELIHOOD = [
    x
    for x in RUNS
    if '"log_likelihood"' in (x / "summary.json").read_text()
    and b"class_gain" not in (x / "model.safetensors").read_bytes()
]


def test_every_model_has_a_run_in_the_present_format():
    present = [run for run in RUNS if run.parent.name == f"format-{FORMAT_VERSION}"]
    assert {tl.load(run).model for run in present} == {*MODELS, "geodesic"}


@pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run.parent.name}/{run.name}")
def test_a_saved_run_opens_whole(run, tmp_path):
    tl.load(run).save(tmp_path / "again")
    fit, summary = tl.load(tmp_path / "again"), json.loads((run / "summary.json").read_text())
    assert fit.parameters == summary["parameters"]
    assert fit.settings.items() >= summary["settings"].items()
    for name in ("individuals", "traces"):
        pd.testing.assert_frame_equal(getattr(fit, name), pd.read_csv(run / f"{name}.csv"))
    then, now = (
        tl.read_cohort(run / "fitted.csv", features=summary["columns"]["features"]),
        fit.fitted,
    )
    assert (now.subjects, now.times.tolist()) == (then.subjects, then.times.tolist())
    if then.values is not None:
        np.testing.assert_allclose(now.values, then.values, rtol=1e-8, atol=1e-10)
    for name, shapes in then.objects.items():
        torch.testing.assert_close(
            [s.points for s in now.objects[name]], [s.points for s in shapes], atol=1e-4, rtol=0
        )
    assert len(set(fit.simulate(3).subjects)) == 3


@pytest.mark.parametrize("run", WITH_LIKELIHOOD, ids=lambda run: f"{run.parent.name}/{run.name}")
def test_a_saved_run_has_the_likelihood_that_its_release_found(run):
    """So today's density is the one that it was fitted under."""
    result, saved = tl.load(run)._result, json.loads((run / "summary.json").read_text())
    subjects, rows = result.at_estimates()
    value, error = Marginal(result.kind.subjects, subjects.effects(rows)).log_likelihood
    reach = 4 * np.hypot(error, saved["monte_carlo_error"])
    assert value == pytest.approx(saved["log_likelihood"], abs=reach + 0.01)


@pytest.mark.parametrize(
    ("run", "option", "value"),
    [
        ("1/shape", "anatomy", "sources"),
        ("2/shape", "anatomy", "own"),
        ("3/linear", "slopes", "same"),
    ],
)
def test_an_option_that_came_later_is_in_the_fingerprint(run, option, value):
    fit = tl.load(RUNS[0].parents[1] / f"format-{run}")
    assert fit._result.record.fingerprint[option] == value
