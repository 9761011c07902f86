"""What every model hands to the sampler, and what every fit leaves behind."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort, Columns
from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.messages import some
from torchlong.models.covariates import coefficients, stored, terms_of
from torchlong.models.noise_laws import NoiseLaw
from torchlong.models.shifts.design import VISIT_COVARIATES, effect_of
from torchlong.models.shifts.trend import Trend
from torchlong.sampler.protocol import Latent, Model, Values
from torchlong.workers import Workers

INTERRUPTED = "it was interrupted"
"""The only objection to a fit that was stopped."""

CLASS = "class"
"""The last of a subject's effects, if the model has latent classes."""

CLASS_PROBABILITY = "class_probability"

Parameters = dict[str, Any]
"""By name, in the user's units: numbers, or lists of them."""

StartingPoint = tuple[Latent, Values]
"""The sampled variables, and the other parameters."""

Objects = dict[str, tuple[Shape, ...]]
"""By the name of an object, its shape at each of some times."""


class Trajectory(Protocol):
    """A model with values, in the user's units, on the CPU.

    ``rows`` has the columns of a fit's ``individuals``, and one row for each of the ``times``.
    """

    @property
    def names(self) -> list[str]:
        """Of the individual effects."""

    @property
    def knot_times(self) -> np.ndarray:
        """Where the pieces of the average curve begin and end. Empty if it has none."""

    def table(self, effects: np.ndarray) -> pd.DataFrame:
        """The rows of ``effects (subjects, p)``, with what follows from them."""

    def tensors(self) -> dict[str, Tensor]:
        """What to store, beside the parameters and settings."""

    def observe(self, rows: pd.DataFrame, times: np.ndarray) -> np.ndarray | Objects:
        """The subjects' curves, free of noise."""

    def average(self, ages: Any) -> np.ndarray | Objects:
        """The curve of a subject whose effects are all zero."""

    def ages_on_average(self, rows: pd.DataFrame, times: np.ndarray) -> np.ndarray:
        """When the average curve is as far along as the subjects are."""

    def times_at(self, rows: pd.DataFrame, age: float) -> np.ndarray:
        """When the subjects are as far along as the average curve is at an age."""

    def possible(self, rows: pd.DataFrame, times: np.ndarray) -> np.ndarray:
        """Whether each visit could be observed, as a shape that has worn through could not."""


class Anatomies(Protocol):
    """What the fitted subjects have of their own, beside their effects."""

    def tensors(self) -> dict[str, Tensor]: ...

    def joined(self, individuals: pd.DataFrame, workers: Workers) -> "Anatomies":
        """Those of all processes, in this order."""

    def observe(self, subjects: Any, times: np.ndarray) -> Objects:
        """Their shapes, free of noise."""

    def simulate(
        self, rows: pd.DataFrame, times: np.ndarray, design: np.ndarray, random: np.random.Generator
    ) -> Objects:
        """Those of new subjects, who each get an anatomy."""


class Outcome(NamedTuple):
    """A fit in the user's units.

    Shapes add ``(visits, objects)`` squared distances, any motions that aligned the visits,
    and the cohort as the model saw it.
    """

    trajectory: Trajectory
    parameters: Parameters
    individuals: pd.DataFrame
    squared_distances: np.ndarray | None = None
    motions: np.ndarray | None = None
    prepared: Cohort | None = None


class Problem(Protocol):
    """A model bound to a cohort, with its starting values.

    ``settings`` are the model's options with none left open, and ``schedule`` holds the changes
    that it asks for to the fast sampler's settings. ``start`` holds whatever was costly to find:
    given that, the constructor makes the same problem again. ``rivals`` are other starting values,
    which may lead to a higher maximum than the sampler's own.
    """

    latent: Latent
    parameters: Values
    settings: dict[str, Any]
    schedule: dict[str, Any]
    start: Values
    rivals: Sequence[StartingPoint]

    @property
    def density(self) -> Model: ...

    def outcome(self, latent: Latent, parameters: Values) -> Outcome: ...


class Channels(NamedTuple):
    """Of a fit of shapes with scores: each under its own model.

    The scores have every visit, and the shapes those at the places ``scanned``.
    """

    shapes: "Result"
    scores: "Result"
    scanned: np.ndarray


