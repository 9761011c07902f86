"""Subjects' shapes and scores under one clock: either kind of visit forecasts the other."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.models.clock.evidence import Clocked, ShapeEvidence
from torchlong.models.clock.link import SCORES
from torchlong.models.clock.population import ClockPopulation, shape_design
from torchlong.models.history import ForecastDraws, History
from torchlong.models.modes import Modes, find_modes
from torchlong.models.population import tensor
from torchlong.models.results import Result
from torchlong.models.shape.history import PaceChances, ShapeHistory, forecast_unseen
from torchlong.models.shape.population import ShapePopulation, shape_trajectory
from torchlong.models.shape.residuals import volume
from torchlong.models.subjects import Subjects
from torchlong.models.warp import SOURCES, AffineWarp

_NODES = np.linspace(-5, 5, 41)  # of the quadrature over the shapes' log-pace, in its deviations
_OF_TIMING = ("time_shift", "log_acceleration", "onset")


def with_shape_columns(individuals: pd.DataFrame, shapes: pd.DataFrame) -> pd.DataFrame:
    """The shapes' sources and rates, which are missing for a subject who has no shapes."""
    return individuals.merge(shapes.drop(columns=list(_OF_TIMING)), "left", on="subject")


def clocked_subjects(
    population: ClockPopulation, scores: Cohort, shapes: ShapeEvidence | None
) -> Subjects:
    """Of a cohort of scores in its canonical order."""
    names = pd.Series(scores.subjects, dtype=object)
    values = population.as_evidence(np.asarray(scores.values), scores.censored)
    evidence = Clocked.of(values, names, scores.times, shapes)
    return Subjects.of(population, scores, evidence)


