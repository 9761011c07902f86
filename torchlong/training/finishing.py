"""The end of a fit of numbers: from the sampler's estimate to the likelihood's maximum."""

from collections.abc import Callable

from torchlong.inference.maximum import at_maximum
from torchlong.messages import gathering
from torchlong.models.catalogue import population_of
from torchlong.models.classes.doubts import warn_of_classes
from torchlong.models.history import History
from torchlong.models.modes import class_chances
from torchlong.models.results import INTERRUPTED, Problem, Result
from torchlong.sampler.protocol import Latent, Values
from torchlong.sampler.settings import Settings


def finished(
    result: Result,
    problem: Problem,
    settings: Settings,
    result_at: Callable[[Latent, Values], Result],
) -> Result:
    """A fit that the user cut short stays where it is, and has not converged."""
    stopped = result.convergence["objections"] == [INTERRUPTED]
    if not stopped and result.convergence["burn_in"] >= settings.shortest_burn_in:
        with gathering(quiet=True, alone=True):
            points = [(problem.latent, problem.parameters), *problem.rivals]
            start, *rivals = (result_at(*point) for point in points)
        result = at_maximum(result, start, rivals).with_settings({"newton_steps": True})
    if (population := population_of(result)).classes > 1:
        history = History.fitted(population)
        chances, _ = class_chances(history.subjects, history.modes)
        warn_of_classes(chances.T.numpy(), surplus=bool(problem.rivals))
    return result
