"""A fit in words and in a table."""

from dataclasses import astuple

import numpy as np
import pandas as pd

from torchlong.models.piecewise.trajectory import PiecewiseTrajectory
from torchlong.models.results import Result
from torchlong.models.shape.trajectory import ShapeTrajectory


def headline(result: Result) -> str:
    settings, details = result.settings, []
    if isinstance(result.trajectory, ShapeTrajectory):
        for part in result.trajectory.parts:
            kind, width, _ = astuple(part.distance)
            name = f"{part.name} by the " * (len(result.trajectory.parts) > 1)
            details.append(f"{name}{kind} distance{f' of width {width:.3g}' if width else ''}")
        details.append(f"deformation width {settings['deformation_width']:.3g}")
    if "sources" in settings:
        details.append(f"{settings['sources']} source{'s' * (settings['sources'] != 1)}")
    if isinstance(settings.get("margin"), float):
        details.append(f"margin {settings['margin']:.3g}")
    counts = f" of {len(result.individuals)} subjects and {len(result.visits)} visits"
    return ", ".join([f"The {result.model} model{counts * bool(len(result.visits))}", *details])


def parameter_table(result: Result) -> pd.DataFrame:
    """A list becomes rows such as ``position[MMSE]``, and a covariance its deviations."""
    features = result.columns.features
    rows: dict[str, float] = {}
    for name, value in result.parameters.items():
        if name == "covariance" and isinstance(result.trajectory, PiecewiseTrajectory):
            deviations = zip(result.trajectory.names, np.sqrt(np.diag(value)), strict=True)
            rows |= {f"{effect}_std": deviation for effect, deviation in deviations}
        elif name == "knot_values":
            rows |= {f"{name}[{k}, {features[f]}]": x for (k, f), x in np.ndenumerate(value)}
        elif name == "rupture_times":
            rows |= {f"rupture_time_{k + 1}": x for k, x in enumerate(value)}
        elif isinstance(value, list):
            rows |= {f"{name}[{feature}]": x for feature, x in zip(features, value, strict=True)}
        else:
            rows[name] = value
    return pd.Series(rows).rename_axis("parameter").to_frame("estimate")
