"""The models by name: the one place that tells their families apart."""

from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.data.stand_ins import with_stand_ins
from torchlong.errors import InputError
from torchlong.geometry.manifolds.base import Manifold
from torchlong.messages import note
from torchlong.models.anatomy.channel import AnatomyChannel
from torchlong.models.anatomy.law import AnatomyTrajectory
from torchlong.models.anatomy.problem import AnatomyProblem
from torchlong.models.anatomy.subjects import OwnAnatomies
from torchlong.models.channel import Channel
from torchlong.models.clock.channel import ClockChannel
from torchlong.models.clock.population import ClockPopulation
from torchlong.models.clock.problem import ClockProblem
from torchlong.models.clock.trajectory import ClockTrajectory
from torchlong.models.geodesic.options import (
    GeodesicOptions,
    LinearModel,
    LogisticModel,
    PropagationModel,
    SPDModel,
)
from torchlong.models.geodesic.population import GeodesicPopulation
from torchlong.models.geodesic.problem import GeodesicProblem
from torchlong.models.geodesic.trajectory import GeodesicTrajectory
from torchlong.models.noise_laws import NoiseLaw, check_noise_law, describe_law
from torchlong.models.piecewise.options import PiecewiseLogisticModel, PiecewiseModel
from torchlong.models.piecewise.population import PiecewisePopulation
from torchlong.models.piecewise.problem import PiecewiseProblem
from torchlong.models.piecewise.trajectory import PiecewiseTrajectory
from torchlong.models.population import Population
from torchlong.models.results import Anatomies, Channels, Parameters, Problem, Result, Trajectory
from torchlong.models.scores.channel import ScoreChannel
from torchlong.models.shape.channel import ShapeChannel
from torchlong.models.shape.defaults import check_follow_up, choose
from torchlong.models.shape.options import ShapeModel
from torchlong.models.shape.population import ShapePopulation
from torchlong.models.shape.problem import ShapeProblem, prepared
from torchlong.models.shape.trajectory import ShapeTrajectory
from torchlong.models.visits import Visits
from torchlong.sampler.protocol import Values

AnyModel = ShapeModel | GeodesicOptions | PiecewiseModel

_GEODESIC = (LinearModel, LogisticModel, PropagationModel, SPDModel)
_PIECEWISE = (PiecewiseLogisticModel, PiecewiseModel)
_KINDS: tuple[type[AnyModel], ...] = (ShapeModel, *_GEODESIC, *_PIECEWISE)
MODELS = {kind.name: kind for kind in _KINDS}


def bind(model: AnyModel, cohort: Cohort, visits: Visits, start: Values | None = None) -> Problem:
    if isinstance(model, ShapeModel):
        kind = AnatomyProblem if model.anatomy == "own" else ShapeProblem
        return kind(model, cohort, visits, start)
    if isinstance(model, PiecewiseModel):
        return PiecewiseProblem(model, cohort, visits, start)
    return GeodesicProblem(model, cohort, visits)


def open_settings(model: AnyModel, cohort: Cohort, visits: Visits | None) -> dict[str, Any]:
    """What a fit would choose, without its costly start. Shapes can do without ``visits``."""
    if isinstance(model, ShapeModel):
        if visits:
            check_follow_up(cohort.shapes_alone())
        if cohort.is_mixed and visits:
            ClockProblem(model.range, cohort.scores_alone(), visits)
        cohort = with_stand_ins(prepared(model, cohort.shapes_alone())[0])
        settings = choose(model, cohort).as_settings()
        cells = [len(s.cells) for s in cohort.shapes_of(0) if s.cells is not None]
        if np.median(cells or [0]) > 3000 and settings["distance"] != "landmark":
            note("Meshes this fine are slow to fit. Try --decimate 1500.")
        return settings
    settings = bind(model, cohort, visits).settings if visits else {}
    return {name: x for name, x in settings.items() if name not in ("manifold", "flat")}


def restore(
    name: str,
    tensors: dict[str, Tensor],
    settings: dict[str, Any],
    parameters: Parameters,
    manifold: Manifold | None,
    channels: Channels | None,
) -> Trajectory:
    if channels:
        assert isinstance(channels.scores.trajectory, GeodesicTrajectory)
        return ClockTrajectory.restore(tensors, channels.scores.trajectory)
    if name == ShapeModel.name:
        # Format 1 knew the paper's model alone, and so does not name it.
        kind = AnatomyTrajectory if settings.get("anatomy") == "own" else ShapeTrajectory
        return kind.restore(tensors, settings, parameters)
    if name in (PiecewiseModel.name, PiecewiseLogisticModel.name):
        return PiecewiseTrajectory.restore(tensors, settings)
    return GeodesicTrajectory.restore(tensors, settings, parameters, manifold)


def restore_anatomies(
    trajectory: Trajectory, individuals: pd.DataFrame, tensors: dict[str, Tensor]
) -> Anatomies | None:
    if isinstance(trajectory, AnatomyTrajectory):
        return OwnAnatomies.restore(trajectory, individuals, tensors)
    return None


def restore_noise_law(settings: dict[str, Any], law: NoiseLaw | None) -> NoiseLaw | None:
    check_noise_law(law)
    wanted, given = (x.get("noise_law") for x in (settings, describe_law(law)))
    if wanted != given:
        raise InputError(
            f"This run has a noise law of your own, and not {given or 'Gaussian noise'}. A run "
            f"holds no code, so open it in Python with load(folder, noise_law={wanted})."
            if wanted
            else "This run has Gaussian noise. Leave out noise_law."
        )
    return law


def population_of(result: Result) -> Population:
    if result.channels:
        return ClockPopulation(result)
    if isinstance(result.trajectory, GeodesicTrajectory):
        return GeodesicPopulation(result, result.trajectory)
    if isinstance(result.trajectory, PiecewiseTrajectory):
        return PiecewisePopulation(result, result.trajectory)
    return ShapePopulation(result)


def channel_of(result: Result) -> Channel:
    if result.channels:
        return ClockChannel(ClockPopulation(result), shape_channel_of(result.of_shapes))
    return shape_channel_of(result) if result.has_shapes else ScoreChannel(population_of(result))


def shape_channel_of(result: Result) -> ShapeChannel:
    own = isinstance(result.trajectory, AnatomyTrajectory)
    return (AnatomyChannel if own else ShapeChannel)(ShapePopulation(result))
