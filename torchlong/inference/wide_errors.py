"""Standard errors of a model of many scores, whose whole covariance would be too large to hold.

The subjects can make up only for moves within the span of the velocity and the modulation, so only
those need Louis's identity. Across that span, each score has the errors of its own regression on
the subjects' stages and sources.
"""

import numpy as np
import torch
from torch import Tensor

from torchlong.models.geodesic.population import GeodesicPopulation
from torchlong.models.geodesic.wide import by_score, in_chart, is_wide
from torchlong.models.population import Population, tensor
from torchlong.models.subjects import Subjects
from torchlong.models.warp import factors
from torchlong.sampler.proposals import cholesky

_CURVE = ("position", "velocity", "modulation")
_MOST_TAKEN = 0.9
_SKETCH = 100  # random directions, that stand for the covariance across the span


def has_many_scores(population: Population) -> bool:
    if not isinstance(population, GeodesicPopulation):
        return False
    result, values = population.result, population.values
    plain = result.noise_law is None and not population.hazard and result.visit_design is None
    return plain and is_wide(population.manifold) and len(values["velocity"]) > 1


def shared_directions(population: Population) -> Tensor:
    """``(r, parameters)``: the steps within that span, and those of the subjects' law."""
    values, found = population.values, []
    vectors = torch.vstack([values["velocity"], values["modulation"]])
    for vector in vectors:
        found += [{"position": vector}, {"velocity": vector}]
    rotates = population.result.settings["source_law"] == "gaussian"
    for k, axis in enumerate(torch.diag(vectors.new_ones(len(vectors) - 1))):
        found += [{"modulation": torch.outer(axis, x)} for x in vectors[1 + k * rotates :]]
    for name in [x for x in values if x not in (*_CURVE, "noise")]:
        axes = torch.diag(population.scales[name].flatten())
        found += [{name: axis.view(values[name].shape)} for axis in axes]
    return torch.stack([*map(population.as_steps, found)])


class Across:
    """The errors across the span, from draws ``(draws, subjects, p)`` of the posterior."""

    def __init__(self, subjects: Subjects, rows: Tensor) -> None:
        population = self._population = subjects.population
        assert isinstance(population, GeodesicPopulation)
        frame, who = population.frame, subjects.subject
        stages, sources = factors(rows.mean(0)[who], subjects.times - subjects.middles[who])
        terms = torch.column_stack([torch.ones_like(stages), stages, sources])
        slopes = in_chart(population.manifold, frame, terms)[1] * population.spans
        weighted = subjects.evidence.weighted(slopes, slopes[..., None], population.noise)[..., 0]
        # What a score tells of a subject's own effects, it cannot also tell of the population's.
        spreads = [some.predict(rows[:, k]).var(0) for k, some in subjects.chunks(len(rows))]
        leverages = torch.cat(spreads) * weighted / slopes.where(slopes != 0, 1.0)
        taken = subjects.total(leverages[None])[0].clamp(max=_MOST_TAKEN)
        weighted = weighted * (1 - taken[who])
        # In each score's whitened coordinates, the span's moves have an orthonormal basis.
        roots = cholesky(by_score(terms, slopes * weighted))
        self._unwhiten = torch.linalg.inv(roots.mT)
        moves = roots.mT[..., None] * torch.vstack(frame[1:]).T[:, None, None]
        self._basis = torch.linalg.qr(moves.flatten(0, 1).flatten(1)).Q.unflatten(
            0, roots.shape[:2]
        )
        seen = tensor(np.isfinite(np.asarray(population.result.observed)).sum(0))
        counts = seen - (taken * (2 - taken)).sum(0)
        self._noise = (
            2 * (counts if population.values["noise"].shape[1] > 1 else counts.sum())
        ).rsqrt()

    def signed_directions(self) -> tuple[Tensor, Tensor]:
        """Steps whose squared effects add up to the variance of anything that is one score's own.

        The first count for it, and the second against.
        """
        own = [self._steps(x, 0.0) for x in self._unwhiten.unbind(2)]
        spanned = [self._steps(x, 0.0) for x in (self._unwhiten @ self._basis).unbind(2)]
        noise = self._steps(0 * self._unwhiten[..., 0], 1.0)
        return torch.stack([*own, noise]), torch.stack(spanned)

    def sketch(self) -> Tensor:
        """Random steps, whose products sum to about the covariance."""
        random, basis = np.random.default_rng(0), self._basis.flatten(0, 1)
        white = tensor(random.standard_normal((len(basis), _SKETCH)))
        white = (white - basis @ (basis.T @ white)).unflatten(0, self._basis.shape[:2])
        noises = tensor(random.standard_normal((_SKETCH, *self._noise.shape)))
        pairs = zip((self._unwhiten @ white).unbind(2), noises, strict=True)
        return torch.stack([self._steps(*pair) for pair in pairs]) / _SKETCH**0.5

    def _steps(self, curve: Tensor, noise: Tensor | float) -> Tensor:
        change = dict(zip(_CURVE, (curve[:, 0], curve[:, 1], curve[:, 2:].T), strict=True))
        return self._population.as_steps(change | {"noise": (noise * self._noise).view(1, -1)})
