"""What the report's script moves through: frames of shapes, or of numbers, as plain data."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchlong.inference.results import Result
from torchlong.shapes.results import ShapeResult
from torchlong.viz import labels
from torchlong.viz.ellipsoids import ANISOTROPY, ellipsoids, has_ellipsoids, oblique_axes
from torchlong.viz.pictures import Course, Picture, Scale, colourings, source_pictures, view_axes

_MOST_POINTS = 300_000  # over one viewer's frames; each takes nine characters


def trajectory_viewer(result: Result) -> dict[str, Any]:
    slider = {"name": labels.time_axis(result), "range": result.ages(2).tolist(), "start": 0.5}
    slider["digits"] = labels.decimals(np.ptp(result.ages(2)))
    if isinstance(result, ShapeResult):
        ages, names = result.ages(_frames(result, 41, 3)), colourings(result)
        courses = {name: Course(result, name) for name in names}
        choices = {name: (_untitled(x.at(ages)), x.scale) for name, x in courses.items()}
        return slider | _of_shapes(choices, "Colour by")
    ages = result.ages(41)
    curves = result.typical_average(ages)
    if has_ellipsoids(result):
        choice = ellipsoids(result, curves, [""] * len(ages)), ANISOTROPY
        return slider | _of_shapes({"anisotropy": choice}, "", oblique_axes(result))
    seen = np.vstack([curves, np.asarray(result.data.observed)])
    bounds = zip(result.columns.features, np.nanmin(seen, 0), np.nanmax(seen, 0), strict=True)
    gauges = [
        {"name": name, "range": [low, high], "digits": labels.decimals((high - low) / 10)}
        for name, low, high in bounds
    ]
    return slider | {"gauges": gauges, "values": curves.tolist()}


def source_viewer(result: ShapeResult) -> dict[str, Any]:
    numbers = range(1, result.shapes.sources + 1)
    deviations = np.linspace(-3, 3, _frames(result, 7, len(numbers)) | 1).tolist()
    rows, scale = source_pictures(result, numbers, deviations)
    choices = {f"source {k}": (_untitled(row), scale) for k, row in zip(numbers, rows, strict=True)}
    slider = {"name": "standard deviations", "range": [-3, 3], "start": 5 / 6, "digits": 1}
    return slider | _of_shapes(choices, "Show")


def _frames(result: ShapeResult, wanted: int, rows: int = 2) -> int:
    """Fewer of a fine template. The script interpolates between them."""
    points = len(result.shapes.deformation.template)
    return int(np.clip(_MOST_POINTS // (rows * points), 3, wanted))


def _untitled(pictures: list[Picture]) -> list[Picture]:
    """The slider says what a caption's first line does."""
    return [one._replace(caption=one.caption.partition("\n")[2]) for one in pictures]


def _of_shapes(
    choices: dict[str, tuple[list[Picture], Scale]], question: str, axes: np.ndarray | None = None
) -> dict[str, Any]:
    everything = [one for pictures, _ in choices.values() for one in pictures]
    axes = view_axes(everything, False) if axes is None else axes

    def points(pictures: Sequence[Picture]) -> np.ndarray:
        clouds = [np.vstack([x.in_3d().points.numpy() for x in one.shapes]) for one in pictures]
        return np.stack(clouds) @ axes.T

    cloud = points(everything).reshape(-1, 3)
    centre = (cloud.min(0) + cloud.max(0)) / 2
    radius, shapes = np.linalg.norm(cloud - centre, axis=1).max(), everything[0].shapes
    cells: dict[int, list[np.ndarray]] = {1: [], 2: [], 3: []}
    for shape, first in zip(shapes, np.cumsum([0, *(len(x.points) for x in shapes)]), strict=False):
        own = np.arange(len(shape.points)) if shape.cells is None else shape.cells.numpy().ravel()
        cells[shape.order].append(first + own)

    def packed(name: str, pictures: list[Picture], scale: Scale) -> dict[str, Any]:
        values = np.stack([np.concatenate(one.values or ()) for one in pictures])
        shares = ((np.nan_to_num(values) - scale.low) / (scale.high - scale.low)).clip(0, 1)
        colours = scale.colours(max(x.order for x in shapes))(np.arange(256), bytes=True)[:, :3]
        return {
            "name": name,
            "points": _text(32767 * (points(pictures) - centre) / radius, "<i2"),
            "shades": _text(255 * shares, "u1"),
            "captions": [one.caption.replace("\n", "; ") for one in pictures],
            "colours": _text(colours, "u1"),
            "title": scale.title,
            "ends": [labels.number(x, 2) for x in (scale.low, scale.high)],
        }

    return {
        "question": question,
        "extent": (np.ptp(cloud, axis=0) / radius).tolist(),
        "cells": [_text(np.concatenate([[], *parts]), "<u4") for parts in cells.values()],
        "choices": [packed(name, *choice) for name, choice in choices.items()],
    }


def _text(values: np.ndarray, kind: str) -> str:
    return base64.b64encode(np.rint(values).astype(kind).tobytes()).decode()
