"""Starting values of a piecewise model, and its subjects' final modes.

A subject's posterior has a mode for each visit that its rupture might follow, and local moves do
not cross between them. So both search widely for every subject, several times over.
"""

import itertools

import torch
from torch import Tensor

from torchlong.models.piecewise.density import PiecewiseDensity
from torchlong.models.piecewise.knots import Knots
from torchlong.models.scores.density import POPULATION
from torchlong.models.scores.observations import Observations
from torchlong.sampler.density import Point, choose, evaluate_subjects
from torchlong.sampler.modes import joint_mode, laplace_statistics, subject_modes
from torchlong.sampler.protocol import Latent, Values

_ROUNDS, _RESTARTS, _CANDIDATES, _EVALUATIONS = 4, 3, 40, 15
_FIRST_STD = 0.5


def pooled_knots(observations: Observations, times: Tensor, pieces: int) -> Knots:
    """The broken line that best fits all subjects, each about its own level."""
    visits, seen = observations.visits, observations.seen
    later = times[times > 0].sort().values
    count = max(9, pieces + 2)
    places = later[[len(later) * k // (count + 1) for k in range(1, count + 1)]]
    last = later[len(later) * 97 // 100]
    # Where many visits share a time, spread the candidates apart.
    ranks = torch.arange(1, count + 1, device=times.device)
    places = 0.9 * places + 0.1 * last * ranks / (count + 1)
    counts = visits.total(seen).clamp(min=1)

    def centred(values: Tensor) -> Tensor:
        return seen * (values - visits.each(visits.total(seen * values) / counts))

    target = centred(observations.values).T[..., None]

    def attempt(ruptures: tuple[int, ...]) -> tuple[float, Knots]:
        ends = torch.cat([last.new_zeros(1), places[list(ruptures)], last[None]])
        shares = ((times[:, None] - ends[:-1]) / ends.diff()).clamp(0, 1)
        design = torch.stack([centred(share[:, None]) for share in shares.T], -1).movedim(1, 0)
        rises = torch.linalg.pinv(design.mT @ design) @ design.mT @ target
        climb = rises[..., 0].T
        level = (seen * (observations.values - shares @ climb)).sum(0) / seen.sum(0)
        knots = Knots(torch.cat([level[None], climb]).cumsum(0), ends.diff().log())
        return (target - design @ rises).square().sum().item(), knots

    attempts = map(attempt, itertools.combinations(range(count), pieces - 1))
    return min(attempts, key=lambda pair: pair[0])[1]


def search(model: PiecewiseDensity, free_margin: bool) -> tuple[Latent, Values]:
    """Alternate a search for each subject with a climb of all variables.

    With a ``free_margin``, the model's margin follows the steepness that the data show.
    """
    prior_means = {POPULATION: model.blocks[0].prior_mean}
    individual = model.units.new_zeros(len(model.visits.names), len(model.names))
    latent, first = Latent(prior_means, individual), model.margin

    deviations = torch.full_like(model.units, _FIRST_STD)
    deviations[len(model.unpack(prior_means[POPULATION]).log_durations)] = 0.2  # the time shift
    first_misfit = model.chunked_misfit(prior_means[POPULATION], individual)
    parameters = model.maximise(model.statistics(individual, first_misfit, {}))
    parameters |= model.effects.with_covariance(torch.diag(deviations.square()))
    parameters["noise_variance"] = parameters["noise_variance"] / 20

    for _ in range(_ROUNDS):
        latent = model.expand(best_modes(model, latent, parameters, _RESTARTS, 6), parameters, 1.0)
        if free_margin and first is not None:
            latent = _climb_with_margin(model, latent, parameters, first)
        else:
            latent = joint_mode(model, latent, parameters, prior_means, _EVALUATIONS)
        misfit = _at(model, latent, parameters).misfit
        parameters = model.maximise(laplace_statistics(model, latent, misfit, parameters))
    return latent, parameters


def amplitude_excess(model: PiecewiseDensity, latent: Latent) -> float:
    """The subjects' mean log-amplitude if it is clearly not zero, and otherwise zero.

    A piece is as steep as its rise over the margin. So under a margin that does not suit the data,
    the population takes the rise that gives the right steepness, and every subject undoes that.
    """
    own = model.unpack(latent.population[POPULATION]).split(latent.individual)[2].mean(1)
    mean, square = model.workers.mean(torch.stack([own, own.square()], 1)).tolist()
    error = (max(0.0, square - mean**2) / model.visits.size) ** 0.5
    return mean if abs(mean) > max(0.05, 3 * error) else 0.0


def _climb_with_margin(
    model: PiecewiseDensity, latent: Latent, parameters: Values, first: Tensor
) -> Latent:
    """The joint mode, with the margin as one more variable, with its prior at ``first``."""
    assert model.margin is not None
    factor, free = (model.margin / first).log()[:1], model.with_free_margin(first)
    extended = torch.cat([latent.population[POPULATION], factor])
    start = Latent({POPULATION: extended}, latent.individual)
    prior_means = {POPULATION: free.blocks[0].prior_mean}
    found = joint_mode(free, start, parameters, prior_means, _EVALUATIONS)
    population = found.population[POPULATION]
    model.margin = first * population[-1].exp()
    return Latent({POPULATION: population[:-1]}, found.individual)


def best_modes(
    model: PiecewiseDensity, latent: Latent, parameters: Values, restarts: int, steps: int
) -> Latent:
    """Each subject's highest mode, climbing from where it is and from so many other places."""
    # A generator of its own, so that the search is the same for every seed.
    generator = torch.Generator(latent.individual.device).manual_seed(0)
    best = _at(model, subject_modes(model, latent, parameters, steps), parameters)
    for _ in range(restarts):
        guess = _best_guess(model, latent, parameters, generator)
        found = _at(model, subject_modes(model, guess, parameters, steps), parameters)
        best = choose(found.density > best.density, found, best)
    return best.latent


def _best_guess(
    model: PiecewiseDensity, latent: Latent, parameters: Values, generator: torch.Generator
) -> Latent:
    """Each subject's best of many draws from the prior, each moved to the level of its data."""
    observations, population = model.gaussian, latent.population[POPULATION]
    counts = model.visits.total(observations.seen)
    best = None
    for _ in range(_CANDIDATES):
        rows = model.draw_prior(latent.individual, parameters, generator)
        gaps = observations.seen * (observations.values - model.predict(population, rows))
        rows[:, -counts.shape[1] :] += model.visits.total(gaps) / counts.clamp(min=1)
        point = _at(model, latent._replace(individual=rows), parameters)
        best = point if best is None else choose(point.density > best.density, point, best)
    assert best is not None
    return best.latent


def _at(model: PiecewiseDensity, latent: Latent, parameters: Values) -> Point:
    return evaluate_subjects(model, latent.population[POPULATION], latent, parameters, False)
