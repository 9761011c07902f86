"""What the pictures of a map show, and what its findings are in words."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchlong.messages import counted
from torchlong.shapes.maps.series import Question
from torchlong.shapes.maps.vertices import Map, class_maps
from torchlong.shapes.results import ShapeResult
from torchlong.validation import check_choice
from torchlong.viz import labels
from torchlong.viz.labels import number
from torchlong.viz.pictures import Gallery, Picture, Scale, by_object
from torchlong.viz.sides import anatomical_axes, sides_of

_MOST_ACROSS = 4


def subject_of(found: Map) -> str:
    """What it maps, as in "effect of carrier=yes against no"."""
    question = found.question
    if not (question and question.term):
        return "outward rate"
    what = _what(question)
    if question.reference is None:
        return f"effect of {question.term}, higher by 1, on the {what}"
    return f"effect of {question.term}, against {question.reference}, on the {what}"


def _what(question: Question) -> str:
    return "rate" if not question.is_length else "shape" if question.of_shape else "surface"


def map_unit(result: ShapeResult, found: Map) -> str:
    is_length = found.question and found.question.is_length
    return labels.length(result) if is_length else labels.rate_unit(result)


def map_gallery(
    result: ShapeResult,
    found: Map,
    values: Any = None,
    label: str | None = None,
    sides: str | Sequence[str] | None = None,
) -> Gallery:
    """``values`` are the name of one of the map's arrays, or the user's own."""
    shapes, name = [*found.shapes.values()], found.quantity if values is None else values
    if isinstance(name, str):
        check_choice("values", name, found.arrays)
        values = found.arrays[name]
    own = by_object(values, shapes)
    if isinstance(name, str) and name.startswith(found.quantity):
        bound = {"lower": "lower bound of the ", "upper": "upper bound of the "}.get(name[-5:], "")
        words = label or f"{bound}{subject_of(found)} ({map_unit(result, found)})"
        scale = Scale.signed(words, np.abs(values).max() or 1.0)
    else:
        words = label or (name if isinstance(name, str) else getattr(values, "name", None) or "")
        scale = Scale.of(str(words), np.concatenate(own))
    marked = by_object(found.arrays["region"] > 0, shapes) if "region" in found.arrays else ()

    # A subject's shape lies in their own scanner's frame, and the average in the model's.
    anatomical = anatomical_axes(result)
    if anatomical is not None and found.in_own_frame:
        anatomical = np.eye(3)
    views = sides_of(np.vstack([shape.points.numpy() for shape in shapes]), anatomical, sides)
    pictures = [Picture(shapes, own, x, outlined=marked, axes=axes) for x, axes in views.items()]
    across = len(pictures) if len(pictures) <= _MOST_ACROSS else 3
    rows = [pictures[first : first + across] for first in range(0, len(pictures), across)]
    return Gallery(rows, scale, unit=labels.length(result), anatomical=anatomical)


def class_gallery(result: ShapeResult) -> Gallery:
    """A row for each latent class, on one scale."""
    each = [map_gallery(result, found) for found in class_maps(result)]
    names = [f"class {k}" for k in range(1, len(each) + 1)]
    widest = max(each, key=lambda gallery: gallery.scale.high)
    return widest._replace(rows=[gallery.rows[0] for gallery in each], names=names)


def findings(result: ShapeResult, found: Map, regions: pd.DataFrame) -> str:
    """A sentence on the significant regions."""
    name, question, areas = found.quantity, found.question, found.arrays["area"]
    assert question
    if not question.term:
        shares = {
            verb: regions["area"][sign * regions["peak_rate"] > 0].sum() / areas.sum()
            for verb, sign in (("inward", -1), ("outward", 1))
        }
        moves = [f"{verb} over {share:.0%}" for verb, share in shares.items() if share]
        what = "surface" if next(iter(found.shapes.values())).order == 3 else "outline"
        if not moves:
            return f"No part of the {what} moves significantly."
        return f"The motion is significantly {' and '.join(moves)} of the {what}."
    if regions.empty:
        where = " in shape" * question.of_shape
        return f"No region differs significantly{where} with {question.term}."
    strongest, order = regions.iloc[0], next(iter(found.shapes.values())).order
    effect, which = strongest[f"peak_{name}"], "It" if len(regions) == 1 else "The strongest"
    return (
        f"The {_what(question)} differs with {question.term} in "
        f"{counted(len(regions), 'region')}. {which} "
        f"covers {number(strongest['area'])} {labels.length(result, order - 1)}, and at its peak "
        f"{'lies' if question.of_shape else 'moves'} {number(abs(effect), 2)} "
        f"{map_unit(result, found)} further "
        f"{'inward' if effect < 0 else 'outward'} (corrected p = {strongest['p_corrected']:.2g})."
    )
