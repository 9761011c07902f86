"""Subjects' visits under a fitted model, and the forecasts that follow from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.errors import InputError
from torchlong.fitting.modes import Modes, likeliest
from torchlong.inference.trajectory import Trajectory
from torchlong.model.model import OUTCOME
from torchlong.model.quantities import CLASS, CLASS_PROBABILITY
from torchlong.model.subjects import Subjects

if TYPE_CHECKING:
    from torchlong.inference.results import Result

_CELLS_PER_BATCH = 2**21


class ForecastDraws(NamedTuple):
    """Visits to forecast from some draws, and the quantiles that bound their intervals.

    ``noise`` is standard normal, evenly spread, and shared, so that no visit depends on the others.
    ``design`` has the curve's columns and the terms of the visit covariates at those visits.
    """

    rows: Tensor
    labels: Tensor | None
    subject: Tensor
    times: Tensor
    noise: np.ndarray
    tails: list[float]
    design: Tensor | None = None

    def of_visits(self, chosen: Tensor) -> "ForecastDraws":
        design = None if self.design is None else self.design[chosen]
        return self._replace(subject=self.subject[chosen], times=self.times[chosen], design=design)


@dataclass(frozen=True, eq=False)
class History:
    """``cases`` are the subjects in each class that they may be in, and ``modes`` are of those."""

    result: "Result"
    cases: Subjects
    modes: Modes

    @cached_property
    def subjects(self) -> Subjects:
        """Each in their most probable class."""
        if self.cases.owner is None:
            return self.cases
        return replace(self.cases.select(self._likeliest[0]), owner=None)

    @property
    def rows(self) -> Tensor:
        """``(subjects, p)``: their modes in that class."""
        rows = self.modes.rows[0]
        return rows if self.cases.owner is None else rows[self._likeliest[0]]

    def table(self) -> pd.DataFrame:
        """The modes, as a fit's ``individuals``."""
        table = table_of(self.result.trajectory, self.cases, self.modes)
        if self.result.settings.get("classes") == 1:
            return table.assign(**{CLASS: 1, CLASS_PROBABILITY: 1.0})
        return table

    def individuals(self) -> pd.DataFrame:
        """That table of a fit's own subjects, in the fit's order."""
        order = self.result.individuals["subject"]
        return self.table().set_index("subject").loc[order].reset_index()

    @property
    def needs_draws(self) -> bool:
        """Whether its forecasts read the draws of the posterior, or only their number."""
        return True

    def forecast(self, request: ForecastDraws) -> dict[str, Any]:
        """By column: the mean and the quantiles of what would be observed, and levels' chances."""
        rows, labels, subject, times, normal, tails, design = request
        subjects, result = self.subjects.given(labels), self.result.of_scores
        noise = result.model.noise
        features, longest = result.columns.features, int(subjects.data.counts.max())
        cells = len(rows) * len(features) * (longest if noise.is_serial else 1)
        batch, parts, levels = max(1, _CELLS_PER_BATCH // cells), [], []
        method: Any = "nearest" if noise.levels else "linear"  # a level stays one
        for first in range(0, len(times), batch):
            some, values = slice(first, first + batch), result.values[OUTCOME]
            terms = None if design is None else design[some]
            curves = subjects.predict(rows, subject[some], times[some], terms)
            if noise.is_serial:
                own = subjects.select(subject[some])
                past = own.predict(rows[:, subject[some]])
                values, curves = noise.ahead(values, own.data, past, times[some], curves)
            bounds = np.quantile(noise.scatter(values, curves, normal), tails, 0, method=method)
            means = noise.from_mean(noise.expected(values, curves).mean(0)).numpy()
            parts.append(np.concatenate([means[None], bounds]))
            levels.append({k: x.mean(0) for k, x in noise.chances(values, curves).items()})
        found = np.concatenate(parts, 1)
        if not np.isfinite(found).all():
            raise InputError(
                "The curves cannot be followed that far. Ask for times nearer the visits."
            )
        names = [name + end for name in features for end in ("", "_lower", "_upper")]
        columns = found.clip(*result.bounds()).transpose(2, 0, 1).reshape(len(names), -1)
        return dict(zip(names, columns, strict=True)) | {
            f"{name}_probability_{level}": chances
            for name, own in noise.levels.items()
            for level, chances in zip(
                own, torch.cat([x[name] for x in levels]).numpy().T, strict=True
            )
        }

    @cached_property
    def _likeliest(self) -> tuple[Tensor, Tensor]:
        return likeliest(self.cases, self.modes)


def table_of(trajectory: Trajectory, cases: Subjects, modes: Modes) -> pd.DataFrame:
    """Each subject's mode in their most probable class, with that class's probability."""
    subjects, rows, more = cases, modes.rows[0], {}
    if cases.owner is not None:
        best, chances = likeliest(cases, modes)
        subjects, rows, more = cases.select(best), rows[best], {CLASS_PROBABILITY: chances.numpy()}
    table = trajectory.table(subjects.effects(rows), subjects.labels)
    table.insert(0, "subject", subjects.names)
    return table.assign(**more)
