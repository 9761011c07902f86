"""Subjects' shapes and scores under one clock: either kind of visit forecasts the other."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.fitting.modes import find_modes
from torchlong.inference.history import ForecastDraws, History
from torchlong.inference.importance import posterior_draws
from torchlong.model.model import CURVE, EFFECTS
from torchlong.model.parameters import tensor
from torchlong.shapes.anatomy.reconstruction import DRAWS
from torchlong.shapes.clock.evidence import SOURCES, ShapeEvidence, timings_by_visit
from torchlong.shapes.clock.results import ClockResult
from torchlong.shapes.history import ShapeHistory, forecast_unseen
from torchlong.shapes.residuals import volume
from torchlong.shapes.results import ShapeResult

_OF_TIMING = ("time_shift", "log_acceleration", "onset")


def with_shape_columns(individuals: pd.DataFrame, shapes: pd.DataFrame) -> pd.DataFrame:
    """The shapes' sources and rates, which are missing for a subject who has no shapes."""
    return individuals.merge(shapes.drop(columns=list(_OF_TIMING)), "left", on="subject")


@dataclass(frozen=True, eq=False)
class ClockHistory(History):
    """``shapes`` is the history of the subjects who have any, under the shapes' own model."""

    result: ClockResult
    shapes: ShapeHistory | None
    evidence: ShapeEvidence | None

    @classmethod
    def of(cls, result: ClockResult, scores: Cohort, shapes: ShapeHistory | None) -> "ClockHistory":
        """From a cohort of scores in its canonical order."""
        found = ShapeEvidence.of(shapes.subjects, shapes.rows) if shapes else None
        numbers = result.model.noise.scores(np.asarray(scores.values), scores.censored)
        timings = timings_by_visit(pd.Series(scores.subjects, dtype=object), scores.times, found)
        subjects = result.kind.subjects_of(scores, numbers, timings)
        return cls(result, subjects, find_modes(subjects), shapes, found)

    @cached_property
    def informed(self) -> ShapeHistory | None:
        """The shapes' history, with the timings that both channels tell."""
        if not (self.shapes and self.evidence):
            return None
        who, middles = self._scanned, self.subjects.data.middles[self._scanned]
        draws = posterior_draws(self.subjects.select(who), self.modes.select(who), DRAWS, None).rows
        rows = self.evidence.rows(
            self.result.link.timing(draws), middles, self._source_noise(draws)
        )
        return self.shapes.with_draws(self.shapes.subjects.effects(rows).transpose(0, 1))

    def table(self) -> pd.DataFrame:
        table = super().table()
        if self.informed:
            return with_shape_columns(table, self.informed.table())
        return table.reindex(columns=self.result.individuals.columns)

    def forecast(self, request: ForecastDraws) -> dict[str, Any]:
        """A subject with no shapes gets the population's, in the model's frame."""
        columns = super().forecast(request)
        seen, parts = torch.isin(request.subject, self._scanned), []
        if self.informed and seen.any():
            parts.append(self.informed.forecast(self.for_shapes(request.of_visits(seen))))
        if not seen.all():
            own = request.of_visits(~seen)
            own = own._replace(design=self.result.shape_terms(own.design))
            factors = self._unseen_factors(own.rows, own.subject, own.times)
            parts.append(forecast_unseen(_on_the_clock(self.result), factors, own))
        order = torch.cat([seen.nonzero(), (~seen).nonzero()])[:, 0].argsort().tolist()
        for name in parts[0]:
            cells = [cell for part in parts for cell in part[name]]
            columns[name] = [cells[place] for place in order]
        return columns

    def for_shapes(self, request: ForecastDraws) -> ForecastDraws:
        """The same request, of subjects who have shapes, in the shapes' own coordinates."""
        assert self.evidence
        who = self._scanned
        timing = self.result.link.timing(request.rows[:, who])
        rows = self.evidence.rows(
            timing, self.subjects.data.middles[who], self._source_noise(request.rows)
        )
        subject = torch.searchsorted(who, request.subject.contiguous())
        design = self.result.shape_terms(request.design)
        return request._replace(rows=rows, subject=subject, design=design)

    @cached_property
    def _scanned(self) -> Tensor:
        """The places of the subjects who have shapes."""
        names = self.evidence.names if self.evidence else []
        return torch.from_numpy(pd.Index(self.subjects.names).get_indexer(names))

    def _unseen_factors(self, rows: Tensor, who: Tensor, times: Tensor) -> Tensor:
        """``(draws, visits, f)``, with sources from their prior."""
        middles, design = self.subjects.data.middles, self.subjects.data.design.numpy()
        stages, paces = self.result.link.timing(rows[:, who]).unbind(-1)
        shapes, terms = self.result.shapes, tensor(self.result.shape_design(design))
        means = (terms @ shapes.values[EFFECTS]["coefficients"])[who, SOURCES]
        stages = stages + paces * (times - middles[who])
        return _factors(shapes, stages, means + self._source_noise(rows))

    def _source_noise(self, rows: Tensor) -> Tensor:
        """``(draws, 1, sources)``, of mean zero. Being shared, it ties no subject to another."""
        count = self.result.shapes.shapes.sources
        noise = tensor(np.random.default_rng(0).standard_normal((len(rows), 1, count)))
        return noise - noise.mean(0)


def _on_the_clock(result: ClockResult) -> ShapeResult:
    """The shapes, with what their curves leave of the volumes at the stages that the clock gives.

    By the shapes alone, most of a subject's stage would count there as anatomy, and so twice.
    """
    shapes = result.shapes
    subjects, trajectory = shapes.visits["subject"], shapes.shapes
    middles = tensor(result.visits.groupby("subject")["time"].mean()[subjects])
    effects = tensor(result.individuals.set_index("subject").loc[subjects, result.effects])
    rows = result.model.coordinates(result.values, middles, None).rows(effects)
    stages, paces = result.link.timing(rows).T
    sources = tensor(shapes.individuals.set_index("subject").loc[subjects, shapes.effects[SOURCES]])
    points = trajectory.points(
        _factors(shapes, stages + paces * (tensor(shapes.times) - middles), sources)
    )
    curves = [[*map(volume, x)] for x in trajectory.meshes(points.numpy()).values()]
    shifted = shapes.local["fitted_volumes"] - shapes.local["net_volumes"]
    left = shapes.local["volumes"] - shifted - np.transpose(curves)
    left[shapes.suspects] = np.nan
    return replace(shapes, local=shapes.local | {"volume_residuals": left})


def _factors(shapes: ShapeResult, stages: Tensor, sources: Tensor) -> Tensor:
    progress = shapes.shapes.curve.progress(shapes.values[CURVE], stages.flatten())
    return torch.cat([progress.view(*stages.shape, 1), sources], -1)