@dataclass(frozen=True, eq=False)
class ClockHistory(History):
    """``shapes`` is the history of the subjects who have any, under the shapes' own model."""

    shapes: ShapeHistory | None
    evidence: ShapeEvidence | None

    @classmethod
    def of(
        cls, population: ClockPopulation, scores: Cohort, shapes: ShapeHistory | None
    ) -> "ClockHistory":
        found = ShapeEvidence.of(shapes.subjects, shapes.modes.rows[0]) if shapes else None
        subjects = clocked_subjects(population, scores, found)
        return cls(subjects, find_modes(subjects), shapes, found)

    @cached_property
    def informed(self) -> ShapeHistory | None:
        """The shapes' history, with the paces that both channels tell."""
        return self.shapes and self.shapes.with_paces(self._paces())

    def table(self) -> pd.DataFrame:
        table = super().table()
        if self.informed:
            return with_shape_columns(table, self.informed.table())
        return table.reindex(columns=self.result.individuals.columns)

    def forecast(self, request: ForecastDraws) -> dict[str, Any]:
        """A subject with no shapes gets the population's, in the model's frame."""
        population, evidence = self._population, self.subjects.evidence
        assert isinstance(evidence, Clocked)
        subjects = replace(self.subjects, population=population.scores, evidence=evidence.scores)
        scores = History(subjects, Modes(*(part[..., SCORES] for part in self.modes)))
        columns = scores.forecast(request._replace(rows=request.rows[..., SCORES]))

        seen, parts = torch.isin(request.subject, self._scanned), []
        if self.informed and seen.any():
            own = request._replace(subject=request.subject[seen], times=request.times[seen])
            parts.append(self.informed.forecast(self.for_shapes(own)))
        if not seen.all():
            factors = self._unseen_factors(
                request.rows, request.subject[~seen], request.times[~seen]
            )
            parts.append(forecast_unseen(_on_the_clock(self._population), factors, request))
        order = torch.cat([seen.nonzero(), (~seen).nonzero()])[:, 0].argsort().tolist()
        for name in parts[0]:
            cells = [cell for part in parts for cell in part[name]]
            columns[name] = [cells[place] for place in order]
        return columns

    def for_shapes(self, request: ForecastDraws) -> ForecastDraws:
        """The same request, of subjects who have shapes, in the shapes' own coordinates."""
        assert self.evidence
        who = self._scanned
        timing = self._population.link.timing(request.rows[:, who])
        rows = self.evidence.rows(
            timing, self.subjects.middles[who], self._source_noise(request.rows)
        )
        return request._replace(
            rows=rows, subject=torch.searchsorted(who, request.subject.contiguous())
        )

    @property
    def _population(self) -> ClockPopulation:
        assert isinstance(self.subjects.population, ClockPopulation)
        return self.subjects.population

    @cached_property
    def _scanned(self) -> Tensor:
        """The places of the subjects who have shapes."""
        names = self.evidence.names if self.evidence else []
        return torch.from_numpy(pd.Index(self.subjects.names).get_indexer(names))

    def _unseen_factors(self, rows: Tensor, who: Tensor, times: Tensor) -> Tensor:
        """``(draws, visits, f)``, with sources from their prior."""
        middles, design = self.subjects.middles, self.subjects.design.numpy()
        stages, paces = self._population.link.timing(rows[:, who]).unbind(-1)
        stages = stages + paces * (times - middles[who])
        prior = ShapePopulation(self.result.of_shapes).prior(
            middles, tensor(shape_design(self.result, design))
        )
        sources = prior.means[who, SOURCES] + self._source_noise(rows)
        return torch.cat([stages[..., None], sources], -1)

    def _source_noise(self, rows: Tensor) -> Tensor:
        """``(draws, 1, sources)``, of mean zero. Being shared, it ties no subject to another."""
        count = shape_trajectory(self.result.of_shapes).sources
        noise = tensor(np.random.default_rng(0).standard_normal((len(rows), 1, count)))
        return noise - noise.mean(0)

    def _paces(self) -> PaceChances:
        """By quadrature, along the line on which the other coordinates follow that pace."""
        subjects, link = self.subjects.select(self._scanned), self._population.link
        modes, curvatures = (x[0, self._scanned] for x in (self.modes.rows, self.modes.curvatures))
        axes = torch.diag(modes.new_ones(modes.shape[1]))
        gradient = link.log_paces(axes) - link.pace_offset
        lines = torch.linalg.solve(curvatures, gradient.expand_as(modes))
        lines = lines / (lines @ gradient).sqrt()[:, None]
        rows = modes + tensor(_NODES)[:, None, None] * lines
        heights = [some.log_joint(rows[:, chosen]) for chosen, some in subjects.chunks(len(rows))]
        chances = torch.cat(heights, 1).softmax(0)
        return PaceChances(link.log_paces(rows).T.numpy(), chances.T.numpy())


def _on_the_clock(population: ClockPopulation) -> Result:
    """The shapes, with what their curves leave of the volumes at the stages that the clock gives.

    By the shapes alone, most of a subject's stage would count there as anatomy, and so twice.
    """
    result, shapes = population.result, population.result.of_shapes
    subjects, trajectory = shapes.visits["subject"], shape_trajectory(shapes)
    middles = tensor(result.visits.groupby("subject")["time"].mean()[subjects])
    effects = tensor(result.individuals.set_index("subject").loc[subjects, population.names])
    rows = AffineWarp(middles - result.parameters["reference_time"]).rows(effects)
    stages, paces = population.link.timing(rows).T
    sources = trajectory.stages_and_sources(
        shapes.individuals.set_index("subject").loc[subjects], shapes.times
    )[1]
    points = trajectory.points(stages + paces * (tensor(shapes.times) - middles), sources)
    curves = [[*map(volume, x)] for x in trajectory.meshes(points.numpy()).values()]
    left = shapes.local["volumes"] - np.transpose(curves)
    if "weights" in shapes.local:
        left[shapes.local["weights"] == 0] = np.nan
    return replace(shapes, local=shapes.local | {"volume_residuals": left})
