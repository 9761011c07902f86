"""The models by name: the one place that tells their families apart."""

from dataclasses import replace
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
from torchlong.models.classes.doubts import check_enough
from torchlong.models.classes.population import ClassPopulation
from torchlong.models.classes.problem import ClassProblem, check_classes
from torchlong.models.classes.trajectory import ClassTrajectory, Member
from torchlong.models.clock.channel import ClockChannel
from torchlong.models.clock.population import ClockPopulation
from torchlong.models.clock.problem import ClockProblem
from torchlong.models.clock.trajectory import ClockTrajectory
from torchlong.models.event.problem import STAGE, Event, JointProblem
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
from torchlong.models.laws.choice import stored_laws
from torchlong.models.lines.population import LinePopulation
from torchlong.models.lines.problem import LineProblem
from torchlong.models.lines.trajectory import LineTrajectory
from torchlong.models.noise_laws import NoiseLaw, check_noise_law, describe_law
from torchlong.models.piecewise.options import PiecewiseLogisticModel, PiecewiseModel
from torchlong.models.piecewise.population import PiecewisePopulation
from torchlong.models.piecewise.problem import PiecewiseProblem
from torchlong.models.piecewise.trajectory import PiecewiseTrajectory
from torchlong.models.population import Population
from torchlong.models.results import Anatomies, Channels, Parameters, Problem, Result, Trajectory
from torchlong.models.scores.channel import ScoreChannel
from torchlong.models.scores.density import CurveProblem
from torchlong.models.scores.directions import warn_of_both_ways
from torchlong.models.shape.channel import ShapeChannel
from torchlong.models.shape.defaults import check_follow_up, choose
from torchlong.models.shape.options import ShapeModel
from torchlong.models.shape.population import ShapePopulation
from torchlong.models.shape.problem import ShapeProblem, prepared
from torchlong.models.shape.trajectory import ShapeTrajectory
from torchlong.models.shifts.design import check_free_slopes, choose_visit_covariates
from torchlong.models.shifts.problem import with_shifts
from torchlong.models.visits import Visits
from torchlong.models.wording import in_words
from torchlong.sampler.protocol import Values

AnyModel = ShapeModel | GeodesicOptions | PiecewiseModel

_GEODESIC = (LinearModel, LogisticModel, PropagationModel, SPDModel)
_PIECEWISE = (PiecewiseLogisticModel, PiecewiseModel)
_KINDS: tuple[type[AnyModel], ...] = (ShapeModel, *_GEODESIC, *_PIECEWISE)
_ONE_WAY = (LinearModel.name, LogisticModel.name, PropagationModel.name)
MODELS = {kind.name: kind for kind in _KINDS}


def bind(
    model: AnyModel, cohort: Cohort, visits: Visits, start: Values | None = None, seed: int = 0
) -> Problem:
    """A family of curves or shapes, within whichever other parts the model has."""
    event = _event(model, cohort, visits)
    problem: Problem
    if isinstance(model, ShapeModel):
        if model._class_count > 1:
            check_enough(visits.size, model._class_count)
        kind = AnatomyProblem if model.anatomy == "own" else ShapeProblem
        problem = kind(model, cohort, visits, start)
    else:
        problem = curves = _of_numbers(model, cohort, visits, start)
        if model._class_count > 1:
            problem = ClassProblem(curves, model._class_count, start, seed)
    if model.classes:
        problem.settings["classes"] = model._class_count
    return JointProblem(problem, event) if event else problem


def _of_numbers(
    model: GeodesicOptions | PiecewiseModel, cohort: Cohort, visits: Visits, start: Values | None
) -> CurveProblem:
    problem: CurveProblem
    shifting = choose_visit_covariates(model.visit_covariates, cohort, visits.terms)
    if isinstance(model, PiecewiseModel):
        if model._class_count > 1:
            raise InputError(
                "The piecewise models take no latent classes. Each subject has a pace and an "
                "amplitude of their own in every piece, so look for groups among the individuals."
            )
        problem = PiecewiseProblem(model, cohort, visits, start)
    elif getattr(model, "slopes", "") == "free":
        check_free_slopes(shifting, cohort.columns.time, visits.terms)
        problem = LineProblem(model, cohort, visits)
    else:
        alone = not (shifting or model.event or model._class_count > 1)
        problem = GeodesicProblem(model, cohort, visits, shifting, alone)
        if model.name in _ONE_WAY and not (shifting or model._class_count > 1):
            warn_of_both_ways(model.name, cohort, stored_laws(problem.settings), visits)
    return with_shifts(problem, shifting, cohort)


def _event(model: AnyModel, cohort: Cohort, visits: Visits) -> Event | None:
    markers = [STAGE] if isinstance(model, ShapeModel) else cohort.columns.features
    return None if model.event is None else Event(model.event, cohort, visits, markers)


def open_settings(model: AnyModel, cohort: Cohort, visits: Visits | None) -> dict[str, Any]:
    """What a fit would choose, without its costly start. Shapes can do without ``visits``."""
    if visits:
        _event(model, cohort, visits)
    if isinstance(model, ShapeModel):
        if visits:
            check_follow_up(cohort.shapes_alone())
        if cohort.is_mixed and visits:
            ClockProblem(model, cohort.scores_alone(), visits)
        cohort = with_stand_ins(prepared(model, cohort.shapes_alone())[0])
        settings = choose(model, cohort).as_settings()
        cells = [len(s.cells) for s in cohort.shapes_of(0) if s.cells is not None]
        if np.median(cells or [0]) > 3000 and settings["distance"] != "landmark":
            note("Meshes this fine are slow to fit. Try --decimate 1500.")
        return settings
    if not visits:
        return {}
    problem = _of_numbers(model, cohort, visits, None)
    if model._class_count > 1:
        check_classes(problem, model._class_count)
    return in_words(problem.settings)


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
        kind = AnatomyTrajectory if settings["anatomy"] == "own" else ShapeTrajectory
        return kind.restore(tensors, settings, parameters)
    if name in (PiecewiseModel.name, PiecewiseLogisticModel.name):
        return PiecewiseTrajectory.restore(tensors, settings)
    centre: Member
    if settings.get("slopes") == "free":
        centre = LineTrajectory.restore(tensors, settings)
    else:
        centre = GeodesicTrajectory.restore(tensors, settings, parameters, manifold)
    if "class_shares" in tensors:
        return ClassTrajectory(
            centre, *(tensors[f"class_{x}"] for x in ("courses", "shares", "delays"))
        )
    return centre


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
        kind = "built-in noise laws" if "laws" in settings else "Gaussian noise"
        raise InputError(
            f"This run has a noise law of your own, and not {given or 'Gaussian noise'}. A run "
            f"holds no code, so open it in Python with load(folder, noise_law={wanted})."
            if wanted
            else f"This run has {kind}. Leave out noise_law."
        )
    return law or stored_laws(settings)


def population_of(result: Result) -> Population:
    if result.channels:
        return ClockPopulation(result)
    if isinstance(classes := result.trajectory, ClassTrajectory):
        return ClassPopulation(
            result, classes, population_of(replace(result, trajectory=classes.centre))
        )
    if isinstance(result.trajectory, LineTrajectory):
        return LinePopulation(result, result.trajectory)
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
