"""Random effects whose means are linear in the covariates: normal, or Laplace for the sources."""

import math
from collections.abc import Sequence
from copy import copy

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlong.model.blocks import Effects
from torchlong.model.panel import Panel
from torchlong.model.parameters import Parameter
from torchlong.model.prior import Prior
from torchlong.model.quantities import POSITIVE, Effect, Quantity
from torchlong.model.short_cuts import Total
from torchlong.model.terms import Terms
from torchlong.sampler.proposals import cholesky
from torchlong.sampler.protocol import Values

SOURCE_EFFECT_STD = 5.0
"""In the sampler, of the prior of a standardised covariate's effect on a standard random effect.

The data fix only the product of that effect and the curve's loadings. Where a source is absent,
its loadings would shrink to nothing and the effect would grow without bound.
"""

# The prior is this power of the standard deviations. It keeps a variance that is truly zero
# positive, at a cost of about half as much log-likelihood.
_STD_POWER = 0.05
# The prior of the covariates' effects on standard effects has tails so heavy that it costs at most
# this much log-likelihood for each absent source, however large the effect.
_SOURCE_POWER = 0.15
_ROUNDING = 0.15  # of the corner of Laplace's density, in its standard deviations


class RandomEffects(Effects):
    """Any standard effects come last.

    Parameters
    ----------
    correlated
        Whether the covariance of those that are not standard is full, or diagonal.
    laplace
        Whether the standard effects have Laplace's distribution.
    imagined
        The sampler's M-step counts so many more subjects, with independent effects of the declared
        standard deviations. A chain could not leave a variance of zero.
    shrinkage
        The prior of the correlations is inverse Wishart, and worth so many subjects.
    correlation
        The name under which to report that of the first two effects.
    """

    has_statistics = True
    _rounding = 0.0
    _source_std = SOURCE_EFFECT_STD

    def __init__(
        self,
        effects: Sequence[Effect],
        terms: Terms,
        correlated: bool = False,
        laplace: bool = False,
        imagined: float = 1.0,
        shrinkage: float = 0.0,
        correlation: str = "",
    ) -> None:
        self.effects, self.terms, self.correlated = effects, terms, correlated
        self.term_names, self._shifting = terms.names, terms.shifting(effects)
        self._shifts = self._shifting.tolist()  # reading a device's tensor would wait for it
        self._shifts_all = all(map(all, self._shifts))
        self.laplace, self.rotates = laplace, not laplace
        self._imagined, self._shrinkage, self._correlation = imagined, shrinkage, correlation
        self._scaled = [x for x in effects if not x.standard]
        stds = terms.spreads.new_tensor([1.0 if x.standard else x.std for x in effects])
        self._stds, first = stds[: len(self._scaled)], self.start(stds)
        names = [f"{x.label}_std" for x in self._scaled]
        spread = ("root", "covariance root") if correlated else ("std", "positive")
        self.parameters = [
            Parameter(spread[0], first[spread[0]], spread[1], traced_as=names),
            Parameter("coefficients", first["coefficients"], scale=stds / terms.spreads[:, None]),
        ]

    def regressors(self, data: Panel) -> Tensor:
        """``(subjects, terms)``."""
        return data.design

    def prior(self, values: Values, data: Panel) -> Prior:
        means = self.regressors(data) @ self._coefficients(values)
        root = self._root(values) if self.correlated else self.stds(values)
        normal = 0 if self.correlated else len(self._scaled)
        return Prior(means, root, normal=normal, laplace=self.laplace, rounding=self._rounding)

    def smoothed(self) -> "RandomEffects":
        other = copy(self)
        other._rounding = _ROUNDING
        return other

    def stds(self, values: Values) -> Tensor:
        if self.correlated:
            return self._root(values).norm(dim=1)
        return pad(values["std"], (0, len(self.effects) - len(self._scaled)), value=1.0)

    def start(self, stds: Tensor) -> Values:
        own = stds[: len(self._scaled)]
        spread = {"root": own.diag()} if self.correlated else {"std": own}
        return spread | {"coefficients": stds.new_zeros(len(self.terms.spreads), len(stds))}

    def baseline(self, values: Values) -> Tensor:
        return -self.terms.means @ self._coefficients(values)

    def rotated(self, values: Values, places: slice, axes: Tensor) -> Values:
        coefficients = values["coefficients"].clone()
        coefficients[:, places] = coefficients[:, places] @ axes
        return values | {"coefficients": coefficients}

    def log_prior(self, values: Values) -> Tensor:
        diagonal = values["root"].diagonal().abs() if self.correlated else values["std"]
        total = _STD_POWER * diagonal.log().sum() + self.log_source_prior(self._on_sources(values))
        if not self._shrinkage:
            return total
        root = values["root"] / values["root"].norm(dim=1, keepdim=True)
        scatter = torch.linalg.inv_ex(root).inverse.square().sum()
        return total - self._shrinkage * (scatter / 2 + root.diagonal().abs().log().sum())

    def log_source_prior(self, effects: Tensor) -> Tensor:
        """Of the effects ``(terms, standard effects)`` of standardised covariates."""
        identity = torch.diag(effects.new_ones(effects.shape[1]))
        return -_SOURCE_POWER * (identity + effects.T @ effects).logdet()

    def report(self, values: Values) -> list[Quantity]:
        found = (
            self._covariance(values["root"]) if self.correlated else self._spreads(values["std"])
        )
        return found + [
            Quantity(f"{effect.label}[{term}]", value, unit=effect.unit)
            for term, *rows in zip(
                self.terms.names, values["coefficients"], self._shifts, strict=False
            )
            for effect, value, shifts in zip(self.effects, *rows, strict=True)
            if shifts
        ]

    def statistics(self, effects: Tensor, data: Panel) -> Values:
        both = torch.cat([self.regressors(data), effects], 1)
        return {"products": both.T @ both, "count": effects.new_full((), len(effects))}

    def maximise(self, statistics: Values) -> Values:
        terms, scaled, count = len(self.terms.spreads), len(self._scaled), statistics["count"]
        products = statistics["products"]
        scatter, coefficients = products[terms:, terms:][:scaled, :scaled], products[:terms, terms:]
        if terms:
            normal = products[:terms, :terms]
            own, standard = coefficients.tensor_split([scaled], 1)
            least_squares = torch.linalg.solve_ex(normal, own).result
            coefficients = torch.cat([least_squares, self._shrunk(normal, standard)], 1)
            scatter = scatter - own.T @ least_squares
            if not self._shifts_all:
                coefficients = self._restricted(products[:terms], scatter)
                change = coefficients[:, :scaled] - least_squares
                scatter = scatter + change.T @ normal @ change
        imagined, count = self._imagined * self._stds.square(), count + self._imagined
        if self.correlated:
            spread = {"root": cholesky(scatter / count, imagined / count)}
        else:
            spread = {"std": ((scatter.diagonal().clamp(min=0) + imagined) / count).sqrt()}
        return spread | {"coefficients": coefficients}

    def errors(self, values: Values, subjects: int) -> Values:
        coefficients = self.stds(values) / self.terms.spreads[:, None] / subjects**0.5
        return super().errors(values, subjects) | {"coefficients": coefficients.flatten()}

    def centre(self, values: Values, residuals: Tensor, free: Tensor, total: Total) -> Tensor:
        """One imagined subject stands at zero, so that a small class moves less."""
        if self.laplace:  # for its standard effects, a step of Fisher's scoring towards the median
            normal, standard = residuals.tensor_split([len(self._scaled)], 1)
            residuals = torch.cat([normal, standard.sign() / math.sqrt(2)], 1)
        sums = total(pad(residuals, (1, 0), value=1.0).sum(0))
        means = sums[1:] / (sums[0] + 1)
        if not self.correlated:
            return free * means
        precision = free[:, None] * torch.cholesky_inverse(self._root(values))
        return torch.linalg.solve_ex(precision * free + (1 - free).diag(), precision @ means).result

    def mixing(
        self, effects: Tensor, data: Panel, step: float, total: Total
    ) -> tuple[Tensor, Tensor]:
        """For Laplace's distribution, a natural-gradient step of independent component analysis."""
        terms, identity = len(self.terms.spreads), torch.diag(effects.new_ones(effects.shape[1]))
        penalty: Tensor | float = 0.0
        if terms:
            regressors = self.regressors(data)
            products = total(regressors.T @ torch.cat([regressors, effects], 1))
            normal, right = products.tensor_split([terms], 1)
            least_squares = torch.linalg.solve_ex(normal, right).result
            effects = effects - regressors @ least_squares
            penalty = least_squares.T * self._ridge @ self._shrunk(normal, right)
        scores = math.sqrt(2) * effects.sign() if self.laplace else effects
        products, count = total(effects.T @ scores), total(effects.new_full((), len(effects)))
        if not self.laplace:  # one imagined subject keeps the covariance invertible
            return whitening((products + penalty + identity) / (count + 1), step)
        change = (0.3 * step * (products / count - identity)).clamp(-0.3, 0.3)
        mixing, unmixing = torch.linalg.matrix_exp(torch.stack([change, -change]))
        return mixing, unmixing

    def _coefficients(self, values: Values) -> Tensor:
        """Where a term does not shift an effect, its coefficient changes no density."""
        return (
            values["coefficients"] if self._shifts_all else values["coefficients"] * self._shifting
        )

    def _restricted(self, products: Tensor, scatter: Tensor) -> Tensor:
        """By generalised least squares (Zellner 1962), from the unrestricted residuals' scatter."""
        (normal, right), kept = products.tensor_split([len(products)], 1), self._shifting.flatten()
        precision = kept.new_ones(len(self.effects)).diag()
        if self.correlated:
            precision[: len(scatter), : len(scatter)] = torch.cholesky_inverse(cholesky(scatter))
        ridge = self._ridge[:, None] * kept.new_tensor([x.standard for x in self.effects])
        matrix = torch.kron(normal.contiguous(), precision) + ridge.flatten().diag()
        pulls = kept * (right @ precision).flatten()
        return torch.linalg.solve_ex(
            kept[:, None] * matrix * kept + (1 - kept).diag(), pulls
        ).result.view_as(right)

    def _root(self, values: Values) -> Tensor:
        root, standard = values["root"], len(self.effects) - len(self._scaled)
        return torch.block_diag(root, root.new_ones(standard).diag()) if standard else root

    @property
    def _ridge(self) -> Tensor:
        return (self.terms.spreads / self._source_std).square()

    def _shrunk(self, normal: Tensor, right: Tensor) -> Tensor:
        return torch.linalg.solve_ex(normal + self._ridge.diag(), right).result

    def _on_sources(self, values: Values) -> Tensor:
        return self.terms.spreads[:, None] * self._coefficients(values)[:, len(self._scaled) :]

    def _spreads(self, stds: Tensor) -> list[Quantity]:
        return [
            Quantity(f"{x.label}_std", std, bounds=POSITIVE, unit=x.unit, is_spread=True)
            for x, std in zip(self._scaled, stds, strict=True)
        ]

    def _covariance(self, root: Tensor) -> list[Quantity]:
        covariance, effects = root @ root.T, self._scaled
        rows = [f"{a.label}_std" if a is b else None for a in effects for b in effects]
        units = [a.unit for a in effects for _ in effects]
        whole = Quantity("covariance", covariance, None, rows, POSITIVE, units, True, True)
        if not self._correlation:
            return [whole]
        correlation = covariance[0, 1] / covariance.diagonal()[:2].prod().sqrt()
        return [whole, Quantity(self._correlation, correlation, bounds=(-1.0, 1.0))]


def whitening(covariance: Tensor, step: float) -> tuple[Tensor, Tensor]:
    """Its power ``step / 2``, and the inverse of that."""
    sizes, axes = torch.linalg.eigh(covariance)
    mixing, unmixing = ((axes * sizes**power) @ axes.T for power in (step / 2, -step / 2))
    return mixing, unmixing
