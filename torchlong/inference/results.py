"""What every fit leaves behind: a model, its parameters, the subjects' estimates, and a record."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort, Columns
from torchlong.errors import InputError
from torchlong.inference.kinds import Kind, Numbers
from torchlong.inference.trajectory import Trajectory
from torchlong.messages import some
from torchlong.model.model import OUTCOME, Model
from torchlong.model.parameters import ValueTree, tensor
from torchlong.model.quantities import CLASS, Report, as_report
from torchlong.model.subjects import Subjects
from torchlong.sampler.protocol import Values

INTERRUPTED = "it was interrupted"
"""The only objection to a fit that was stopped."""

VALUE, CONSTANT = "value.", "constant."
"""What begins the names of the model's tensors in a run."""


@dataclass(frozen=True, eq=False)
class Data:
    """What a run keeps of the cohort that it was fitted to, in the user's order.

    Attributes
    ----------
    visits
        ``subject`` and ``time``, whatever the user's own ``columns``, and for shapes the
        ``squared_distance``, numbered from 1 if there are several objects.
    observed, censored
        As in the cohort, if it had numbers.
    design
        ``(subjects, terms)`` of any centred covariates.
    visit_design
        By visit: any columns that the curve reads, and then the terms of any visit covariates.
    events
        By visit: the time and the status at the end of the subject's follow-up, if it has one.
    clusters
        ``(subjects,)``: each one's number, from 0, if the standard errors are by cluster.
    """

    columns: Columns
    visits: pd.DataFrame
    observed: np.ndarray | None = None
    censored: np.ndarray | None = None
    design: np.ndarray | None = None
    visit_design: np.ndarray | None = None
    events: np.ndarray | None = None
    clusters: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Record:
    """How a fit was made, and how it went.

    Attributes
    ----------
    settings
        The model's options, with none left open.
    constants
        What was drawn from the data before the fit, and centres and scales its priors.
    convergence
        ``iterations``, ``burn_in``, and the ``objections`` to calling it converged.
    fingerprint
        Digests of the data and of the options, by which a resumed fit knows them again.
    notes, doubts
        How the data were read; and those of the warnings that would make the result wrong.
    """

    settings: dict[str, Any]
    traces: pd.DataFrame
    convergence: dict[str, Any]
    constants: Values = field(default_factory=dict)
    fingerprint: dict[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """In the user's units and order, on the CPU.

    Attributes
    ----------
    name
        Of the recipe that chose the ``model``.
    values, parameters
        The estimate: as the model takes it, and as a user reads it.
    individuals
        Each subject's posterior mode.
    statistics
        ``standard_errors``, ``log_likelihood``, its ``monte_carlo_error`` and the
        ``degrees_of_freedom``, once they have been computed.
    covariance_root
        Then also, by each parameter's path, rows of changes of its coordinates. Their products sum
        to the covariance of the estimates.
    """

    name: str
    model: Model
    values: ValueTree
    parameters: Report
    individuals: pd.DataFrame
    data: Data
    record: Record
    statistics: dict[str, Any] | None = None
    covariance_root: Values | None = None

    @cached_property
    def kind(self) -> Kind:
        """How data of its kind meet it."""
        return Numbers(self)

    @cached_property
    def trajectory(self) -> Trajectory:
        """The columns that its curve reads are at their medians, unless they are given."""
        count, design = len(self.model.curve.columns), self.data.visit_design
        usual = np.zeros(0) if design is None else np.median(design[:, :count], 0)
        is_centred = self.model.curve.fixed_effects
        return Trajectory(self.model, self.values, 0 * usual if is_centred else usual)

    @property
    def of_scores(self) -> "Result":
        """The fit of its numbers alone."""
        return self

    @property
    def has_shapes(self) -> bool:
        """Whether what is drawn or written of it is a mesh, and not a number."""
        return self.data.observed is None

    @property
    def settings(self) -> dict[str, Any]:
        return self.record.settings

    @property
    def columns(self) -> Columns:
        return self.data.columns

    @property
    def visits(self) -> pd.DataFrame:
        return self.data.visits

    @property
    def times(self) -> np.ndarray:
        return self.visits["time"].to_numpy(float, copy=True)

    @property
    def frame(self) -> str | None:
        """Of the shapes' coordinates, if their files stated one."""
        return self.settings.get("frame")

    @property
    def effects(self) -> list[str]:
        """The names of the random effects."""
        return [effect.name for effect in self.model.effects.effects]

    @property
    def suspect_visits(self) -> list[list[Any]]:
        """The subject and the time of each visit that the fit left out."""
        return []

    @property
    def parts(self) -> dict[str, "Result"]:
        """Any fits that it is built on, by the folders that a run keeps them in."""
        return {}

    def tensors(self) -> Values:
        """What a run must hold, beside its data and its summary, to make the model again."""
        values, constants = self.model.tree.flattened(self.values), self.record.constants
        return {VALUE + k: x for k, x in values.items()} | {
            CONSTANT + k: x for k, x in constants.items()
        }

    def at(self, values: ValueTree) -> Self:
        """With another estimate. Its individuals are still the old ones."""
        report = as_report(self.kind.quantities(values))
        return replace(
            self, values=values, parameters=report, statistics=None, covariance_root=None
        )

    def recording(self, **changes: Any) -> Self:
        return replace(self, record=replace(self.record, **changes))

    def with_settings(self, changes: dict[str, Any]) -> Self:
        return self.recording(settings=self.settings | changes)

    def as_scores(self, individuals: pd.DataFrame) -> pd.DataFrame:
        """The same subjects, as the fit of its numbers alone has them."""
        return individuals

    def subject_design(self) -> pd.DataFrame:
        """By subject, in sorted order. With no covariates it has no columns."""
        subjects, design = self.individuals["subject"].to_numpy(object), self.data.design
        matrix = np.zeros((len(subjects), 0)) if design is None else design
        return pd.DataFrame(matrix, subjects).sort_index()

    def clusters(self) -> pd.Series:
        """Each individual's, numbered from 0. By default each subject is a cluster."""
        subjects, codes = self.individuals["subject"].to_numpy(object), self.data.clusters
        return pd.Series(np.arange(len(subjects)) if codes is None else codes, subjects)

    def at_estimates(self) -> tuple[Subjects, Tensor]:
        """The fitted subjects in sorted order, each in their class; and their rows."""
        table = self.individuals.set_index("subject").loc[(subjects := self.kind.subjects).names]
        effects, labels = self.trajectory.effects_in(table)
        return (subjects := subjects.given(labels)), subjects.rows(effects)

    def typical(self, curves: Any) -> np.ndarray:
        """Curves of numbers in the user's units: medians, or an ordinal feature's mean level."""
        return self.model.noise.typical(self.values[OUTCOME], tensor(curves)).numpy()

    def typical_at(self, curves: Any, times: Any) -> np.ndarray:
        """The same, of the trajectory's curves at those times, with any trend in time added."""
        return self.typical(self.with_trend(curves, times))

    def typical_average(self, ages: Any) -> np.ndarray:
        """The same, of the subject whose random effects are all zero."""
        return self.typical_at(self.trajectory.average(ages), ages)

    def with_trend(self, curves: Any, times: Any) -> np.ndarray:
        """The trajectory's curves at those times, plus any visit covariate of the time alone."""
        return (tensor(curves) + self.model.trend(self.values, tensor(np.ravel(times)))).numpy()

    def bounds(self) -> np.ndarray:
        """``(2, features)``: each score's range, if no value left it under built-in noise."""
        ranges, unbounded = self.settings.get("range", {}), np.array([[-np.inf], [np.inf]])
        limits = np.sort([ranges.get(x, unbounded[:, 0]) for x in self.columns.features]).T
        left = ((self.data.observed < limits[0]) | (self.data.observed > limits[1])).any(0)
        return np.where(left | ("noise_law" in self.settings), unbounded, limits)

    def rows_at(self, subjects: Any, times: np.ndarray, effects: pd.DataFrame) -> pd.DataFrame:
        """For each of some visits, its subject's row of ``effects``.

        Any columns that the curve reads and ``effects`` lacks are those of the latest fitted visit.
        """
        rows = effects.set_index("subject").loc[subjects]
        if not (names := self.model.curve.columns):
            return rows
        data = self.kind.subjects.data
        places = pd.Index(data.names).get_indexer(rows.index)
        latest = data.at(torch.from_numpy(places), tensor(times)).columns.numpy()
        known = np.where(places[:, None] < 0, self.trajectory.usual_columns, latest)
        return rows.assign(**{k: x for k, x in zip(names, known.T, strict=True) if k not in rows})

    def fitted_curves(self) -> np.ndarray:
        """``(visits, features)``: what each visit's numbers scatter about."""
        rows, design = self.individuals.set_index("subject"), self.data.visit_design
        rows, names = rows.loc[self.visits["subject"]], self.model.curve.columns
        design = np.zeros((len(rows), 0)) if design is None else design
        rows = rows.assign(**dict(zip(names, design.T, strict=False)))
        curves = tensor(self.trajectory.observe(rows, self.times))
        return self.model.shifted(self.values, [curves], tensor(design[:, len(names) :]))[0].numpy()

    def fitted(self) -> Cohort:
        """The reconstruction of every visit."""
        return self.cohort(self.visits["subject"], self.times, self.typical(self.fitted_curves()))

    def curves(
        self, visits: pd.DataFrame, effects: pd.DataFrame, columns: dict[str, Any]
    ) -> Cohort:
        """At some visits, of subjects with these effects and with any given ``columns``."""
        times = visits["time"].to_numpy(float, copy=True)
        curves = self.trajectory.observe(self._checked_rows(visits, effects, columns), times)
        return self.cohort(visits["subject"], times, self.typical_at(curves, times))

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
        return Cohort(tuple(subjects), times, self.columns, values=observed, truth=truth)

    def _checked_rows(
        self, visits: pd.DataFrame, effects: pd.DataFrame, columns: dict[str, Any]
    ) -> pd.DataFrame:
        if repeated := effects["subject"][effects["subject"].duplicated()].tolist():
            raise InputError(f"The individuals have more than one row for {some(repeated)}.")
        if unknown := sorted(set(visits["subject"]) - set(effects["subject"])):
            raise InputError(
                f"The model does not know the subjects {some(map(repr, unknown))}. Give their "
                "effects as individuals=, or use predict with their history."
            )
        rows = self.rows_at(visits["subject"], visits["time"].to_numpy(float), effects)
        rows = rows.assign(**{k: pd.to_numeric(x, errors="coerce") for k, x in columns.items()})
        count = self.model.classes
        names = [*self.effects, *[CLASS] * (count > 1), *self.model.curve.columns]
        if lacking := [x for x in names if x not in rows or not np.isfinite(rows[x]).all()]:
            raise InputError(f"The individuals need a number in each row of {some(lacking)}.")
        if count > 1 and not rows[CLASS].isin(range(1, count + 1)).all():
            raise InputError(f"The individuals' class must be a whole number from 1 to {count}.")
        return rows
