"""Any model of numbers, with the effects of its visit covariates at the end of its block."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.models.covariates import Covariate, terms_of
from torchlong.models.results import Outcome, StartingPoint
from torchlong.models.scores.density import POPULATION, CurveDensity, CurveProblem, ExtendedDensity
from torchlong.models.shifts.design import (
    VISIT_COVARIATES,
    effect_of,
    visit_design,
)
from torchlong.models.shifts.trend import Trend
from torchlong.sampler.protocol import Latent, Values, Watched

_PRIOR_WIDTH = 20  # all but flat


class ShiftedDensity(ExtendedDensity):
    """``design (visits, terms)`` is of the whole cohort; ``spreads`` are those of the features."""

    def __init__(
        self, inner: CurveDensity, design: Tensor, spreads: Tensor, trend: Trend | None
    ) -> None:
        scales = (spreads / design.std(0)[:, None]).flatten()
        super().__init__(inner, 0 * scales, scales, _PRIOR_WIDTH * scales, scales[:0])
        self._design, self._visit_count = design[inner.visits.rows], len(design)
        self._trend, self.has_trend = trend, trend is not None

    def shifted(self, population: Tensor, curves: Tensor) -> Tensor:
        return torch.addmm(curves, self._design, self._effects(population))

    def with_trend(self, population: Tensor, curves: Tensor, times: Tensor) -> Tensor:
        if not self._trend:
            return curves
        return curves + self._trend.at(times) * self._effects(population)[self._trend.place]

    def _effects(self, population: Tensor) -> Tensor:
        return self._parts(population)[1].view(self._design.shape[1], -1)

    def expand(self, latent: Latent, parameters: Values, step: float) -> Latent:
        own, effects = self.split(latent)
        return self._joined(self.inner.expand(own, parameters, step), effects, latent.individual)

    def watch(self, latent: Latent, parameters: Values) -> dict[str, Watched]:
        own, effects = self.split(latent)
        sizes = effects / self._parts(self.scales[1])[1]
        error = sizes.new_full((), 0.3 * (len(sizes) / self._visit_count) ** 0.5)
        return self.inner.watch(own, parameters) | {"visit_effects": Watched(sizes, error)}

    def _keep(self, rows: slice) -> None:
        super()._keep(rows)
        self._design = self._design[rows]


class ShiftedProblem:
    """Implements :class:`..results.Problem`."""

    rivals: Sequence[StartingPoint] = ()

    def __init__(self, inner: CurveProblem, covariates: list[Covariate], cohort: Cohort) -> None:
        self._inner, self._terms = inner, terms_of(covariates)
        density, (population, individual) = inner.density, inner.latent
        curves = density.predict(population[POPULATION], individual)
        spreads = density.workers.mean((curves - density.workers.mean(curves)).square()).sqrt()
        design = curves.new_tensor(visit_design(covariates, cohort))
        trend = Trend.among(covariates, cohort.columns.time)
        self.density = ShiftedDensity(density, design, spreads + 1e-3 * spreads.mean(), trend)
        block = torch.cat([population[POPULATION], _first_effects(inner, curves, design).flatten()])
        self.latent = Latent({POPULATION: block}, individual)
        self.parameters, self.schedule, self.start = inner.parameters, inner.schedule, inner.start
        self.settings = inner.settings | {VISIT_COVARIATES: [x._asdict() for x in covariates]}

    def outcome(self, latent: Latent, parameters: Values) -> Outcome:
        own, effects = self.density.split(latent)
        rows = effects.view(len(self._terms), -1) * self.density.observations.scale
        found = self._inner.outcome(own, parameters)
        named = dict(zip(map(effect_of, self._terms), rows.tolist(), strict=True))
        return found._replace(parameters=found.parameters | named)


def _first_effects(inner: CurveProblem, curves: Tensor, design: Tensor) -> Tensor:
    """``(terms, features)``, by one Gauss-Newton step from the starting curves."""
    density, own = inner.density, design[inner.density.visits.rows]
    weights = density.observations.precisions(curves, inner.parameters)
    sums = {
        "normal": torch.einsum("vf,va,vb->fab", weights, own, own),
        "right": density.pulls(curves, inner.parameters).T @ own,
    }
    normal, right = density.workers.sums(sums).values()
    return (torch.linalg.pinv(normal, hermitian=True) @ right[..., None])[..., 0].T


def with_shifts(problem: CurveProblem, covariates: list[Covariate], cohort: Cohort) -> CurveProblem:
    return ShiftedProblem(problem, covariates, cohort) if covariates else problem
