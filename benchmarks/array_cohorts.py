"""Cohorts of surfaces that are made from arrays alone, for a machine without VTK."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import synthetic
import torch
from scipy import ndimage

from torchlong.data.phantoms import phantoms
from torchlong.data.shape import Shape
from torchlong.geometry.contours import contour

_GROUP = 10  # subjects that one thread simulates at a time


def ball(voxels: float) -> Shape:
    """A unit sphere, cut by a grid with so many voxels to its radius."""
    side = int(2 * voxels) + 4
    centre = np.array([0.1, 0.2, 0.3]) + (side - 1) / 2
    places = np.moveaxis(np.indices((side,) * 3), 0, -1) - centre
    points, cells = contour(-np.linalg.norm(places, axis=-1), -voxels)
    return Shape((points - centre) / np.linalg.norm(points - centre, axis=1)[:, None], cells)


def worn(subjects: int) -> pd.DataFrame:
    """The demo's phantoms, which owe nothing to the model: four yearly surfaces of 1 mm voxels."""

    def group(first: int) -> pd.DataFrame:
        table = phantoms(min(_GROUP, subjects - first), seed=first)
        fields = (np.pad(ndimage.gaussian_filter(1.0 * mask, 0.8), 1) for mask in table["mask"])
        meshes = [Shape(*contour(field, 0.5)) for field in fields]
        return table[["age"]].assign(subject=f"{first:05d}-" + table["subject"], mesh=meshes)

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        return pd.concat(pool.map(group, range(0, subjects, _GROUP)), ignore_index=True)


def mean_slope(table: pd.DataFrame) -> float:
    """The simplest rival: the mean of the subjects' least-squares slopes of volume on age."""
    table = table.assign(volume=[mesh.volume().item() for mesh in table["mesh"]])
    return float(
        np.mean([np.polyfit(x["age"], x["volume"], 1)[0] for _, x in table.groupby("subject")])
    )


def drawn(subjects: int) -> pd.DataFrame:
    """From the paper's model with two sources: four rough surfaces of about 700 triangles each."""

    def observe(shape: Shape, random: np.random.Generator) -> Shape:
        return Shape(shape.points.numpy() + random.normal(0, 0.2, shape.points.shape), shape.cells)

    return synthetic.bent_bodies(ball(4.3), observe, subjects, 4, 2, seed=0).cohort.to_frame()
