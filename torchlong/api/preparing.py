"""Mend, decimate and align a cohort's shapes, without fitting them."""

from typing import Any

import numpy as np

from torchlong.data.cohort import Cohort
from torchlong.io.cohorts import as_cohort
from torchlong.io.new_data import reading_of
from torchlong.io.sources import Data
from torchlong.shapes.options import ShapeModel
from torchlong.shapes.problem import prepared
from torchlong.training.jobs import ModelChoice


def prepare(
    data: Cohort | Data,
    *,
    align: str = "rigid",
    decimate: int | None = None,
    template: Any = None,
    distance: Any = None,
    **options: Any,
) -> Cohort:
    """The cohort's shapes as a fit with these options would see them.

    Parameters
    ----------
    data
        A cohort; a table for :func:`read_cohort`; or a folder of shapes, each its own subject.
    align
        ``"rigid"`` turns and shifts each visit onto its subject's first, and those onto the
        cohort's mean shape. ``"similarity"`` also gives the first visits one size, and scales a
        subject's later visits alike. So neither removes change within a subject. Or ``"none"``.
    decimate
        The most triangles or segments to keep of each shape.
    template
        A shape to align to, in place of the mean.
    distance
        ``"landmark"`` if the vertices correspond: they are then aligned as pairs, and not mended.
    **options
        Those of :func:`read_cohort`.
    """
    reading_of(options)
    given = {"align": align, "decimate": decimate, "template": template, "distance": distance}
    stated = {k: v for k, v in given.items() if v is not None}
    choice = ModelChoice.of("shape", data, options | stated)
    met, cohort = choice.meet(as_cohort(data, choice.reading))
    assert isinstance(met, ShapeModel)
    shapes = prepared(met, cohort.shapes_alone())[0]
    if cohort.is_mixed:
        return cohort.scores_alone().with_shapes(shapes, np.flatnonzero(cohort.present.any(1)))
    return shapes
