"""Each kind of curve with each other block, and a small simulated cohort for every pair."""

import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special
from torch import Tensor
from torch.nn.functional import logsigmoid

import torchlong as tl

Gompertz = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "own_curve.py"))["Gompertz"]
Named = dict[str, Tensor]

VISITS, NOISE = 7, 0.06  # the noise is a share of the features' standard deviation


class Positive(tl.geometry.Manifold):
    def inner(self, point: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return (a * b / point**2).sum(-1)

    def exp(self, point: Tensor, velocity: Tensor) -> Tensor:
        return point * (velocity / point).exp()

    def transport(self, point: Tensor, velocity: Tensor, vector: Tensor) -> Tensor:
        return vector * (velocity / point).exp()


class LogisticNoise(tl.NoiseLaw):
    def start(self, spread: Tensor) -> Named:
        return {"scale": 0.55 * spread}

    def log_prob(self, values: Tensor, curves: Tensor, parameters: Named) -> Tensor:
        errors = (values - curves) / parameters["scale"]
        return logsigmoid(errors) + logsigmoid(-errors) - parameters["scale"].log()

    def log_tail(self, values: Tensor, curves: Tensor, parameters: Named, sides: Tensor) -> Tensor:
        return logsigmoid(sides * (curves - values) / parameters["scale"])

    def sample(self, curves: Tensor, parameters: Named, random: np.random.Generator) -> np.ndarray:
        return random.logistic(curves, parameters["scale"])


def _tensors(stage: np.ndarray, own: np.ndarray, group: np.ndarray) -> dict[str, np.ndarray]:
    logs = [0.1 * stage, 0.1 * own + 0.8 * group, 0.1 * own + 0.8 * group, 0.05 * stage]
    matrices = linalg.expm(np.stack(logs, 1).reshape(-1, 2, 2))
    return {"xx": matrices[:, 0, 0], "xy": matrices[:, 0, 1], "yy": matrices[:, 1, 1]}


def _scores(stage: np.ndarray, own: np.ndarray, group: np.ndarray) -> dict[str, np.ndarray]:
    lag = 0.2 * own + 0.8 * group
    return {"a": special.expit(0.4 * stage + lag), "b": special.expit(0.4 * stage - lag)}


def _growth(stage: np.ndarray, own: np.ndarray, group: np.ndarray) -> dict[str, np.ndarray]:
    liver, lung = (np.exp(0.1 * own - np.exp(-0.5 * (stage + lag))) for lag in (2, 0))
    return {"liver": (12 + 4 * group) * liver, "lung": 6 * lung}


# From a stage, a standard normal effect and a group of -1/2 or 1/2, to the features.
CURVES: dict[str, tuple[Callable[..., dict[str, np.ndarray]], Any, dict[str, Any]]] = {
    "line": (lambda s, x, g: {"a": x + (1 + g) * s}, "linear", {"slopes": "free"}),
    "logistic": (_scores, "logistic", {"sources": 1}),
    "propagation": (_scores, "propagation", {"sources": 1}),
    "tensors": (_tensors, "spd", {"sources": 1}),
    "pieces": (
        lambda s, x, g: {"a": x + np.maximum(-s, (1 + g) * s)},
        "piecewise",
        {"curve": "linear"},
    ),
    "own manifold": (
        lambda s, x, g: {"a": np.exp(0.2 * s + 0.1 * x + g), "b": np.exp(0.1 * s - 0.2 * x - g)},
        tl.GeodesicModel(Positive(2), sources=1),
        {},
    ),
    "equation": (
        lambda s, x, g: {"a": (10 + x + 8 * g) * special.expit(s / 1.5)},
        "nonlinear",
        {
            "equation": "top / (1 + exp((middle - t) / scale))",
            "start": "top=8,middle=4,scale=1",
            "positive": "scale",
        },
    ),
    "own curve": (_growth, tl.CurveModel(Gompertz()), {}),
}
BLOCKS = ("classes", "event", "censoring", "own noise", "visit covariates")
MORE_BLOCKS = ("serial", "combined noise", "competing risks", "late entry", "terms", "clusters")
CLASHES = ({"own noise", "serial"}, {"own noise", "combined noise"}, {"event", "competing risks"})
WHOLE = ([*BLOCKS], ["classes", "censoring", "visit covariates", *MORE_BLOCKS])


def study(
    curve: str, blocks: list[str], subjects: int, seed: int = 0
) -> tuple[Any, pd.DataFrame, dict[str, Any]]:
    """The model, the visits and the options. The cohort has what each of those blocks is for."""
    random, (make, model, options) = np.random.default_rng(seed), CURVES[curve]
    who, turn = np.divmod(np.arange(subjects * VISITS), VISITS)
    time = 1.5 * turn + random.uniform(0, 1, len(who))
    onset, pace, own = random.normal([[5], [0], [0]], [[0.7], [0.2], [1]], (3, subjects))[:, who]
    stage = np.exp(pace) * (time - onset)
    clean = pd.DataFrame(make(stage, own, ("classes" in blocks) * (who % 2 - 0.5)))
    errors = random.logistic(0, 0.55, clean.shape) if "own noise" in blocks else None
    errors = random.standard_normal(clean.shape) if errors is None else errors
    table, options = pd.DataFrame({"subject": who, "time": time}), {"features": [*clean]} | options
    if "serial" in blocks:
        for visit in range(1, VISITS):
            errors[turn == visit] = 0.7 * (errors[turn == visit - 1] + errors[turn == visit])
        options["serial"] = "nugget"
    if "combined noise" in blocks:
        errors = errors * np.hypot(0.6, clean / (clean**2).mean() ** 0.5).to_numpy()
        options["noise_law"] = "combined"
    if "terms" in blocks:
        table["weight"], table["visit"] = random.uniform(50, 90, subjects)[who], turn % 3
        options |= {"covariates": "ns(weight, 2)", "visit_covariates": "C(visit)"}
    if "clusters" in blocks:
        table["site"], options["cluster"] = who // 2 % 10, "site"
    if "visit covariates" in blocks:
        table["tired"] = random.integers(0, 2, len(who))
        errors = errors + table[["tired"]].to_numpy()
        options["visit_covariates"] = ["tired", *["C(visit)"] * ("terms" in blocks)]
    table[[*clean]] = clean + NOISE * clean.std().mean() * errors
    if "censoring" in blocks:
        first = clean.columns[0]
        limit = round(table[first].quantile(0.9), 2)
        table[first], options["censor"] = table[first].clip(upper=limit), f"{first}=:{limit}"
    if {"event", "competing risks", "late entry"} & {*blocks}:
        lives = random.exponential(
            (6 if "competing risks" in blocks else 12) * np.exp(-0.3 * stage)
        )
        ends = pd.Series(np.where((lives < 1) & (turn > 2), time + lives, 11)).groupby(who)
        table = table.assign(end=ends.transform("min")).eval("died = end < 11").query("time < end")
        options |= {"event": "end,died", "late_entry": "late entry" in blocks}
    if "competing risks" in blocks:
        causes = np.where(table["end"].rank(method="dense") % 2, "stroke", "cancer")
        table["status"], options["event"] = (
            np.where(table["died"], causes, "alive"),
            "end,status=stroke+cancer",
        )
        options |= {"baseline": "spline", "association": "both"}
    options |= {"classes": 2} if "classes" in blocks else {}
    return model, table, options | ({"noise_law": LogisticNoise()} if "own noise" in blocks else {})


def own_code(model: Any, options: dict[str, Any]) -> dict[str, Any]:
    """What ``load`` needs for a run of that model."""
    found = {name: getattr(model, name, None) for name in ("manifold", "curve")}
    law = options.get("noise_law")
    return found | {"noise_law": law if isinstance(law, tl.NoiseLaw) else None}
