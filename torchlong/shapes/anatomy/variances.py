"""The law of what the population's curve leaves of a subject's visits.

In each harmonic that is ``anatomy + (t - mean t) change + noise``, all three normal and centred,
with a variance per band. The first two are integrated out. The visits' weighted mean, their slope,
and the scatter about that line are then independent, and their sums of squares are the misfit.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.sampler.protocol import Values
from torchlong.shapes.anatomy.harmonics import SIZE, Harmonics
from torchlong.shapes.sampling.latest import Latest
from torchlong.workers import Workers

_FLOOR = 1e-4  # a deviation, in radii, that keeps the likelihood from resolving float32's rounding

# A faster pace and a uniform change of one's own look all but alike. The pace is preferred: the
# other varies as the next band does, or by what exceeds the noise by this factor, as when some
# subjects grow.
_PREFERENCE = 1.25


def membership(objects: np.ndarray, bands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ``(object, band)`` pairs, and ``(patterns, pairs)`` which has which."""
    pairs, index = np.unique(np.column_stack([objects, bands]), axis=0, return_inverse=True)
    return pairs, np.eye(len(pairs))[index.ravel()]


@dataclass(frozen=True)
class Bands:
    """Which band of which object each harmonic is in.

    Attributes
    ----------
    within, static
        ``(k, bands)`` of change and noise, and ``(s, bands)`` of anatomy.
    basis
        ``(k, s)``: the harmonics of anatomy.
    uniform, size
        The bands that hold a uniform change, and those that hold a size.
    objects, static_objects
        ``(bands, objects)`` for each kind.
    caution
        The likelihood's factor on the variances of anatomy: see :func:`.effects.find_effects`.
    """

    within: Tensor
    static: Tensor
    basis: Tensor
    uniform: Tensor
    size: Tensor
    objects: Tensor
    static_objects: Tensor
    caution: float = 1.0

    @classmethod
    def of(cls, harmonics: Harmonics, like: Tensor) -> "Bands":
        pairs, within = membership(harmonics.objects, harmonics.bands)
        statics, static = membership(harmonics.static_objects, harmonics.static_bands)
        owners = np.eye(harmonics.objects.max() + 1)
        bases = like.new_tensor(within), like.new_tensor(static), like.new_tensor(harmonics.static)
        uniform, size = like.new_tensor(pairs[:, 1]) == 0, like.new_tensor(statics[:, 1]) == SIZE
        objects = like.new_tensor(owners[pairs[:, 0]]), like.new_tensor(owners[statics[:, 0]])
        return cls(*bases, uniform, size, *objects)

    def static_precision(self, parameters: Values) -> Tensor:
        """``(k, k)``, of a subject's mean."""
        return self.basis / (self.static @ self.static_variances(parameters)) @ self.basis.T

    def static_variances(self, parameters: Values) -> Tensor:
        return self.caution * parameters["anatomy_variance"]

    def working_noise(self, noise: Tensor) -> Tensor:
        """``(bands,)``: each but the uniform one is given the noise of its object's noisiest.

        Fine patterns have little noise on average, but it gathers at thin parts, just as change
        does, and would pass for a pace or for a bend of the trajectory.
        """
        worst = self.objects @ (noise[:, None] * self.objects).amax(0)
        return torch.where(self.uniform, noise, worst)

    def slope_variances(self, levers: Tensor, parameters: Values) -> Tensor:
        """Of the slopes times the roots of their ``levers (subjects, bands)``."""
        noise = self.working_noise(parameters["noise_variance"])
        return noise + levers * parameters["change_variance"]

    def slope_precisions(self, levers: Tensor, parameters: Values) -> Tensor:
        """``(subjects, k)``."""
        return levers / self.slope_variances(levers, parameters) @ self.within.T


class Totals(NamedTuple):
    """``subjects`` is by band of anatomy, and the others are by band of change."""

    subjects: Tensor
    sloped: Tensor
    levers: Tensor
    spare: Tensor


