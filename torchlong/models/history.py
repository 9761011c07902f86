"""Subjects' visits under a fitted model, and the forecasts that follow from them."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.errors import InputError
from torchlong.models.laws.features import FeatureLaws
from torchlong.models.modes import Modes, find_modes, likeliest_class
from torchlong.models.population import Population
from torchlong.models.results import CLASS, CLASS_PROBABILITY, Result
from torchlong.models.scores.persistence import Persistence
from torchlong.models.subjects import Subjects

_CELLS_PER_BATCH = 2**21


class ForecastDraws(NamedTuple):
    """Visits to forecast from some draws, and the quantiles that bound their intervals.

    ``noise`` is standard normal, evenly spread, and shared, so that no visit depends on the others.
    With ``carry``, shapes keep their own anatomy. Numbers keep residuals by their ``persistence``.
    ``design`` has the terms of any visit covariates at those visits.
    """

    rows: Tensor
    subject: Tensor
    times: Tensor
    noise: np.ndarray
    tails: list[float]
    carry: bool = True
    persistence: Persistence | None = None
    design: Tensor | None = None


@dataclass(frozen=True, eq=False)
class History:
    subjects: Subjects
    modes: Modes

    @classmethod
    def fitted(cls, population: Population) -> Self:
        """Of the fit's own subjects."""
        subjects = Subjects.fitted(population)
        return cls(subjects, find_modes(subjects, subjects.rows(population.result.individuals)))

    @property
    def result(self) -> Result:
        return self.subjects.population.result

    def table(self) -> pd.DataFrame:
        """The modes, as a fit's ``individuals``."""
        rows, more = self.modes.rows[0], {}
        if self.subjects.population.classes > 1:
            rows, chance = likeliest_class(self.subjects, self.modes)
            more[CLASS_PROBABILITY] = chance.numpy()
        elif self.result.settings.get("classes") == 1:
            more = {CLASS: np.ones(len(rows), int), CLASS_PROBABILITY: np.ones(len(rows))}
        table = self.result.trajectory.table(self.subjects.effects(rows).numpy())
        table.insert(0, "subject", self.subjects.names)
        return table.assign(**more)

    def individuals(self) -> pd.DataFrame:
        """That table of a fit's own subjects, in the fit's order."""
        order = self.result.individuals["subject"]
        return self.table().set_index("subject").loc[order].reset_index()

    def needs_draws(self, carry: bool) -> bool:
        """Whether its forecasts read the draws of the posterior, or only their number."""
        return True

    def forecast(self, request: ForecastDraws) -> dict[str, Any]:
        """By column: the mean and the quantiles of what would be observed, and levels' chances."""
        subjects, (rows, subject, times, noise, tails, _, persistence, design) = (
            self.subjects,
            request,
        )
        (law, parameters), features = subjects.population.noise, self.result.columns.features
        batch, parts, levels = max(1, _CELLS_PER_BATCH // (len(rows) * len(features))), [], []
        method: Any = "nearest" if isinstance(law, FeatureLaws) else "linear"  # a level stays one
        if persistence:
            past = torch.cat([x.predict(rows[:, k]).mean(0) for k, x in subjects.chunks(len(rows))])
        for first in range(0, len(times), batch):
            some = slice(first, first + batch)
            curves = subjects.predict(rows, subject[some], times[some])
            if design is not None:
                curves = curves + subjects.population.shifts(design[some])
            if persistence:
                visits = subject[some], times[some], curves.mean(0)
                curves = curves + persistence.correction(subjects, past, *visits)
            bounds = np.quantile(
                law._scatter(curves, parameters, noise), tails, axis=0, method=method
            )
            means = law._from_mean(law._expected(curves, parameters).mean(0)).numpy()
            parts.append(np.concatenate([means[None], bounds]))
            levels.append({k: x.mean(0) for k, x in law._chances(curves, parameters).items()})
        values = np.concatenate(parts, 1)
        if not np.isfinite(values).all():
            raise InputError(
                "The curves cannot be followed that far. Ask for times nearer the visits."
            )
        names = [name + end for name in features for end in ("", "_lower", "_upper")]
        columns = values.clip(*self.result.bounds()).transpose(2, 0, 1).reshape(len(names), -1)
        chances = {name: torch.cat([x[name] for x in levels]).numpy() for name in levels[0]}
        return dict(zip(names, columns, strict=True)) | chances
