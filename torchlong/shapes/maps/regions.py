"""Tables of a map's significant regions, and of the regions that the label volumes name."""

import numpy as np
import pandas as pd

from torchlong.errors import NotApplicable
from torchlong.geometry.smoothing import vertex_sizes
from torchlong.inference.analyses import holm
from torchlong.shapes.maps import slopes
from torchlong.shapes.maps.series import Question
from torchlong.shapes.maps.vertices import Map
from torchlong.shapes.results import ShapeResult


def significant_regions(found: Map) -> pd.DataFrame:
    """A row for each. Its peak is the vertex with the largest statistic."""
    points, name = np.vstack([x.points.numpy() for x in found.shapes.values()]), found.quantity
    owners = np.repeat([*found.shapes], [len(x.points) for x in found.shapes.values()])
    vertices = pd.DataFrame(found.arrays).assign(object=owners)
    places = [f"peak_{axis}" for axis in "xyz"[: points.shape[1]]]
    vertices[places] = points
    inside = vertices[vertices["region"] > 0]
    groups = inside.assign(total=inside[name] * inside["area"]).groupby("region")
    peaks = inside.loc[inside["statistic"].abs().groupby(inside["region"]).idxmax()]
    peaks = peaks.set_index("region").assign(area=groups["area"].sum())
    peaks[f"mean_{name}"] = groups["total"].sum() / peaks["area"]
    peaks[f"peak_{name}"] = peaks[name]
    where = [x for x in ("object", "label") if x in found.arrays]
    return peaks[
        [*where, "area", f"mean_{name}", f"peak_{name}", *places, "p_corrected"]
    ].reset_index()


def own_areas(result: ShapeResult, surface: slopes.Surface) -> np.ndarray:
    """By row: what the vertices stand for on that subject's shape, at its own size."""
    own, power = slopes.own_anatomies(result), surface.shape.order - 1
    shapes = own.points(result.individuals["subject"], own.own.centres.numpy())
    areas = np.stack([vertex_sizes(x[surface.vertices], surface.cells) for x in shapes])
    return (areas / slopes.subject_scales(result)[:, None] ** power)[surface.series.owners]


def label_rates(result: ShapeResult, question: Question, level: float) -> pd.DataFrame:
    """A row for each label of each object: what moves through its part of the surface."""
    known = result.settings.get("label_volumes", {})
    if not known:
        raise NotApplicable(
            "This fit has no labelled regions. They come from label volumes whose structure has "
            "several labels, as with --label 1,2 (in Python, label=[1, 2])."
        )
    tables = []
    for surface in (x for x in slopes.surfaces(result) if x.name in known):
        of_points = result.local["point_labels"][surface.vertices]
        labels = np.unique(of_points)
        members = of_points[:, None] == labels
        areas = own_areas(result, surface)
        flows = (areas * surface.rows) @ members
        volumes = np.array([known[surface.name][str(label)] for label in labels])
        table = {
            "object": surface.name,
            "label": labels,
            "area": (areas[: len(result.individuals)] @ members).mean(0),
            "volume": volumes,
        }
        measures = {
            "rate": flows / (areas @ members),
            "volume_change_rate": flows,
            "volume_change_percent": 100 * flows / volumes,
        }
        regression = surface.regression(question)
        for name, values in measures.items():
            found = regression.fit(values)
            lower, upper = found.bounds(level)
            table |= {name: found.values, f"{name}_lower": lower, f"{name}_upper": upper}
        tables.append(pd.DataFrame(table | {"p_value": regression.fit(flows).p_values}))
    whole = pd.concat(tables, ignore_index=True)
    whole["p_holm"] = holm(whole["p_value"])
    return whole if len(result.settings["objects"]) > 1 else whole.drop(columns="object")
