"""Learn how things change over time from repeated observations of many subjects.

The public interface is the names below and those of :mod:`torchlong.geometry`. Each is imported on
first use, so that importing the package is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

from torchlong.version import VERSION

if TYPE_CHECKING:
    from torchlong import geometry
    from torchlong.api.checking import Check, check
    from torchlong.api.evaluation import (
        Starts,
        Validation,
        classifier_features,
        compare_classes,
        compare_sources,
        compare_starts,
        validate,
    )
    from torchlong.api.fitting import fit
    from torchlong.api.posteriors import Posterior
    from torchlong.api.preparing import prepare
    from torchlong.api.results import Fit, compare, load
    from torchlong.api.studies import Rates, TrialSize
    from torchlong.blocks.outcomes.custom import NoiseLaw
    from torchlong.data.cohort import Cohort
    from torchlong.data.shape import Shape
    from torchlong.errors import ConvergenceWarning, DataWarning, DisplayError, InputError
    from torchlong.inference.analyses import EventAlignment
    from torchlong.inference.comparison import Comparison
    from torchlong.io.cohorts import read_cohort
    from torchlong.io.exports import write_cohort
    from torchlong.io.maps import write_map
    from torchlong.io.peers.deformetrica import read_model
    from torchlong.io.shapes.files import read_shape
    from torchlong.model.blocks import Curve, Points
    from torchlong.model.parameters import Parameter
    from torchlong.model.quantities import Effect
    from torchlong.recipes.geodesic_models import (
        GeodesicModel,
        LinearModel,
        LogisticModel,
        PropagationModel,
        SPDModel,
    )
    from torchlong.recipes.nonlinear_models import CurveModel, NonlinearModel
    from torchlong.recipes.piecewise_models import PiecewiseLogisticModel, PiecewiseModel
    from torchlong.shapes.options import ShapeModel

__version__ = VERSION
__all__ = [
    "Check",
    "Cohort",
    "Comparison",
    "ConvergenceWarning",
    "Curve",
    "CurveModel",
    "DataWarning",
    "DisplayError",
    "Effect",
    "EventAlignment",
    "Fit",
    "GeodesicModel",
    "InputError",
    "LinearModel",
    "LogisticModel",
    "NoiseLaw",
    "NonlinearModel",
    "Parameter",
    "PiecewiseLogisticModel",
    "PiecewiseModel",
    "Points",
    "Posterior",
    "PropagationModel",
    "Rates",
    "SPDModel",
    "Shape",
    "ShapeModel",
    "Starts",
    "TrialSize",
    "Validation",
    "check",
    "classifier_features",
    "compare",
    "compare_classes",
    "compare_sources",
    "compare_starts",
    "fit",
    "geometry",
    "load",
    "prepare",
    "read_cohort",
    "read_model",
    "read_shape",
    "validate",
    "write_cohort",
    "write_map",
]

_MODULES = {
    "api.checking": ["Check", "check"],
    "api.evaluation": [
        "Starts",
        "Validation",
        "classifier_features",
        "compare_classes",
        "compare_sources",
        "compare_starts",
        "validate",
    ],
    "api.fitting": ["fit"],
    "api.posteriors": ["Posterior"],
    "api.preparing": ["prepare"],
    "api.results": ["Fit", "compare", "load"],
    "api.studies": ["Rates", "TrialSize"],
    "data.cohort": ["Cohort"],
    "data.shape": ["Shape"],
    "errors": ["ConvergenceWarning", "DataWarning", "DisplayError", "InputError"],
    "inference.analyses": ["EventAlignment"],
    "inference.comparison": ["Comparison"],
    "io.cohorts": ["read_cohort"],
    "io.exports": ["write_cohort"],
    "io.maps": ["write_map"],
    "io.peers.deformetrica": ["read_model"],
    "io.shapes.files": ["read_shape"],
    "recipes.geodesic_models": [
        "GeodesicModel",
        "LinearModel",
        "LogisticModel",
        "PropagationModel",
        "SPDModel",
    ],
    "blocks.outcomes.custom": ["NoiseLaw"],
    "recipes.piecewise_models": ["PiecewiseLogisticModel", "PiecewiseModel"],
    "model.blocks": ["Curve", "Points"],
    "model.parameters": ["Parameter"],
    "model.quantities": ["Effect"],
    "recipes.nonlinear_models": ["CurveModel", "NonlinearModel"],
    "shapes.options": ["ShapeModel"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}


def __getattr__(name: str) -> Any:
    if name == "geometry":
        return importlib.import_module("torchlong.geometry")
    if name in _HOMES:
        return getattr(importlib.import_module(f"torchlong.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'torchlong' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
