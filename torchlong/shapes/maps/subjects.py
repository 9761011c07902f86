"""One subject's map, and where it departs from those of the fitted subjects."""

import numpy as np
from scipy.special import ndtri

from torchlong.data.shape import Shape
from torchlong.geometry.smoothing import Smoother
from torchlong.inference.norms import SPARE
from torchlong.model.parameters import tensor
from torchlong.shapes.maps import slopes
from torchlong.shapes.maps.questions import fitted_design
from torchlong.shapes.maps.series import Question
from torchlong.shapes.maps.slopes import Surface
from torchlong.shapes.maps.vertices import RATE, Map, joined, usual_smoothing, with_bounds
from torchlong.shapes.norms import norm_design
from torchlong.shapes.rates import lines_of
from torchlong.shapes.results import ShapeResult

DEPARTURE, DEPARTURE_P = "departure", "departure_p"


def subject_map(result: ShapeResult, theirs: ShapeResult, subject: str, level: float) -> Map:
    """The fitted change over their visits, on their own shape, as it lay at their first visit.

    ``theirs`` is the result that has the subject, which may be the fit's own. The interval is that
    of their posterior, with the error of the population's map added.
    """
    own, surfaces = slopes.own_anatomies(theirs), slopes.surfaces(result)
    place = theirs.individuals["subject"].tolist().index(subject)
    visits = theirs.visits[(theirs.visits["subject"] == subject) & ~theirs.suspects]
    first, last = visits["time"].min(), visits["time"].max()
    half = (last - first) / 2 or 0.1 * result.times.std()
    times = (first + last) / 2 + np.array([-half, 0, half])
    before, middle, after = own.points([subject] * 3, times)

    scale, layout = slopes.subject_scales(theirs)[place], own.trajectory.ruler.layout
    pace = np.exp(theirs.individuals.filter(like="log_acceleration").iloc[place].mean())
    shapes, columns, population = {}, [], Question.of_population(result)
    smoothers = [Smoother(x.points, x.cells, usual_smoothing(surfaces)) for x in surfaces]
    for surface, smooth in zip(surfaces, smoothers, strict=True):
        vertices, topology = surface.vertices, layout.each[surface.index]
        moves = (after - before)[vertices] * topology.outward(tensor(middle[vertices])).numpy()
        rates = moves.sum(1) / (2 * half * scale)
        shared = pace * surface.regression(population).fit(smooth(surface.rows)).errors
        reach = ndtri((1 + level) / 2) * np.hypot(
            own.own.deviations[place, vertices].numpy() / scale, shared
        )
        columns.append(with_bounds(RATE, rates, rates - reach, rates + reach))
        shapes[surface.name] = Shape(middle[vertices], surface.cells)
        if theirs.motions is not None:
            motion = np.linalg.inv(theirs.motions[visits["time"].idxmin()])
            shapes[surface.name] = shapes[surface.name].moved(motion)
    placed = [surface._replace(shape=shapes[surface.name]) for surface in surfaces]
    arrays = joined(result, placed, columns) | _departures(result, theirs, place, smoothers)
    return Map(shapes, arrays, in_own_frame=True)


def _departures(
    result: ShapeResult, theirs: ShapeResult, place: int, smoothers: list[Smoother]
) -> dict[str, np.ndarray]:
    """Of their observed rate from what their age and covariates predict, in standard deviations.

    The p-value is the share of the other subjects who depart as far anywhere, counting this one.
    There are none if the subject was seen once, or the others are too few.
    """
    designs = [norm_design(result, x.visits, fitted_design(x)) for x in (result, theirs)]
    design = np.vstack([designs[0], designs[1][place]])
    others = (result.individuals["subject"] != theirs.individuals["subject"].iloc[place]).to_numpy()
    found = []
    for fitted, own, smooth in zip(*map(slopes.surfaces, (result, theirs)), smoothers, strict=True):
        levers = np.append(_levers(result, fitted) * others, _levers(theirs, own)[place])
        rows = np.vstack([_net_rates(result, fitted), _net_rates(theirs, own)[place]])
        if not levers[-1] or np.count_nonzero(levers) <= design.shape[1] + SPARE:
            return {}
        found.append(_studentised(design, smooth(rows), levers / (1 + fitted.between * levers)))
    departures = np.hstack(found)
    largest = np.abs(departures[:-1]).max(1)
    largest = np.sort(largest[largest > 0])
    beyond = 1 + len(largest) - np.searchsorted(largest, np.abs(departures[-1]))
    return {DEPARTURE: departures[-1], DEPARTURE_P: beyond / (1 + len(largest))}


def _levers(result: ShapeResult, surface: Surface) -> np.ndarray:
    """Sound visits count alike. A change that the model does not expect lowers their weights."""
    sound = (result.weights[:, surface.index] > 0) & ~result.suspects
    values = np.where(sound, 0.0, np.nan)
    return lines_of(result.individuals["subject"], result.visits, values).levers


def _net_rates(result: ShapeResult, surface: Surface) -> np.ndarray:
    """``(subjects, m)``: the observed ones, less the fitted effects of the visit covariates."""
    rates, terms = surface.rows[: len(result.individuals)], result.data.visit_design
    if terms is None:
        return rates
    trajectory = slopes.own_anatomies(result).trajectory
    fields = trajectory.ruler.outward(trajectory.law.coefficients[: terms.shape[1]])
    shifts = fields[:, surface.vertices].numpy()
    trends = surface.series.slopes(surface.series.padded(terms))
    return rates - trends @ shifts / slopes.subject_scales(result)[:, None]


def _studentised(design: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each row's residual from the weighted regression of the others, over its standard error."""
    roots = np.sqrt(weights)[:, None]
    axes, sizes, _ = np.linalg.svd(roots * design, full_matrices=False)
    axes = axes[:, sizes > 1e-9 * sizes[0]]
    left = roots * rows - axes @ (axes.T @ (roots * rows))
    spare = 1 - np.square(axes).sum(1, keepdims=True)
    own = left * (roots > 0) * (spare > 1e-9) / np.sqrt(spare.clip(1e-9))
    freedom = np.count_nonzero(weights) - axes.shape[1] - 1
    return own / np.sqrt((np.square(left).sum(0) - own**2).clip(1e-300) / freedom)
