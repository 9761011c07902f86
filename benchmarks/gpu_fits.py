"""Whole fits on the device: whether they agree with the CPU's, repeat, and resume on the other."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import array_cohorts
import clinical
import pandas as pd
import simulators
import torch
from gpu_rows import CPU, DEVICE, HAS_GPU, Row

import torchlong as tl
from torchlong.sampler import saem
from torchlong.shapes.factors import Factors

# In standard errors. The CPU's own fits at two seeds stand beside each figure.
_MONTE_CARLO_ERROR = 0.5
_STOP = 20  # the iteration at which a fit is interrupted
_SUBJECTS = 30 if HAS_GPU else 8


class Study(NamedTuple):
    model: str
    simulate: Callable[[], pd.DataFrame]
    options: dict[str, Any]

    def fit(self, table: pd.DataFrame, device: torch.device, **options: Any) -> tl.Fit:
        return tl.fit(self.model, table, device=device, progress=False, **self.options | options)


COMPARED = {
    "default shapes": Study("shape", lambda: array_cohorts.worn(_SUBJECTS), {"align": "rigid"}),
    "anatomy=sources": Study(
        "shape", lambda: array_cohorts.drawn(_SUBJECTS), {"anatomy": "sources", "sources": 2}
    ),
    "scores": Study("logistic", lambda: simulators.propagation(0, 150)[0], {"sources": 2}),
}
# These use operators that torch does not promise to repeat on CUDA, or that no other study does.
OTHERS = {
    "ordinal and censored scores": Study(
        "linear", lambda: clinical.battery(0)[0], clinical.BATTERY
    ),
    "piecewise": Study("piecewise-logistic", lambda: simulators.tumours(0, 0.2, 60)[0], {}),
    "classes with an event": Study(
        "linear",
        lambda: clinical.registry(0, 80)[0],
        {"features": "score", "slopes": "free", "classes": 2, "event": "end,died"},
    ),
    "tensors": Study("spd", lambda: simulators.tensors(0, 30)[0], {"sources": 1}),
}


def fitted(name: str, device: torch.device, seed: int) -> pd.DataFrame:
    return _summary((study := COMPARED[name]).fit(study.simulate(), device, seed=seed))


def resumed(name: str, first: torch.device, second: torch.device) -> pd.DataFrame:
    """The summary of a run that was stopped on one device, ended on the other, and opened again."""
    study, iterate = COMPARED[name], saem.iterate

    def interrupted(state: saem.State, settings: Any, count: int, *rest: Any) -> Any:
        is_start = isinstance(state.target.model.model.curve, Factors)
        if count == _STOP and not is_start:
            raise KeyboardInterrupt
        return iterate(state, settings, count, *rest)

    with tempfile.TemporaryDirectory() as folder:
        table, run = study.simulate(), Path(folder, "run")
        with mock.patch.object(saem, "iterate", interrupted):
            stopped = study.fit(table, first, out=run)
        assert len(stopped.traces) == _STOP - 1
        study.fit(table, second, out=run, resume=True)
        return _summary(tl.load(run))


def plan(name: str) -> dict[str, tuple[Any, ...]]:
    """The calls whose results :func:`agreement` takes. Each may run in a process of its own."""
    return {
        "cpu": (fitted, name, CPU, 0),
        "other_seed": (fitted, name, CPU, 1),
        "device": (fitted, name, DEVICE, 0),
        "again": (fitted, name, DEVICE, 0),
        "to_cpu": (resumed, name, DEVICE, CPU),
        "to_device": (resumed, name, CPU, DEVICE),
    }


def agreement(name: str, summaries: dict[str, pd.DataFrame]) -> Iterator[Row]:
    def distance(key: str) -> float:
        estimates, reference = summaries[key]["estimate"], summaries["cpu"]
        return ((estimates - reference["estimate"]) / reference["standard_error"]).abs().max()

    unfinished = sum(not x.attrs["converged"] for x in summaries.values())
    yield Row(f"{name}: fits that did not converge", unfinished, limit=0)
    for key, words in [
        ("device", "fitted on the device"),
        ("to_cpu", "resumed on the CPU"),
        ("to_device", "resumed on the device"),
    ]:
        what = f"{name}, {words}: standard errors from the CPU's fit"
        yield Row(what, distance(key), distance("other_seed"), _MONTE_CARLO_ERROR)
    yield _repeat(name, summaries["device"]["estimate"], summaries["again"]["estimate"])


def repeats(name: str) -> Iterator[Row]:
    table = (study := OTHERS[name]).simulate()
    fits = (study.fit(table, DEVICE, iterations=_STOP) for _ in range(2))
    yield _repeat(name, *(x.individuals.select_dtypes("number").stack() for x in fits))


def _repeat(name: str, first: pd.Series, second: pd.Series) -> Row:
    return Row(f"{name}: numbers that differ on a second run", len(first.compare(second)), limit=0)


def _summary(fit: tl.Fit) -> pd.DataFrame:
    summary = fit.summary()
    summary.attrs["converged"] = fit.converged
    return summary
