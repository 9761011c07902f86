"""From a model of numbers to its latent classes, and from their estimate back."""

from collections.abc import Sequence

import torch

from torchlong.errors import InputError
from torchlong.models.classes.density import SHARES, ClassDensity
from torchlong.models.classes.doubts import EMPHASIS, check_enough, is_surplus
from torchlong.models.classes.prior import class_numbers
from torchlong.models.classes.start import Search
from torchlong.models.classes.trajectory import ClassTrajectory, Member, class_parameters
from torchlong.models.geodesic.trajectory import GeodesicTrajectory
from torchlong.models.results import CLASS, Outcome, StartingPoint
from torchlong.models.scores.density import POPULATION, CurveProblem, costlier
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Values, fresh

_RIVAL = " of rival "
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

    rivals: Sequence[StartingPoint]

    def __init__(self, inner: CurveProblem, count: int, start: Values | None, seed: int) -> None:
        check_classes(inner, count)
        self._inner, self.density = inner, ClassDensity(inner.density, count)
        self.start = fresh(start or _find_start(inner, count, seed))
        first, *self.rivals = _starts_in(self.start)
        self.latent, self.parameters = first
        self.schedule = costlier(inner.schedule) | {"review_every": 40}
        if self.rivals:
            # The likelihood is then all but flat. Whole steps would wander over it without end,
            # and lose the small class that the start found.
            self.density.leeway = _LEEWAY
            self.schedule |= {"largest_step": 0.3, "patience": 10}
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
        shares = parameters[SHARES][order].cpu()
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


def _find_start(inner: CurveProblem, count: int, seed: int) -> Values:
    """The best trial. If the BIC rejects the last class, the others too, as its rivals.

    The likelihood then has many maxima, and a short trial does not tell which leads highest.
    """
    trials = Search(inner.density, seed).trials(inner.latent, inner.parameters, count)
    gain, size = (
        trials[0].log_likelihood - trials[-1].log_likelihood,
        len(trials[0].density.scales[1]),
    )
    added = (size - len(inner.density.scales[1])) // (count - 1) + 1
    kept = trials if is_surplus(gain, added, inner.density.visits.size) else trials[:1]
    start = Values()
    for number, (_, latent, parameters, _) in enumerate(kept):
        values = {**latent.population, INDIVIDUAL: latent.individual, **parameters}
        start |= {f"{name}{_RIVAL}{number}" if number else name: x for name, x in values.items()}
    return start


def _starts_in(start: Values) -> list[StartingPoint]:
    groups: dict[str, Values] = {}
    for key, value in start.items():
        name, _, number = key.partition(_RIVAL)
        groups.setdefault(number, {})[name] = value
    return [
        (Latent({POPULATION: x.pop(POPULATION)}, x.pop(INDIVIDUAL)), x) for x in groups.values()
    ]
