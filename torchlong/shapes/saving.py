"""A fit of shapes, or of shapes with scores, from the tensors that its run holds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchlong.blocks.clocks.onset import PACE
from torchlong.blocks.outcomes.departures import NOISE
from torchlong.inference.results import VALUE, Result
from torchlong.inference.trajectory import Trajectory
from torchlong.model.blocks import Outcome
from torchlong.model.model import OUTCOME
from torchlong.model.parameters import path, prefixed, tensor
from torchlong.sampler.protocol import Values
from torchlong.shapes.anatomy.law import AnatomyLaw, AnatomyTrajectory, bands_of, stored_ruler
from torchlong.shapes.anatomy.subjects import OwnAnatomies
from torchlong.shapes.blueprint import factor_model
from torchlong.shapes.clock.results import ClockResult, Ties
from torchlong.shapes.evidence import ExpandedDepartures, ExpandedDistances
from torchlong.shapes.results import LOCAL, ShapeResult
from torchlong.shapes.trajectory import ShapeTrajectory, stored_space

CLASS_PACES = "class_log_paces"
"""Marks runs whose tables count a subject's pace from the population's, not their class's."""


@dataclass(frozen=True, eq=False)
class _PacedClasses(Trajectory):
    paces: Tensor

    def table(self, effects: Any, labels: Tensor | None = None) -> pd.DataFrame:
        return super().table(self._moved(tensor(np.asarray(effects)), labels, 1), labels)

    def effects_in(self, rows: pd.DataFrame) -> tuple[Tensor, Tensor | None]:
        effects, labels = super().effects_in(rows)
        return self._moved(effects, labels, -1), labels

    def _moved(self, effects: Tensor, labels: Tensor | None, sign: int) -> Tensor:
        effects[:, PACE] += sign * self.paces[labels]
        return effects


def restored_shapes(common: dict[str, Any], tensors: Values) -> ShapeResult:
    """``common`` holds the fields that every result has."""
    settings, values = common["record"].settings, prefixed(tensors, VALUE)
    space, names, anatomies = stored_space(tensors, settings), settings["objects"], None

    def timing(outcome: Outcome) -> Trajectory:
        model = factor_model(settings, common["record"].constants, outcome)
        given, paces = (
            (model, model.tree.nested(values), np.zeros(0)),
            common["record"].constants.get(CLASS_PACES),
        )
        return Trajectory(*given) if paces is None else _PacedClasses(*given, paces)

    if settings["anatomy"] == "own":
        ruler = stored_ruler(tensors, space["parts"], tensors["template"], settings["align"])
        law, stds = AnatomyLaw.restore(tensors), {NOISE: values[path(OUTCOME, NOISE)]}
        own = timing(ExpandedDepartures(bands_of(ruler, law), names, stds))
        shapes: ShapeTrajectory = AnatomyTrajectory(**space, timing=own, ruler=ruler, law=law)
        assert isinstance(shapes, AnatomyTrajectory)
        anatomies = OwnAnatomies.restore(shapes, common["individuals"]["subject"], tensors)
    else:
        own = timing(ExpandedDistances(names, values[path(OUTCOME, "std")]))
        shapes = ShapeTrajectory(**space, timing=own, shifts=tensors.get("point_shifts"))
    local = {name: x.numpy() for name, x in prefixed(tensors, LOCAL).items()}
    motions = tensors["motions"].numpy() if "motions" in tensors else None
    return ShapeResult(**common, shapes=shapes, motions=motions, local=local, anatomies=anatomies)


def restored_clock(
    common: dict[str, Any], tensors: Values, shapes: Result, scores: Result
) -> ClockResult:
    assert isinstance(shapes, ShapeResult)
    ties, scanned = Ties(*(tensors[name] for name in Ties._fields)), tensors["scanned"].numpy()
    return ClockResult(**common, shapes=shapes, scores=scores, scanned=scanned, ties=ties)
