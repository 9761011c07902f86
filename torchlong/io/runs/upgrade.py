"""Bring what earlier releases saved into the present format.

Each step goes by what is lacking, since a release may have saved a yet older run again.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

_LATER_OPTIONS = {"shape": {"anatomy": "own"}, "linear": {"slopes": "same"}}


def upgrade_run(summary: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """In place. docs/run-format.md says what each format lacks."""
    settings = summary["settings"]
    if "template" in tensors:
        settings.setdefault("anatomy", "sources")
    if "anatomical_axes" in settings:
        settings.setdefault("frame", "RAS")
    if (centres := tensors.get("own_centres")) is not None:
        nothing, patterns = centres.new_zeros(len(centres), 0), tensors["harmonics_patterns"]
        terms = tensors.get("design", nothing).shape[1]
        tensors.setdefault("change_coefficients", patterns.new_zeros(terms, patterns.shape[1]))
        for name in ("slopes", "levers", "deviations", "velocities"):
            tensors.setdefault(f"own_{name}", nothing)
    summary |= {name: summary.get(name, []) for name in ("notes", "doubts")}
    _add_options(summary["fingerprint"], settings.get("anatomy") == "sources")


def upgrade_checkpoint(content: dict[str, Any], version: int) -> None:
    """In place. The first version knew the paper's model of shapes alone."""
    _add_options(content["fingerprint"], version == 1)


def has_shared_spreads(content: dict[str, Any], rows: Mapping[str, int]) -> bool:
    """Whether a checkpoint of many scores is from before each had a curvature of its own."""
    spreads = content["progress"]["state"]["target"]["spreads"]
    return any(len(spreads[name]) < count for name, count in rows.items())


def _add_options(fingerprint: dict[str, str], from_sources: bool) -> None:
    for name, usual in _LATER_OPTIONS.get(fingerprint.get("model", ""), {}).items():
        fingerprint.setdefault(name, "sources" if from_sources else usual)
