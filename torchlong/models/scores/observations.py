"""A cohort's numbers, as the likelihood of a model holds them."""

from copy import copy
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.models.laws.estimation import FeatureNoise
from torchlong.models.laws.features import ALL, FeatureLaws
from torchlong.models.noise import LEAST_NOISE, GaussianNoise, GeneralNoise
from torchlong.models.noise_laws import Gaussian, NoiseLaw
from torchlong.models.results import Parameters
from torchlong.models.scores.law_checks import check_law, starting_parameters
from torchlong.models.visits import Visits
from torchlong.sampler.protocol import Values, Watched

NOISES = ("shared", "per-feature")

_LEAST_ERROR = 0.01  # of a parameter of the noise, as the convergence test counts it


class Observations:
    """Values ``(visits, features)`` under Gaussian noise, with zero weight where they are missing.

    The user's values are ``origin + scale * values``, and ``unit`` is the size of that scale.
    """

    def __init__(
        self,
        cohort: Cohort,
        visits: Visits,
        noise: str,
        origin: np.ndarray,
        scale: np.ndarray,
        weights: Tensor | None = None,
    ) -> None:
        self.visits, self.features, self.shared = visits, cohort.columns.features, noise == "shared"
        values = (np.asarray(cohort.values) - origin) / scale
        cells, self.origin, self.scale = map(visits.middle.new_tensor, (values, origin, scale))
        self.seen, self.values = cells.isfinite().double(), cells.nan_to_num(0.0)
        self.weights = self.seen if weights is None else self.seen * weights
        self.unit, variances = self.scale.abs(), cells.new_tensor(np.nanvar(values, axis=0))
        counts, floor = (
            visits.total(self.seen),
            LEAST_NOISE**2 * self._channels(variances * len(values)),
        )
        self.noise = GaussianNoise(self._channels(counts), floor, self._channels(counts.sum(0)))

    def part(self, visits: Visits) -> Self:
        """Of some of the subjects."""
        some, rows = copy(self), visits.rows
        some.visits = visits
        some.seen = self.seen[rows]
        some.noise = self.noise.select(visits.members)
        some.values, some.weights = self.values[rows], self.weights[rows]
        return some

    def net_of(self, design: np.ndarray) -> Self:
        """Less the effects of ``design (visits, terms)``, as change within subjects shows them."""
        if not design.shape[1]:
            return self
        other, visits, seen = copy(self), self.visits, self.seen[..., None]
        terms = torch.column_stack([self.values.new_tensor(design), visits.offset])
        table = seen * torch.cat(
            [terms[:, None].expand(-1, seen.shape[1], -1), self.values[..., None]], -1
        )
        means = visits.total(table) / visits.total(seen).clamp(min=1)
        arms, values = (seen * (table - means[visits.subject])).movedim(1, 0).tensor_split([-1], -1)
        effects = (torch.linalg.pinv(arms, rtol=1e-8) @ values)[:, :-1, 0]
        other.values = self.seen * (self.values - terms[:, :-1] @ effects.T)
        return other

    def misfit(self, predicted: Tensor) -> Tensor:
        return self.visits.total(self._channels(self.weights * (predicted - self.values).square()))

    def precisions(self, predicted: Tensor, parameters: Values) -> Tensor:
        """``(visits, features)``: the curvature of the log-likelihood in the curves."""
        return self.weights / parameters["noise_variance"]

    def report(self, parameters: Values) -> Parameters:
        deviations = parameters["noise_variance"].sqrt() * self.unit
        return Gaussian()._reported({"std": deviations}, self.shared)

    def watch(self, parameters: Values) -> dict[str, Watched]:
        return self.noise.watch(parameters, self.unit, self.features, _LEAST_ERROR)

    def _channels(self, values: Tensor) -> Tensor:
        return values.sum(-1, keepdim=True) if self.shared else values


