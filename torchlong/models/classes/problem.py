"""From a model of numbers to its latent classes, and from their estimate back."""

import numpy as np
import torch

from torchlong.errors import InputError
from torchlong.models.classes.density import SHARES, ClassDensity
from torchlong.models.classes.doubts import EMPHASIS, check_enough, is_surplus, warn_of_classes
from torchlong.models.classes.prior import class_numbers
from torchlong.models.classes.start import Search
from torchlong.models.classes.trajectory import ClassTrajectory, Member, class_parameters
from torchlong.models.geodesic.trajectory import GeodesicTrajectory
from torchlong.models.results import CLASS, Outcome
from torchlong.models.scores.density import POPULATION, CurveProblem, costlier
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Values, fresh

_GAIN = "class_gain"
_LEEWAY = 4.0


def check_classes(problem: CurveProblem, count: int) -> None:
    if not problem.settings.get("flat", True):
        raise InputError(
            "Latent classes need a manifold on which geodesics are straight in some chart. For "
            "tensors, use --metric log-euclidean (in Python, metric=)."
        )
    check_enough(problem.density.visits.size, count)


class ClassProblem:
    """Implements :class:`..results.Problem`."""

    def __init__(self, inner: CurveProblem, count: int, start: Values | None, seed: int) -> None:
        check_classes(inner, count)
        self._inner, self.density = inner, ClassDensity(inner.density, count)
        if not start:
            search = Search(inner.density, seed)
            (_, latent, parameters, _), found = search.best(inner.latent, inner.parameters, count)
            start = {**latent.population, INDIVIDUAL: latent.individual, **parameters}
            start[_GAIN] = latent.individual.new_tensor(found)
        self.start = fresh(start)
        self.parameters = dict(self.start)
        population, individual, gain = (
            self.parameters.pop(x) for x in (POPULATION, INDIVIDUAL, _GAIN)
        )
        self.latent = Latent({POPULATION: population}, individual)
        self.schedule = costlier(inner.schedule) | {"iterations": 6000, "review_every": 40}
        added = (len(population) - len(inner.density.scales[1])) // (count - 1) + 1
        self._surplus = is_surplus(gain.item(), added, inner.density.visits.size)
        if self._surplus:
            # The likelihood is then all but flat. Whole steps would wander over it without end,
            # and lose the small class that the start found.
            self.density.leeway = _LEEWAY
            self.schedule |= {"largest_step": 0.3, "patience": 10, "averaging": 400}
        self.settings = inner.settings

    def outcome(self, latent: Latent, parameters: Values) -> Outcome:
        """Classes are numbered by their courses, the first features first, so that seeds agree."""
        model, (own, _) = self.density, self.density.split(latent)
        (blocks, delays), courses = (
            model.classes(latent.population[POPULATION]),
            model.courses(latent.population[POPULATION]),
        )
        order = (
            courses @ courses.new_tensor([EMPHASIS**k for k in range(model.course_size)])
        ).argsort()
        centre, *members = (
            self._inner.outcome(own._replace(population={POPULATION: block}), parameters)
            for block in (model.inner.centre(blocks), *blocks[order])
        )
        chances, shares = (
            model.log_masses(latent, parameters)[0].softmax(1)[:, order],
            parameters[SHARES][order].cpu(),
        )
        warn_of_classes(np.concatenate(model.workers.join([chances.cpu().numpy()])), self._surplus)
        numbers = order.argsort()[class_numbers(latent.individual, model.count) - 1]
        own_courses = [x.trajectory.course for x in members if isinstance(x.trajectory, Member)]
        assert isinstance(centre.trajectory, Member)
        delays = model.visits.unit * delays[order].cpu()
        warped = isinstance(centre.trajectory, GeodesicTrajectory)
        own_parameters = class_parameters(
            [x.parameters for x in members], shares, delays if warped else None
        )
        return Outcome(
            ClassTrajectory(centre.trajectory, torch.stack(own_courses), shares, delays),
            centre.parameters | own_parameters,
            centre.individuals.assign(**{CLASS: numbers.cpu().numpy() + 1}),
        )
