"""A run's files. docs/run-format.md describes them; a change needs a new FORMAT_VERSION."""

import hashlib
import io
import json
import os
import re
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from safetensors import SafetensorError
from safetensors.torch import load, save

from torchlong.data.cohort import Columns
from torchlong.errors import InputError
from torchlong.geometry.manifolds.base import Manifold
from torchlong.io.exports import write_cohort
from torchlong.io.runs.checkpoints import write_durably
from torchlong.io.runs.upgrade import upgrade_run
from torchlong.io.shapes.writing import object_suffix, write_series, write_shape
from torchlong.io.tables.delimited import unescaped, write_csv
from torchlong.models.catalogue import restore, restore_anatomies, restore_noise_law
from torchlong.models.noise_laws import NoiseLaw
from torchlong.models.results import CLASS, Channels, Result
from torchlong.models.shape.population import shape_trajectory

FORMAT_VERSION = 6
SUMMARY, TENSORS, REPORT = "summary.json", "model.safetensors", "report.html"

_CHANNELS = ("channel_shapes", "channel_scores")  # folders, each with a run's own five files
_TABLES = ("individuals", "visits", "traces")
_EXPORTS = re.compile(
    r"fitted(\.csv)?|template(_\d+)?\.vtk|trajectory(\.(csv|png|pvd))?|report\.html|view_\w+\.png"
)
_ARRAYS = ("observed", "motions", "design", "censored", "visit_design", "events", "covariance")
_LOCAL = "local_"
_FIT_STATISTICS = (
    "standard_errors",
    "log_likelihood",
    "monte_carlo_error",
    "degrees_of_freedom",
    "correlation_errors",
)
_FRAMES = 21  # along the average trajectory of shapes


def is_entry(name: str) -> bool:
    """Whether a run of any model may have it, so that it must not outlive that run."""
    own = (SUMMARY, TENSORS, *_CHANNELS, *(f"{table}.csv" for table in _TABLES))
    return name in own or bool(_EXPORTS.fullmatch(name))


def write_files(result: Result, folder: Path) -> None:
    _write_exports(result, folder)
    _write(result, folder)


def _write(result: Result, folder: Path) -> str:
    """Gives the checksum of the summary, which holds those of all the other files."""
    tensors = result.trajectory.tensors() | (result.anatomies.tensors() if result.anatomies else {})
    local = {_LOCAL + k: v for k, v in result.local.items()}
    arrays = {name: getattr(result, name) for name in _ARRAYS} | local
    arrays["scanned"] = result.channels and result.channels.scanned
    tensors |= {name: torch.from_numpy(np.array(x)) for name, x in arrays.items() if x is not None}
    write_durably(folder / TENSORS, save({k: v.contiguous().clone() for k, v in tensors.items()}))
    checksums = {TENSORS: _checksum((folder / TENSORS).read_bytes())}
    for name in _TABLES:
        write_csv(getattr(result, name), path := folder / f"{name}.csv")
        with path.open("r+b") as file:
            checksums[path.name] = _checksum(_as_written(file.read()))
            os.fsync(file.fileno())
    for name, channel in zip(
        _CHANNELS, result.channels[:2] if result.channels else (), strict=False
    ):
        (folder / name).mkdir()
        checksums[name] = _write(channel, folder / name)
    summary = {
        "format_version": FORMAT_VERSION,
        "model": result.model,
        "converged": not result.convergence["objections"],
        "parameters": result.parameters,
        **(result.fit_statistics or {}),
        "suspect_visits": result.suspect_visits,
        "convergence": result.convergence,
        "settings": result.settings,
        "columns": result.columns._asdict(),
        "warnings": result.warnings,
        "doubts": result.doubts,
        "notes": result.notes,
        "fingerprint": result.fingerprint,
        "checksums": checksums,
    }
    summary["checksums"] = checksums | {SUMMARY: _checksum_of_summary(summary)}
    write_durably(folder / SUMMARY, (json.dumps(summary, indent=2) + "\n").encode())
    return summary["checksums"][SUMMARY]


def read_files(folder: Path, manifold: Manifold | None, noise_law: NoiseLaw | None) -> Result:
    try:
        summary = json.loads(_bytes(folder / SUMMARY))
        if summary["format_version"] <= FORMAT_VERSION:
            return _read(folder, summary, manifold, noise_law)
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, RecursionError, SafetensorError) as error:
        cause = (
            error if isinstance(error, _Damage) else f"{SUMMARY}: {type(error).__name__}: {error}"
        )
        raise InputError(
            f"The run in {folder} is damaged ({cause}). Copy it again, or fit again."
        ) from error
    raise InputError(
        f"The run in {folder} has format {summary['format_version']}, and this torchlong reads "
        f"up to {FORMAT_VERSION}. Upgrade to a newer torchlong."
    )


def write_trajectory(result: Result, path: Path, ages: np.ndarray) -> None:
    """Of shapes, for ParaView."""
    trajectory = shape_trajectory(result)
    frames = [list(shapes) for shapes in trajectory.average(ages).values()]
    write_series(ages, frames, trajectory.speeds(ages), path, result.frame)


