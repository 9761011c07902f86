"""The models by name, and what a fit of one would choose."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchlong.data.cohort import Cohort
from torchlong.data.covariates import Covariate
from torchlong.data.stand_ins import with_stand_ins
from torchlong.messages import note
from torchlong.recipes.geodesic_models import LinearModel, LogisticModel, PropagationModel, SPDModel
from torchlong.recipes.nonlinear_models import NonlinearModel
from torchlong.recipes.options import NumberOptions
from torchlong.recipes.piecewise_models import PiecewiseLogisticModel, PiecewiseModel
from torchlong.recipes.preparation import first_start, note_if_slow, settle
from torchlong.recipes.wording import in_words
from torchlong.shapes import design
from torchlong.shapes.clock.problem import ClockProblem
from torchlong.shapes.defaults import check_follow_up, choose
from torchlong.shapes.options import ShapeModel
from torchlong.shapes.problem import prepared

AnyModel = ShapeModel | NumberOptions

_GEODESIC = (LinearModel, LogisticModel, PropagationModel, SPDModel)
_PIECEWISE = (PiecewiseLogisticModel, PiecewiseModel)
_KINDS: tuple[type[AnyModel], ...] = (ShapeModel, *_GEODESIC, *_PIECEWISE, NonlinearModel)
MODELS = {kind.name: kind for kind in _KINDS}


def open_settings(
    model: AnyModel, cohort: Cohort, covariates: Sequence[Covariate] | None
) -> dict[str, Any]:
    """What a fit would choose, without its costly start.

    The ``covariates`` are ``None`` for a cohort that is no study over time, as a folder of shapes.
    """
    if isinstance(model, ShapeModel):
        return _of_shapes(model, cohort, covariates)
    if covariates is None:
        return {}
    blueprint, data = settle(model, cohort, covariates)
    constants = first_start(blueprint, data)[0]
    note_if_slow(blueprint.model(constants), model.event is not None)
    settings = blueprint.settings | blueprint.family.settled(constants)
    return in_words(
        {name: x for name, x in settings.items() if name not in ("covariates", "classes")}
    )


def _of_shapes(
    model: ShapeModel, cohort: Cohort, covariates: Sequence[Covariate] | None
) -> dict[str, Any]:
    if covariates is not None:
        if not cohort.is_mixed:
            design.settle(model, cohort.select(cohort.canonical_order()), covariates)
        check_follow_up(cohort.shapes_alone())
        if cohort.is_mixed:
            ClockProblem(model, cohort.scores_alone(), covariates).shifting(cohort.shapes_alone())
    cohort = with_stand_ins(prepared(model, cohort.shapes_alone())[0])
    settings = choose(model, cohort).as_settings()
    cells = [len(s.cells) for s in cohort.shapes_of(0) if s.cells is not None]
    if np.median(cells or [0]) > 3000 and settings["distance"] != "landmark":
        note("Meshes this fine are slow to fit. Try --decimate 1500.")
    return settings
