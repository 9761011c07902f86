"""A fit of shapes, or of shapes with scores, from the tensors that its run holds."""

from dataclasses import replace
from typing import Any

from torchlong.inference.results import Result
from torchlong.sampler.protocol import Values
from torchlong.shapes.anatomy.law import AnatomyTrajectory
from torchlong.shapes.anatomy.subjects import OwnAnatomies
from torchlong.shapes.clock.results import ClockResult, Ties
from torchlong.shapes.results import LOCAL, ShapeResult
from torchlong.shapes.trajectory import ShapeTrajectory


def restored_shapes(common: dict[str, Any], tensors: Values) -> ShapeResult:
    """``common`` holds the fields that every result has."""
    settings = common["record"].settings
    kind = AnatomyTrajectory if settings["anatomy"] == "own" else ShapeTrajectory
    shapes = kind.restore(tensors, settings, common["parameters"])
    local = {k.removeprefix(LOCAL): x.numpy() for k, x in tensors.items() if k.startswith(LOCAL)}
    motions = tensors["motions"].numpy() if "motions" in tensors else None
    result = ShapeResult(**common, shapes=shapes, motions=motions, local=local)
    if not isinstance(shapes, AnatomyTrajectory):
        return result
    return replace(result, anatomies=OwnAnatomies.restore(shapes, result.individuals, tensors))


def restored_clock(
    common: dict[str, Any], tensors: Values, shapes: Result, scores: Result
) -> ClockResult:
    assert isinstance(shapes, ShapeResult)
    ties, scanned = Ties(*(tensors[name] for name in Ties._fields)), tensors["scanned"].numpy()
    return ClockResult(**common, shapes=shapes, scores=scores, scanned=scanned, ties=ties)