class GeneralObservations:
    """The same under any law, which sees the whole ``cohort`` unscaled.

    ``parameters`` are those of the start, under Gaussian noise.
    """

    def __init__(
        self, gaussian: Observations, cohort: Cohort, law: NoiseLaw, parameters: Values
    ) -> None:
        self.visits = gaussian.visits
        self.features = gaussian.features
        self.shared = gaussian.shared
        self.origin, self.scale, self.unit = gaussian.origin, gaussian.scale, gaussian.unit
        cells, subject = self.unit.new_tensor(cohort.values), self.visits.subject
        # A missing cell gets a value and a curve that the law allows, and is then left out.
        usual, self._blank = cells.nanmedian(0).values, cells.nanmean(0)
        self._seen = (cells := cells[self.visits.rows]).isfinite()
        if not torch.equal(gaussian.weights, gaussian.seen):
            raise InputError(
                "Only Gaussian noise allows for this manifold's weights on its coordinates. "
                "Leave out noise_law and censor, and any cell such as <8."
            )
        values = torch.where(self._seen, cells, usual)
        self._most = int(self.visits.counts.max())
        turns = pd.Series(subject.cpu().numpy())
        self._turn = subject.new_tensor(turns.groupby(turns).cumcount().to_numpy(copy=True))
        spread = parameters["noise_variance"].sqrt() * self.unit
        padded = (
            self._by_subject(values, usual),
            self._by_subject(self._seen, self._seen.new_zeros(1)),
        )
        sizes = 1 if self.shared else len(self.features), self.visits.size
        if isinstance(law, FeatureLaws):
            sides = cells.new_tensor(cohort.censored)[self.visits.rows]
            sides, first = self._by_subject(sides, 0 * usual), {ALL: law.first(spread, usual)}
            self.noise: GeneralNoise = FeatureNoise(
                law._given(sides), *padded, first, *sizes, sides
            )
        else:
            check_law(law, self._blank, first := starting_parameters(law, spread))
            self.noise = GeneralNoise(law, *padded, first, *sizes)

    def part(self, visits: Visits) -> Self:
        some, rows = copy(self), visits.rows
        some.visits, some.noise = visits, self.noise.select(visits.members)
        some._seen, some._turn = self._seen[rows], self._turn[rows]
        return some

    def misfit(self, predicted: Tensor) -> Tensor:
        return self._by_subject(self._curves(predicted), self._blank).flatten(1)

    def precisions(self, predicted: Tensor, parameters: Values) -> Tensor:
        noise, curves = self.noise, self._by_subject(self._curves(predicted), self._blank)
        bend = noise.law._derivatives(noise.values, curves, noise.named(parameters))[1]
        return torch.where(
            self._seen, bend[self.visits.subject, self._turn] * self.scale.square(), 0.0
        )

    def report(self, parameters: Values) -> Parameters:
        return self.noise.law._reported(self.noise.named(parameters), self.shared)

    def watch(self, parameters: Values) -> dict[str, Watched]:
        return self.noise.watch(parameters, self.features, _LEAST_ERROR)

    def _curves(self, predicted: Tensor) -> Tensor:
        return torch.where(self._seen, self.origin + self.scale * predicted, self._blank)

    def _by_subject(self, cells: Tensor, blank: Tensor) -> Tensor:
        table = blank.expand(len(self.visits.names), self._most, cells.shape[1])
        return table.index_put((self.visits.subject, self._turn), cells)


def check_scores(cohort: Cohort, visits: Visits, model: str, least_subjects: int) -> None:
    """That they are neither too few nor too dull to identify the model."""
    if cohort.values is None or cohort.is_mixed:
        raise InputError(
            f"The {model} model fits numbers, but this table has meshes. Use --model shape."
        )
    subject, seen = visits.subject.cpu().numpy(), np.isfinite(cohort.values)
    count = len(np.unique(subject[seen.any(1)]))
    if count < least_subjects:
        raise InputError(
            f"This cohort is too small: with these options, the {model} model needs at least "
            f"{least_subjects} subjects with values to tell how they vary. It has {count}."
        )
    for name, column, mask in zip(cohort.columns.features, cohort.values.T, seen.T, strict=True):
        if len(np.unique(column[mask])) < 2:
            fault = "is always the same" if mask.any() else "is empty"
            raise InputError(
                f"{name!r} {fault}, so it has no trajectory. Leave it out of --features."
            )
        occasions = set(zip(subject[mask], cohort.times[mask], strict=True))
        repeats = len(occasions) - len(set(subject[mask]))
        if repeats < 3:
            raise InputError(
                f"This cohort is too small: {name!r} has {repeats} follow-up values, too few "
                "to tell change from noise. Leave it out of --features, or add visits."
            )
