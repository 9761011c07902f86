"""Leaspy's saved logistic models, formats 1 and 2.

Its curve is ``sigmoid(m (v0 exp(xi) (t - tau) + sources @ A) - log g)`` with ``m = (1 + g)² / g``.
In the chart of logits that is our logistic model, with the position ``-log g``, the velocity
``m v0`` and the modulation ``m A``.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchlong.data.cohort import Columns
from torchlong.errors import InputError
from torchlong.geometry.manifolds.simple import Logistic
from torchlong.inference.results import Data, Record, Result
from torchlong.inference.trajectory import Trajectory
from torchlong.io.faults import refusing
from torchlong.io.text import read_text
from torchlong.model.model import CLOCK, CURVE, EFFECTS, OUTCOME
from torchlong.model.parameters import tensor
from torchlong.recipes.blueprint import Blueprint
from torchlong.recipes.family import OwnCode
from torchlong.recipes.geodesics import describe_manifold, nominal_constants


def read_leaspy(path: Path) -> Result:
    """A model with no subjects, since the file holds none."""
    with refusing(f"{path} is not whole JSON."):
        saved = json.loads(read_text(path))
    if not isinstance(saved, dict) or not {"name", "parameters"} <= saved.keys():
        raise InputError(f"{path} is not a model saved by Leaspy. For a run, give its folder.")
    if saved["name"] not in ("logistic", "univariate_logistic"):
        raise InputError(
            f"{path} holds Leaspy's model {saved['name']!r}, and only its logistic one can be read."
        )
    with refusing(f"{path} lacks an entry, or has a faulty one. Save the model again."):
        return _convert(saved)


def from_leaspy_effects(table: pd.DataFrame, result: Result) -> pd.DataFrame:
    """Its individual parameters under our names; any other table as it is."""
    if not {"xi", "tau"} <= set(table) or "sources" not in result.settings:
        return table
    names = {f"sources_{k}": f"source_{k + 1}" for k in range(result.settings["sources"])}
    if (given := {name for name in table if name.startswith("sources_")}) != names.keys():
        raise InputError(
            f"These individuals have the sources {sorted(given)}, but the model needs {[*names]}."
        )
    renamed = table.rename(columns={"xi": "log_acceleration", **names})
    return renamed.assign(time_shift=table["tau"] - result.parameters["reference_time"])


def _convert(saved: dict[str, Any]) -> Result:
    entries, old = saved["parameters"], "log_g_mean" not in saved["parameters"]

    def numbers(name: str, *sizes: int, default: Any = None) -> np.ndarray:
        values = np.array(entries[name] if default is None else entries.get(name, default), float)
        if not np.isfinite(values).all() or (sizes and values.size not in sizes):
            raise ValueError(f"{name} has the wrong size, or is not finite")
        return values.ravel() if sizes else values

    features = tuple(map(str, saved["features"]))
    size, sources = len(features), int(saved.get("source_dimension") or 0)
    g = np.exp(numbers("g" if old else "log_g_mean", size))
    metric = (1 + g) ** 2 / g
    if old and "v0" not in entries:  # one feature: xi_mean holds the velocity, in its own metric
        raise ValueError("it is a univariate model of format 1, whose curve is another")
    velocity = np.exp(numbers("v0" if old else "log_v0_mean", size))
    if numbers("xi_mean", 1, default=0).item():
        raise ValueError("its xi_mean is not 0")
    mixing = numbers("mixing_matrix") if sources else np.zeros((0, size))
    mixing = mixing.T if old and sources else mixing
    if mixing.shape != (sources, size):
        raise ValueError(f"mixing_matrix does not suit {sources} sources and {size} features")

    if "noise_std" not in entries:
        entries["noise_std"] = (saved.get("noise_model") or {}).get("scale")
    if entries["noise_std"] is None:
        raise ValueError("its noise is not Gaussian")
    noise = numbers("noise_std", 1, size)
    reference, *spreads = (numbers(name, 1).item() for name in ("tau_mean", "tau_std", "xi_std"))
    if min(*spreads, *noise) <= 0:
        raise ValueError("a standard deviation is not positive")

    parameters = {
        "reference_time": reference,
        "time_shift_std": spreads[0],
        "log_acceleration_std": spreads[1],
        "noise_std": noise.tolist() if len(noise) > 1 else noise.item(),
        "position": (1 / (1 + g)).tolist(),
        "velocity": velocity.tolist(),
    }
    settings = {
        "sources": sources,
        "source_law": "gaussian",
        "noise": "per-feature" if len(noise) > 1 else "shared",
        "manifold": describe_manifold(Logistic(size)),
        "flat": True,
        "range": dict.fromkeys(features, [0.0, 1.0]),  # noqa: RUF024, never changed
        "imported_from": f"Leaspy {saved.get('leaspy_version', '')}".strip(),
    }
    columns, constants = Columns("ID", "TIME", features), nominal_constants(parameters, size)
    model = Blueprint("logistic", settings, columns, OwnCode()).model(constants)
    curve = {"position": -np.log(g), "velocity": metric * velocity, "modulation": metric * mixing}
    values = model.tree.start | {
        CLOCK: {"reference_time": tensor(reference)},
        CURVE: {name: tensor(x) for name, x in curve.items()},
        EFFECTS: model.effects.start(tensor([*spreads, *[1] * sources])),
        OUTCOME: {model.noise.parameters[0].name: tensor(np.broadcast_to(noise, size))},
    }
    nobody = Trajectory(model, values, np.zeros(0)).table(np.zeros((0, 2 + sources)))
    nobody.insert(0, "subject", pd.Series(dtype=str))
    traces = pd.DataFrame({"iteration": pd.Series(dtype=int), "phase": pd.Series(dtype=str)})
    return Result(
        name="logistic",
        model=model,
        values=values,
        parameters=parameters,
        individuals=nobody,
        data=Data(columns, nobody[["subject"]].assign(time=np.zeros(0)), np.zeros((0, size))),
        record=Record(
            settings, traces, {"iterations": 0, "burn_in": 0, "objections": []}, constants
        ),
    )
