"""Learn how things change over time from repeated observations of many subjects.

The public interface is the names below and those of :mod:`torchlong.geometry`. Each is imported on
first use, so that importing the package is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchlong import geometry
    from torchlong.api.checking import Check, check
    from torchlong.api.evaluation import (
        Starts,
        Validation,
        classifier_features,
        compare_sources,
        compare_starts,
        validate,
    )
    from torchlong.api.fitting import fit
    from torchlong.api.posteriors import Posterior
    from torchlong.api.preparing import prepare
    from torchlong.api.results import Fit, load
    from torchlong.data.cohort import Cohort
    from torchlong.data.shape import Shape
    from torchlong.errors import ConvergenceWarning, DataWarning, DisplayError, InputError
    from torchlong.inference.analyses import EventAlignment
    from torchlong.io.cohorts import read_cohort
    from torchlong.io.exports import write_cohort
    from torchlong.io.peers.deformetrica import read_model
    from torchlong.io.shapes.files import read_shape
    from torchlong.models.geodesic.options import (
        GeodesicModel,
        LinearModel,
        LogisticModel,
        PropagationModel,
        SPDModel,
    )
    from torchlong.models.noise_laws import NoiseLaw
    from torchlong.models.piecewise.options import PiecewiseLogisticModel, PiecewiseModel
    from torchlong.models.shape.options import ShapeModel

__all__ = [
    "Check",
    "Cohort",
    "ConvergenceWarning",
    "DataWarning",
    "DisplayError",
    "EventAlignment",
    "Fit",
    "GeodesicModel",
    "InputError",
    "LinearModel",
    "LogisticModel",
    "NoiseLaw",
    "PiecewiseLogisticModel",
    "PiecewiseModel",
    "Posterior",
    "PropagationModel",
    "SPDModel",
    "Shape",
    "ShapeModel",
    "Starts",
    "Validation",
    "check",
    "classifier_features",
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
]

_HOMES = {
    "Check": "api.checking",
    "Cohort": "data.cohort",
    "ConvergenceWarning": "errors",
    "DataWarning": "errors",
    "DisplayError": "errors",
    "EventAlignment": "inference.analyses",
    "Fit": "api.results",
    "GeodesicModel": "models.geodesic.options",
    "InputError": "errors",
    "LinearModel": "models.geodesic.options",
    "LogisticModel": "models.geodesic.options",
    "NoiseLaw": "models.noise_laws",
    "PiecewiseLogisticModel": "models.piecewise.options",
    "PiecewiseModel": "models.piecewise.options",
    "Posterior": "api.posteriors",
    "PropagationModel": "models.geodesic.options",
    "SPDModel": "models.geodesic.options",
    "Shape": "data.shape",
    "ShapeModel": "models.shape.options",
    "Starts": "api.evaluation",
    "Validation": "api.evaluation",
    "check": "api.checking",
    "classifier_features": "api.evaluation",
    "compare_sources": "api.evaluation",
    "compare_starts": "api.evaluation",
    "fit": "api.fitting",
    "load": "api.results",
    "prepare": "api.preparing",
    "read_cohort": "io.cohorts",
    "read_model": "io.peers.deformetrica",
    "read_shape": "io.shapes.files",
    "validate": "api.evaluation",
    "write_cohort": "io.exports",
}


def __getattr__(name: str) -> Any:
    if name == "geometry":
        return importlib.import_module("torchlong.geometry")
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("torchlong")
    if name in _HOMES:
        return getattr(importlib.import_module(f"torchlong.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'torchlong' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
