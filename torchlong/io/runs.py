"""The run folder. docs/run-format.md describes it; a change of it needs a new FORMAT_VERSION."""

import json
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from safetensors import SafetensorError
from safetensors.torch import load, save

from torchlong.data.cohort import Columns
from torchlong.errors import InputError
from torchlong.geometry.manifolds.base import Manifold
from torchlong.io.cohorts import write_cohort
from torchlong.io.meshes import write_series, write_shape
from torchlong.models.catalogue import restore
from torchlong.models.results import Result
from torchlong.models.shape.trajectory import ShapeTrajectory

FORMAT_VERSION = 1
# What only some runs hold, and so must not outlive the run that it describes.
_OPTIONAL = (
    "fitted",
    "template.vtk",
    "trajectory",
    *(f"trajectory.{x}" for x in ("csv", "png", "pvd")),
)
_FRAMES = 21  # along the average trajectory of shapes


def check_destination(folder: Path, overwrite: bool) -> None:
    """Refuse a place where saving would fail or destroy something, before any work is done."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Choose another name for the run's folder.")
    if folder.is_dir() and any(folder.iterdir()):
        if not (folder / "model.safetensors").is_file():
            raise InputError(f"{folder} holds files that are not a run. Choose a new folder.")
        if not overwrite:
            raise InputError(
                f"{folder} holds a run already. Choose a new folder, or replace the run with "
                "--overwrite (in Python, overwrite=True)."
            )
    nearest = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InputError(f"{folder} cannot be created: {nearest} is not a writable folder.")


def write_run(result: Result, folder: Path, overwrite: bool) -> None:
    """Write all aside and then move it in, so that a full disk leaves an earlier run whole.

    Entries that are not the run's, such as the user's notes, stay where they are.
    """
    check_destination(folder, overwrite)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".saving-") as name:
        staging = Path(name)
        _write(result, staging)
        # Without its summary a folder does not open, so half a replacement is never mistaken.
        (folder / "summary.json").unlink(missing_ok=True)
        for entry in (folder / name for name in _OPTIONAL):
            shutil.rmtree(entry) if entry.is_dir() else entry.unlink(missing_ok=True)
        for entry in sorted(staging.iterdir(), key=lambda path: path.name == "summary.json"):
            entry.replace(folder / entry.name)


def read_run(folder: Path, manifold: Manifold | None) -> Result:
    if not (folder / "summary.json").is_file():
        reason = "it has no summary.json" if folder.exists() else "it does not exist"
        raise InputError(f"{folder} is not a run: {reason}. Give the folder that a fit wrote.")
    try:
        summary = json.loads((folder / "summary.json").read_text("utf-8-sig"))
        if summary["format_version"] <= FORMAT_VERSION:
            return _read(folder, summary, manifold)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, SafetensorError) as error:
        raise InputError(
            f"The run in {folder} is damaged ({type(error).__name__}: {error}). "
            "Copy it again from its source, or fit again."
        ) from error
    raise InputError(
        f"The run in {folder} has format {summary['format_version']}, and this torchlong reads "
        f"up to {FORMAT_VERSION}. Upgrade torchlong."
    )


def _write(result: Result, folder: Path) -> None:
    trajectory = result.trajectory
    summary = {
        "format_version": FORMAT_VERSION,
        "model": result.model,
        "converged": not result.convergence["objections"],
        "parameters": result.parameters,
        "convergence": result.convergence,
        "settings": result.settings,
        "columns": result.columns._asdict(),
    }
    (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", "utf-8")
    tensors = trajectory.tensors()
    if result.observed is not None:
        tensors["observed"] = torch.from_numpy(result.observed)
    (folder / "model.safetensors").write_bytes(
        save({k: v.contiguous().clone() for k, v in tensors.items()})
    )
    for name in ("individuals", "visits", "traces"):
        getattr(result, name).to_csv(folder / f"{name}.csv", index=False)

    write_cohort(result.fitted(), folder / "fitted.csv")
    if isinstance(trajectory, ShapeTrajectory):
        write_shape(trajectory.average(trajectory.reference_time)[0], folder / "template.vtk")
        ages = result.ages(_FRAMES)
        write_series(
            ages, trajectory.average(ages), trajectory.speeds(ages), folder / "trajectory.pvd"
        )
    else:
        result.average_curve().to_csv(folder / "trajectory.csv")


def _read(folder: Path, summary: dict[str, Any], manifold: Manifold | None) -> Result:
    tensors = load((folder / "model.safetensors").read_bytes())
    model, settings, parameters = (summary[key] for key in ("model", "settings", "parameters"))
    individuals, visits, traces = (
        _table(folder / f"{name}.csv") for name in ("individuals", "visits", "traces")
    )
    if sorted(individuals["subject"]) != sorted(set(visits["subject"])):
        raise ValueError("individuals.csv and visits.csv name different subjects")
    names = summary["columns"]
    result = Result(
        model,
        restore(model, tensors, settings, parameters, manifold),
        parameters,
        individuals,
        visits,
        tensors["observed"].numpy() if "observed" in tensors else None,
        Columns(names["subject"], names["time"], tuple(names["features"])),
        traces,
        summary["convergence"],
        settings,
    )
    result.ages(2)  # fails now, rather than later, if a table lacks a column
    return result


def _table(path: Path) -> pd.DataFrame:
    """Read as text first: subjects named 007 or NA keep their names, and numbers every digit."""
    try:
        table = pd.read_csv(path, dtype=str, na_filter=False)
        types = {"subject": str, "phase": str, "iteration": int}
        return table.astype({name: types.get(name, float) for name in table.columns})
    except (ValueError, KeyError) as error:
        raise ValueError(f"{path.name}: {error}") from error