@dataclass(frozen=True)
class Variances:
    """The misfit has the columns of anatomy's bands, the slope's, the scatter's, and a penalty.

    Attributes
    ----------
    levers, spare
        ``(subjects, bands)``: the weighted sum of squared times, and the visits beyond a line's
        need, among those that have the band's object.
    known
        ``(subjects, bands)`` of anatomy: 1 if any visit has the object.
    totals
        Over the whole cohort.
    size_variance
        By band of anatomy; those of size are held at it.
    """

    bands: Bands
    levers: Tensor
    spare: Tensor
    known: Tensor
    totals: Totals
    floor: float
    size_variance: Tensor | None = None
    _latest: Latest = field(default_factory=Latest, init=False, repr=False, compare=False)

    @classmethod
    def of(
        cls, bands: Bands, levers: Tensor, counts: Tensor, radius: float, workers: Workers
    ) -> "Variances":
        """``levers`` and the ``counts`` of visits are ``(subjects, objects)``."""
        known = (counts > 0).double() @ bands.static_objects.T
        levers, counts = levers @ bands.objects.T, counts @ bands.objects.T
        sloped = (levers > 0).double()
        spare = (counts - 1 - sloped).clamp(min=0)
        totals = Totals(*(workers.sum(x.sum(0)) for x in (known, sloped, levers, spare)))
        return cls(bands, levers, spare, known, totals, (_FLOOR * radius) ** 2)

    def select(self, span: slice) -> "Variances":
        return replace(
            self, levers=self.levers[span], spare=self.spare[span], known=self.known[span]
        )

    def split(self, misfit: Tensor) -> tuple[Tensor, ...]:
        count = self.bands.within.shape[1]
        return misfit.split([self.bands.static.shape[1], count, count, 1], -1)

    def log_likelihood(self, misfit: Tensor, parameters: Values) -> Tensor:
        constants, weights = self._latest.of(parameters, self._linear)
        return constants + (misfit * weights).sum(-1)

    def _linear(self, parameters: Values) -> tuple[Tensor, Tensor]:
        bands, sizes = self.bands, self.bands.within.sum(0)
        counts = self.known * bands.static.sum(0), (self.levers > 0) * sizes, self.spare * sizes
        variances = (
            bands.static_variances(parameters).expand_as(self.known),
            bands.slope_variances(self.levers, parameters),
            bands.working_noise(parameters["noise_variance"]).expand_as(self.spare),
        )
        each = torch.cat(variances, 1)
        constants = (torch.cat(counts, 1) * (2 * math.pi * each).log()).sum(1) / -2
        return constants, -0.5 / torch.nn.functional.pad(each, (0, 1), value=1.0)

    def statistics(self, misfit: Tensor, parameters: Values | None = None) -> Values:
        return {"squared_residuals": misfit.sum(0)}

    def maximise(self, statistics: Values) -> Values:
        """By the analysis of variance, which is the maximum if all subjects are seen alike."""
        bands, (subjects, sloped, levers, spare) = self.bands, self.totals
        static, slope, scatter, _ = self.split(statistics["squared_residuals"].clamp(min=0))
        sizes = bands.within.sum(0)
        slope, scatter = slope / sizes / sloped, scatter / sizes
        # The slopes count as one spare visit, so with none to spare they are all taken for noise.
        noise = (scatter + slope) / (spare + 1)
        change = (slope - noise).clamp(min=0)
        broad = torch.where(bands.uniform.roll(-1), 0.0, change.roll(-1))  # of the next band
        uniform = (slope / _PREFERENCE - noise).maximum(broad)
        change = torch.where(bands.uniform, uniform, change)
        # Where the slopes vary less than the noise would make them, both tell of the noise.
        pooled = (scatter + sloped * slope) / (spare + sloped)
        anatomy = static / bands.static.sum(0) / subjects + self.floor
        if self.size_variance is not None:
            anatomy = torch.where(bands.size, self.size_variance, anatomy)
        return {
            "anatomy_variance": anatomy,
            "change_variance": change * sloped / levers,
            "noise_variance": torch.where(change > 0, noise, pooled) + self.floor,
        }