class _Damage(ValueError):
    """Names its file."""


def _write_exports(result: Result, folder: Path) -> None:
    """For other programs. Loading needs none of them."""
    if not result.of_scores.has_shapes:
        write_csv(result.of_scores.average_curve().reset_index(), folder / "trajectory.csv")
    if result.of_shapes.has_shapes and not find_spec("pyvista"):
        warnings.warn(
            "The run is saved whole, but without the mesh files for other programs, which need "
            "pyvista. To get them, load it where pyvista is installed, and save it again.",
            RuntimeWarning,
            stacklevel=2,
        )
        return
    write_cohort(result.fitted(), folder / "fitted.csv")
    if result.of_shapes.has_shapes:
        _write_shapes(result.of_shapes, folder)


def _write_shapes(result: Result, folder: Path) -> None:
    trajectory = shape_trajectory(result)
    templates = trajectory.average(trajectory.reference_time)
    for index, (shape,) in enumerate(templates.values()):
        write_shape(
            shape, folder / f"template{object_suffix(index, len(templates))}.vtk", result.frame
        )
    write_trajectory(result, folder / "trajectory.pvd", result.ages(_FRAMES))


def _read(
    folder: Path, summary: dict[str, Any], manifold: Manifold | None, noise_law: NoiseLaw | None
) -> Result:
    def verified(name: str) -> bytes:
        content = _bytes(folder / name)
        content = content if name == TENSORS else _as_written(content)
        if _checksum(content) != summary["checksums"][name]:
            raise _Damage(f"{name} is not as it was saved")
        return content

    if _checksum_of_summary(summary) != summary["checksums"][SUMMARY]:
        raise _Damage(f"{SUMMARY} is not as it was saved")
    with torch.device("cpu"):  # safetensors puts empty tensors on the default device
        tensors = {name: tensor.clone() for name, tensor in load(verified(TENSORS)).items()}
    upgrade_run(summary, tensors)
    model, settings, parameters = (summary[key] for key in ("model", "settings", "parameters"))
    individuals, visits, traces = (_table(verified(f"{name}.csv")) for name in _TABLES)
    observed, motions, design, censored, visit_design, events, covariance = (
        tensors[x].numpy() if x in tensors else None for x in _ARRAYS
    )
    names = summary["columns"]
    channels = None
    if "scanned" in tensors:
        shapes, scores = (_read_channel(folder / x, summary["checksums"][x]) for x in _CHANNELS)
        channels = Channels(shapes, scores, tensors["scanned"].numpy())
    trajectory = restore(model, tensors, settings, parameters, manifold, channels)
    return Result(
        model,
        trajectory,
        parameters,
        individuals,
        visits,
        observed,
        Columns(names["subject"], names["time"], tuple(names["features"])),
        traces,
        summary["convergence"],
        settings,
        motions,
        tuple(summary["warnings"]),
        summary["fingerprint"],
        design,
        {k.removeprefix(_LOCAL): v.numpy() for k, v in tensors.items() if k.startswith(_LOCAL)},
        {name: summary[name] for name in _FIT_STATISTICS if name in summary} or None,
        restore_anatomies(trajectory, individuals, tensors),
        restore_noise_law(settings, noise_law),
        channels,
        censored=censored,
        visit_design=visit_design,
        events=events,
        covariance=covariance,
        notes=tuple(summary["notes"]),
        doubts=tuple(summary["doubts"]),
    )


def _read_channel(folder: Path, checksum: str) -> Result:
    summary = json.loads(_bytes(folder / SUMMARY))
    if summary["checksums"][SUMMARY] != checksum:
        raise _Damage(f"{folder.name} is that of another run")
    return _read(folder, summary, None, None)


def _table(content: bytes) -> pd.DataFrame:
    """Read as text first: subjects named 007 or NA keep their names, and numbers every digit."""
    table = pd.read_csv(io.BytesIO(content), dtype=str, na_filter=False)
    types = {"subject": str, "phase": str, "iteration": int, CLASS: int}
    for name in table.columns:
        cells = table[name].map(unescaped) if name in types else table[name].replace("", "nan")
        table[name] = cells.astype(types.get(name, float))
    return table


def _bytes(path: Path) -> bytes:
    if not path.is_file():
        raise _Damage(f"{path.name} is missing")
    return path.read_bytes()


def _as_written(text: bytes) -> bytes:
    """Copying between systems may have changed the ends of the lines, and added a mark."""
    if text.partition(b"\n")[0].endswith(b"\r"):
        text = text.replace(b"\r\n", b"\n")
    return text.removeprefix(b"\xef\xbb\xbf")


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _checksum_of_summary(summary: dict[str, Any]) -> str:
    """Of all its other entries, however the file is laid out."""
    entries = {key: value for key, value in summary.items() if key != "checksums"}
    return _checksum(json.dumps(entries, sort_keys=True).encode())