@dataclass(frozen=True, eq=False)
class Result:
    """In the user's units and order.

    Attributes
    ----------
    visits
        ``subject`` and ``time``, whatever the user's own ``columns``, and for shapes the
        ``squared_distance``, numbered from 1 if there are several objects.
    observed
        The cohort's values, unless it had shapes.
    convergence
        ``iterations``, ``burn_in``, and the ``objections`` of the convergence test.
    motions
        ``(visits, d + 1, d + 1)``: from each visit's own coordinates to the model's, if aligned.
    fingerprint
        Digests of the data and of the options, by which a resumed fit knows them again.
    design
        ``(subjects, terms)`` of the centred covariates, if there are any.
    local
        For shapes, in place of the meshes: see :mod:`torchlong.models.shape.population`.
    anatomies
        Of a shape model that gives each subject their own.
    fit_statistics
        ``standard_errors``, ``log_likelihood``, its ``monte_carlo_error`` and the
        ``degrees_of_freedom``, once they have been computed.
    noise_law
        The features' laws or the user's own, if the noise is not plainly Gaussian.
    censored, visit_design, events
        By visit, if the fit has any: as in a cohort; the terms of the visit covariates; and the
        time and the status at the end of the subject's follow-up.
    covariance
        Of the estimates, in their population's scales, once the standard errors are known.
    notes, doubts
        How the data were read; and those of the warnings that would make the result wrong.
    channels
        If shapes and scores were fitted together. The rest is then of their clock.
    """

    model: str
    trajectory: Trajectory
    parameters: Parameters
    individuals: pd.DataFrame
    visits: pd.DataFrame
    observed: np.ndarray | None
    columns: Columns
    traces: pd.DataFrame
    convergence: dict[str, Any]
    settings: dict[str, Any]
    motions: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    fingerprint: dict[str, str] = field(default_factory=dict)
    design: np.ndarray | None = None
    local: dict[str, np.ndarray] = field(default_factory=dict)
    fit_statistics: dict[str, Any] | None = None
    anatomies: Anatomies | None = None
    noise_law: NoiseLaw | None = None
    channels: Channels | None = None
    censored: np.ndarray | None = None
    visit_design: np.ndarray | None = None
    events: np.ndarray | None = None
    covariance: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def of_shapes(self) -> "Result":
        """That channel, or the whole if it has but one."""
        return self.channels.shapes if self.channels else self

    @property
    def of_scores(self) -> "Result":
        return self.channels.scores if self.channels else self

    @property
    def has_shapes(self) -> bool:
        """Whether what is drawn or written of it is a mesh, and not a number."""
        return self.observed is None

    @property
    def frame(self) -> str | None:
        """Of the shapes' coordinates, if their files stated one."""
        return self.settings.get("frame")

    @property
    def times(self) -> np.ndarray:
        return self.visits["time"].to_numpy(float, copy=True)

    @property
    def has_stages(self) -> bool:
        """Whether time is warped, so that subjects have an onset and a pace."""
        return self.settings.get("slopes") != "free"

    @property
    def has_own_law(self) -> bool:
        return "noise_law" in self.settings

    @property
    def effects(self) -> list[str]:
        """Those that are numbers, which covariates shift."""
        return [name for name in self.trajectory.names if name != CLASS]

    def typical(self, curves: Any) -> np.ndarray:
        """Curves of numbers in the user's units: medians, or an ordinal feature's mean level."""
        if not (law := self.noise_law):
            return np.asarray(curves)
        cells = torch.from_numpy(np.array(curves, float))
        return law._typical(cells, law._restored(self.parameters)).numpy()

    def typical_at(self, curves: Any, times: Any) -> np.ndarray:
        """Likewise, of the trajectory's curves at those times, with any trend in time added."""
        return self.typical(self.with_trend(curves, times))

    def typical_average(self, ages: Any) -> np.ndarray:
        """Likewise, of the subject whose random effects are all zero."""
        return self.typical_at(self.trajectory.average(ages), ages)

    def with_trend(self, curves: Any, times: Any) -> np.ndarray:
        """The trajectory's curves at those times, plus any visit covariate of the time alone."""
        if not (trend := self.trend):
            return curves
        effects = np.array(self.parameters[effect_of(trend.term)])
        return curves + trend.at(np.array(times, float, ndmin=1)) * effects

    @property
    def trend(self) -> Trend | None:
        return Trend.among(stored(self.settings, VISIT_COVARIATES), self.columns.time)

    def shifts(self, design: np.ndarray | None) -> np.ndarray | float:
        """``(visits, features)``: what visit covariates with those terms add to the curves."""
        if design is None:
            return 0.0
        terms = terms_of(stored(self.settings, VISIT_COVARIATES))
        return design @ np.array([self.parameters[effect_of(x)] for x in terms])

    def with_settings(self, changes: dict[str, Any]) -> "Result":
        """In its channels too."""
        channels = self.channels
        if channels:
            shapes, scores = (x.with_settings(changes) for x in (channels.shapes, channels.scores))
            channels = channels._replace(shapes=shapes, scores=scores)
        return replace(self, settings=self.settings | changes, channels=channels)

    def bounds(self) -> np.ndarray:
        """``(2, features)``: each score's range, if no value left it under a built-in law."""
        ranges, unbounded = self.settings.get("range", {}), np.array([[-np.inf], [np.inf]])
        limits = np.sort([ranges.get(x, unbounded[:, 0]) for x in self.columns.features]).T
        left = ((self.observed < limits[0]) | (self.observed > limits[1])).any(0)
        return np.where(left | self.has_own_law, unbounded, limits)

    @property
    def coefficients(self) -> np.ndarray:
        """``(terms, effects)`` of the covariates."""
        return coefficients(self.parameters, stored(self.settings), self.effects)

    @property
    def suspect_visits(self) -> list[list[Any]]:
        """The subject and the time of each visit that the fit left out."""
        shapes = self.of_shapes
        left_out = np.flatnonzero(shapes.local.get("weights", np.ones(1)) == 0)
        return shapes.visits[["subject", "time"]].iloc[left_out].to_numpy(object).tolist()

    def subject_design(self) -> pd.DataFrame:
        """By subject, in sorted order. With no covariates it has no columns."""
        subjects = self.individuals["subject"].to_numpy(object)
        matrix = np.zeros((len(subjects), 0)) if self.design is None else self.design
        return pd.DataFrame(matrix, subjects).sort_index()

    def observe(self, subjects: Any, times: np.ndarray) -> np.ndarray | Objects:
        """The curves of fitted subjects, in the model's frame."""
        if self.anatomies:
            return self.anatomies.observe(subjects, times)
        return self.trajectory.observe(self.individuals.set_index("subject").loc[subjects], times)

    def fitted(self) -> Cohort:
        """The reconstruction of every visit, in that visit's own coordinates."""
        if self.channels:
            shapes, scores, scanned = self.channels
            return scores.fitted().with_shapes(shapes.fitted(), scanned)
        subjects, times = self.visits["subject"], self.times
        curves = self.observe(subjects, times)
        if isinstance(curves, np.ndarray):
            curves = self.typical(curves + self.shifts(self.visit_design))
        cohort = self.cohort(subjects, times, curves)
        return cohort if self.motions is None else cohort.moved(np.linalg.inv(self.motions))

    def curves(self, visits: pd.DataFrame, effects: pd.DataFrame) -> Cohort:
        """At some visits, of the subjects that have these effects."""
        if repeated := effects["subject"][effects["subject"].duplicated()].tolist():
            raise InputError(f"The individuals have more than one row for {some(repeated)}.")
        if unknown := sorted(set(visits["subject"]) - set(effects["subject"])):
            raise InputError(
                f"The model does not know the subjects {some(map(repr, unknown))}. Give their "
                "effects as individuals=, or use predict with their history."
            )
        rows = effects.set_index("subject").loc[visits["subject"]]
        names = self.trajectory.names
        if lacking := [x for x in names if x not in rows or not np.isfinite(rows[x]).all()]:
            raise InputError(f"The individuals need a number in each row of {some(lacking)}.")
        count = self.settings.get("classes", 1)
        if CLASS in names and not rows[CLASS].isin(range(1, count + 1)).all():
            raise InputError(f"The individuals' class must be a whole number from 1 to {count}.")
        values = rows[self.trajectory.names].to_numpy(float, copy=True)
        times = visits["time"].to_numpy(float, copy=True)
        if self.channels:
            numbers = self.of_scores.typical_at(
                self.trajectory.observe(self.trajectory.table(values), times), times
            )
            scores, shapes = (
                self.of_scores.cohort(visits["subject"], times, numbers),
                self.of_shapes,
            )
            scanned = self._are_fitted(visits, values) & visits["subject"].isin(
                shapes.individuals["subject"]
            )
            if not scanned.any():
                return scores
            own = shapes.curves(visits[scanned], shapes.individuals)
            return scores.with_shapes(own, np.flatnonzero(scanned))
        if self.anatomies and self._are_fitted(visits, values):
            return self.cohort(visits["subject"], times, self.observe(visits["subject"], times))
        curves = self.trajectory.observe(self.trajectory.table(values), times)
        return self.cohort(
            visits["subject"], times, curves if self.has_shapes else self.typical_at(curves, times)
        )

    def _are_fitted(self, visits: pd.DataFrame, effects: np.ndarray) -> bool:
        """Anatomies belong to the fitted subjects, with the fitted effects."""
        fitted = self.individuals.set_index("subject").reindex(visits["subject"])
        return np.allclose(fitted[self.trajectory.names], effects, 1e-9, 1e-9)

    def average_curve(self, ages: Any = None) -> pd.DataFrame:
        """Of a model of numbers, indexed by age; by default over the span of the data."""
        ages = self.ages(101) if ages is None else np.atleast_1d(ages)
        index = pd.Index(ages, name=self.columns.time)
        return pd.DataFrame(self.typical_average(index), index, list(self.columns.features))

    def ages(self, count: int) -> np.ndarray:
        """Even steps along the part of the average trajectory that the data inform.

        That is the stages that subjects were seen at, within the ages that they were seen at.
        """
        rows, seen = self.individuals.set_index("subject").loc[self.visits["subject"]], self.times
        if not len(seen):
            reach = 2 * self.parameters["time_shift_std"]
            return self.parameters["reference_time"] + np.linspace(-reach, reach, count)
        reached = self.trajectory.ages_on_average(rows, seen)
        first, last = max(reached.min(), seen.min()), min(reached.max(), seen.max())
        if first >= last:
            first, last = reached.min(), reached.max()
        return np.linspace(first, last, count)

    def cohort(
        self,
        subjects: pd.Series,
        times: np.ndarray,
        observed: Any,
        truth: pd.DataFrame | None = None,
    ) -> Cohort:
        if isinstance(observed, np.ndarray):
            return Cohort(tuple(subjects), times, self.columns, values=observed, truth=truth)
        cohort = Cohort(tuple(subjects), times, self.columns, truth=truth, frame=self.frame)
        return cohort.with_objects(observed)
