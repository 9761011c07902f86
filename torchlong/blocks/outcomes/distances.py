"""Shapes that are compared whole: as currents, varifolds or landmarks (Bône 2018, eq. 4)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlong.geometry.distances import Targets
from torchlong.geometry.objects import Part, squared_distances
from torchlong.model.blocks import Derivatives, Outcome
from torchlong.model.parameters import Parameter
from torchlong.model.quantities import POSITIVE, Quantity
from torchlong.model.short_cuts import Summary
from torchlong.sampler.protocol import Values

_PRIOR_WIDTH = 3.0
# The noise's prior adds one residual of this share of the shapes' squared norms. Were the data free
# of noise, the likelihood would else grow sharp enough to resolve the rounding of float32 sums.
_KERNEL_FLOOR, _LANDMARK_FLOOR = 1e-4, 1e-9


class Compared(NamedTuple):
    """By visit: ``values (visits, objects)`` are 1 for an object that it has.

    ``places`` are the visits' among the targets.
    """

    values: Tensor
    places: Tensor


class DistanceNoise(Outcome):
    """One standard deviation for each object, whose squared distance counts as so many numbers."""

    def __init__(self, names: list[str], stds: Tensor) -> None:
        self._names = names
        self.parameters = [Parameter("std", stds, "positive", prior_width=_PRIOR_WIDTH)]

    def sample(
        self, values: Values, curves: Tensor, random: np.random.Generator, planned: object = None
    ) -> np.ndarray:
        """The curves themselves: a current or a varifold with noise is no longer a mesh."""
        return curves.numpy()

    def report(self, values: Values) -> list[Quantity]:
        return [Quantity("noise_std", values["std"].squeeze(0), self._names, bounds=POSITIVE)]


class Distances(DistanceNoise):
    """The curves are the coordinates of all the ``parts``, in multiples of the length ``unit``."""

    def __init__(
        self, parts: Sequence[Part], targets: Sequence[Targets], unit: float, stds: Tensor
    ) -> None:
        super().__init__([part.name for part in parts], stds)
        self._parts, self._targets, self._size = parts, targets, sum(x.size for x in parts)
        self.units = stds.new_tensor([unit ** (2 * part.power) for part in parts])
        self.dimensions = stds.new_tensor([part.noise_dimension for part in parts])
        floors = stds.new_tensor([_LANDMARK_FLOOR if x.paired else _KERNEL_FLOOR for x in parts])
        norms = torch.stack([x.squared_norms for x in targets], 1)
        self._floors = floors * self.units * norms.where(norms > 0, 1.0)  # a lone landmark has none
        self._spans = dict[int, tuple[Tensor, slice]]()

    def summary(self, observed: Compared, curves: Tensor | Summary) -> Summary:
        """The squared distances ``(visits, objects)``, in the user's unit."""
        if isinstance(curves, Summary):
            return curves
        targets = [x.select(self._span(observed)) for x in self._targets]
        squares = squared_distances(self._parts, curves.unflatten(-1, (self._size, -1)), targets)
        return Summary(observed.values * self.units * squares)

    def log_prob(self, values: Values, observed: Compared, curves: Tensor) -> Tensor:
        variances = values["std"].square()
        constants = observed.values @ (self.dimensions * (2 * math.pi * variances).log())
        return torch.addmv(constants, self.summary(observed, curves).rows, 1 / variances) / -2

    def derivatives(self, values: Values, observed: Compared, curves: Tensor) -> Derivatives:
        raise NotImplementedError("Its curvature is taken at the template, in a smooth basis.")

    def has_statistics(self, observed: Compared) -> bool:
        return True

    def statistics(self, values: Values, observed: Compared, curves: Tensor) -> Values:
        squares, floors = self.summary(observed, curves).rows, self._floors[self._span(observed)]
        counts = observed.values.sum(0) * self.dimensions
        return {"squares": squares.sum(0), "floor": floors.sum(0), "counts": counts}

    def maximise(self, statistics: Values) -> Values:
        total = statistics["squares"].clamp(min=0) + statistics["floor"]
        return {"std": (total / (statistics["counts"] + 1)).sqrt()}

    def _span(self, observed: Compared) -> slice:
        """Visits come in runs. Each run's start is kept, since to read it would wait for a GPU."""
        if (key := id(places := observed.places)) not in self._spans:
            first = int(places[0])
            self._spans[key] = places, slice(first, first + len(places))
        return self._spans[key][1]
