"""From a model of numbers to its latent classes, and from their estimate back."""

import math

import torch
from torch import Tensor

from torchlong.errors import InputError
from torchlong.messages import warn
from torchlong.models.classes.density import SHARES, ClassDensity
from torchlong.models.classes.prior import class_numbers
from torchlong.models.classes.start import Search
from torchlong.models.classes.trajectory import ClassTrajectory, Member, class_parameters
from torchlong.models.geodesic.trajectory import GeodesicTrajectory
from torchlong.models.results import CLASS, Outcome
from torchlong.models.scores.density import POPULATION, CurveProblem, costlier
from torchlong.sampler.protocol import INDIVIDUAL, Latent, Values, fresh

_GAIN = "class_gain"
_LEAST_SUBJECTS = 5  # for each class
_EMPTY = 3  # expected members
_APART = 0.3  # the share of the doubt between two classes that their members' data must settle
_LEEWAY = 4.0
_EMPHASIS = 0.6
_ADVICE = "Choose their number with torchlong diagnose classes (in Python, compare_classes)."


def check_classes(problem: CurveProblem, count: int) -> None:
    if not problem.settings.get("flat", True):
        raise InputError(
            "Latent classes need a manifold on which geodesics are straight in some chart. For "
            "tensors, use --metric log-euclidean (in Python, metric=)."
        )
    if (subjects := problem.density.visits.size) < _LEAST_SUBJECTS * count:
        raise InputError(
            f"{count} classes need at least {_LEAST_SUBJECTS * count} subjects, and there are "
            f"{subjects}. Fit fewer classes."
        )


class ClassProblem:
    """Implements :class:`..results.Problem`."""

    def __init__(self, inner: CurveProblem, count: int, start: Values | None, seed: int) -> None:
        check_classes(inner, count)
        self._inner, self.density = inner, ClassDensity(inner.density, count)
        if not start:
            search = Search(inner.density, seed)
            (_, latent, parameters, _), gain = search.best(inner.latent, inner.parameters, count)
            start = {**latent.population, INDIVIDUAL: latent.individual, **parameters}
            start[_GAIN] = latent.individual.new_tensor(gain)
        self.start = fresh(start)
        self.parameters = dict(self.start)
        population, individual, gain = (
            self.parameters.pop(x) for x in (POPULATION, INDIVIDUAL, _GAIN)
        )
        self.latent = Latent({POPULATION: population}, individual)
        self.schedule = costlier(inner.schedule) | {"iterations": 6000, "review_every": 40}
        added = (len(population) - len(inner.density.scales[1])) // (count - 1) + 1
        self._surplus = bool(gain < added * math.log(inner.density.visits.size) / 2)  # by the BIC
        if self._surplus:
            # The likelihood is then all but flat. Whole steps would wander over it without end,
            # and lose the small class that the start found.
            self.density.leeway = _LEEWAY
            self.schedule |= {"largest_step": 0.3, "patience": 10, "averaging": 400}
        self.settings = inner.settings | {"classes": count}

    def outcome(self, latent: Latent, parameters: Values) -> Outcome:
        """Classes are numbered by their courses, the first features first, so that seeds agree."""
        model, (own, _) = self.density, self.density.split(latent)
        (blocks, delays), courses = (
            model.classes(latent.population[POPULATION]),
            model.courses(latent.population[POPULATION]),
        )
        order = (
            courses @ courses.new_tensor([_EMPHASIS**k for k in range(model.course_size)])
        ).argsort()
        centre, *members = (
            self._inner.outcome(own._replace(population={POPULATION: block}), parameters)
            for block in (own.population[POPULATION], *blocks[order])
        )
        chances, shares = (
            model.log_masses(latent, parameters)[0].softmax(1)[:, order],
            parameters[SHARES][order].cpu(),
        )
        self._judge(chances)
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

    def _judge(self, chances: Tensor) -> None:
        """Warn of a class that is empty, or that repeats another."""
        model, count = self.density, self.density.count
        members = model.workers.sum(chances.sum(0))
        if empty := (members < _EMPTY).nonzero()[:, 0].tolist():
            for k in empty:
                warn(f"Class {k + 1} is all but empty: it has {members[k]:.1f} subjects. {_ADVICE}")
            return

        def doubt(x: Tensor) -> Tensor:
            return x[..., None] * x[..., None, :] / (x[..., None] + x[..., None, :] + 1e-300)

        settled = 1 - model.workers.sum(doubt(chances).sum(0)) / doubt(members)
        settled = settled + 2 * torch.ones_like(members).diag()
        first, second = sorted(k + 1 for k in divmod(int(settled.argmin()), count))
        if settled.min() < _APART or self._surplus:
            warn(
                f"Class {second} repeats class {first}, as far as these data can tell: "
                f"{count - 1} would describe them about as well as {count}. {_ADVICE}"
            )
