"""Any model with an event beside it, as the sampler sees it."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import torch
from torch import Generator, Tensor

from torchlong.chunks import Chunks
from torchlong.models.event.hazard import HAZARD, HIGHEST, FollowUp, Hazard, log_likelihood
from torchlong.sampler.blocks import Block
from torchlong.sampler.protocol import Latent, Values, Watched
from torchlong.workers import Workers

_ERRORS = "hazard_errors"
_MOST_WATCHED = 4


class JointDensity:
    """Implements the sampler's protocol around an ``inner`` :class:`..mixed.MixedDensity`.

    The misfit ends with the markers at the nodes of the hazard's quadrature. Given those, the
    log-likelihood is concave in the hazard's coefficients, and its M-step is one of Newton's.
    """

    def __init__(self, inner: Any, hazard: Hazard, follow_up: FollowUp) -> None:
        self.inner, self.hazard, self._follow_up = inner, hazard, follow_up
        times, self._weights = follow_up.nodes()
        self._both, self._prior = inner.visits.with_times(times), hazard.prior(times)
        self._known = hazard.known_predictors(times, inner.visits.design[:, : len(hazard.terms)])
        self._centres, self._scales = times.new_tensor([hazard.centres, hazard.scales])
        self._width = times.shape[1] * len(hazard.markers)

    @property
    def workers(self) -> Workers:
        return self.inner.workers

    @property
    def chunks(self) -> Chunks:
        return self.inner.chunks

    @property
    def blocks(self) -> Sequence[Block]:
        return self.inner.blocks

    def start(self) -> Values:
        return {HAZARD: self._prior[0], _ERRORS: self._prior[1]}

    def select(self, span: slice) -> "JointDensity":
        some = self.inner.select(span)
        return (
            self
            if some is self.inner
            else JointDensity(some, self.hazard, self._follow_up.take(span))
        )

    def as_reported(self) -> "JointDensity":
        other = copy(self)
        other.inner = self.inner.as_reported()
        return other

    def trajectory(self, population: Values) -> Any:
        return self.inner.trajectory(population)

    def misfit(self, trajectory: Any, individual: Tensor) -> Tensor:
        own, markers = self.inner.marked_misfit(trajectory, individual, self._both)
        return torch.cat([own, markers.reshape(-1, self._width)], 1)

    def log_likelihood(self, misfit: Tensor, parameters: Values) -> Tensor:
        own, predictors = self._split(misfit)
        rates = (predictors @ parameters[HAZARD]).clamp(max=HIGHEST)
        of_event = log_likelihood(rates, self._weights, self._follow_up.status)
        return self.inner.log_likelihood(own, parameters) + of_event

    def log_prior(self, individual: Tensor, parameters: Values) -> Tensor:
        return self.inner.log_prior(individual, parameters)

    def draw_prior(self, individual: Tensor, parameters: Values, generator: Generator) -> Tensor:
        return self.inner.draw_prior(individual, parameters, generator)

    def statistics(self, individual: Tensor, misfit: Tensor, parameters: Values) -> Values:
        (own, predictors), here = self._split(misfit), parameters[HAZARD]
        weighted = (
            predictors * (self._weights * (predictors @ here).clamp(max=HIGHEST).exp())[..., None]
        )
        slope, curvature = self.workers.sums(
            {
                "slope": self._follow_up.status @ predictors[:, -1] - weighted.sum((0, 1)),
                "curvature": weighted.flatten(0, 1).T @ predictors.flatten(0, 1),
            }
        ).values()
        # Far from the maximum, this keeps a step within two deviations.
        curvature = curvature + (slope.norm() / 2).expand_as(slope).diag()
        quadratic = {"hazard_curvature": curvature, "hazard_pull": curvature @ here + slope}
        return self.inner.statistics(individual, own, parameters) | quadratic

    def maximise(self, statistics: Values) -> Values:
        means, deviations = self._prior
        inverse = torch.linalg.inv_ex(
            statistics["hazard_curvature"] + (deviations**-2).diag()
        ).inverse
        best = inverse @ (statistics["hazard_pull"] + means / deviations**2)
        return self.inner.maximise(statistics) | {HAZARD: best, _ERRORS: inverse.diagonal().sqrt()}

    def information(self, latent: Latent, parameters: Values) -> Values:
        """One event says little beside a subject's visits, so the proposals ignore it."""
        return self.inner.information(latent, parameters)

    def expand(self, latent: Latent, parameters: Values, step: float) -> Latent:
        return self.inner.expand(latent, parameters, step)

    def watch(self, latent: Latent, parameters: Values) -> dict[str, Watched]:
        values, errors = (parameters[x] / self._scales for x in (HAZARD, _ERRORS))
        watched, names = self.inner.watch(latent, parameters), self.hazard.markers
        watched["hazard_shape"] = Watched(1 + values[1], errors[1])
        for place, name in enumerate(names[:_MOST_WATCHED], len(values) - len(names)):
            label = f"association[{name}]" if len(names) > 1 else "association"
            watched[label] = Watched(values[place], errors[place])
        return watched | {HAZARD: Watched(parameters[HAZARD], parameters[_ERRORS].norm())}

    def _split(self, misfit: Tensor) -> tuple[Tensor, Tensor]:
        """The inner misfit, and the hazard's predictors."""
        own, markers = misfit.tensor_split([-self._width], 1)
        whole = torch.cat([self._known, markers.unflatten(1, (self._known.shape[1], -1))], -1)
        return own, (whole - self._centres) / self._scales
