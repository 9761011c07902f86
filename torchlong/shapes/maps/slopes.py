"""The subjects' observed rates on the average shape, and how much each subject counts."""

from typing import NamedTuple

import numpy as np

from torchlong.data.shape import Shape
from torchlong.errors import NotApplicable
from torchlong.geometry.mesh import centre_and_radius
from torchlong.geometry.smoothing import vertex_sizes
from torchlong.shapes.anatomy.subjects import OwnAnatomies
from torchlong.shapes.maps.regression import Regression
from torchlong.shapes.maps.series import Question, Series, own_rate_variance
from torchlong.shapes.results import ShapeResult


class Surface(NamedTuple):
    """One object: ``vertices`` are its own among the template's.

    ``rows (rows, m)`` are those of its ``series``, at each subject's own size. The first are the
    subjects' rates, which differ by the variance ``between``, in units of a visit's error. For
    questions of shape, the rows are those of :mod:`.levels` instead.
    """

    name: str
    index: int  # type: ignore[assignment]
    vertices: slice
    shape: Shape
    rows: np.ndarray
    series: Series
    between: float

    @property
    def points(self) -> np.ndarray:
        return self.shape.points.numpy()

    @property
    def cells(self) -> np.ndarray:
        assert self.shape.cells is not None
        return self.shape.cells.numpy()

    @property
    def sizes(self) -> np.ndarray:
        return vertex_sizes(self.points, self.cells)

    @property
    def radius(self) -> float:
        return centre_and_radius(self.shape)[1].item()

    def regression(self, question: Question) -> Regression:
        if question.of_shape:
            known = self.series.seen & np.isfinite(question.design.sum(1))
            return Regression(np.nan_to_num(question.design), 1.0 * known, self.series.clusters)
        return self.series.regression(question, self.between)


def obstacle(result: ShapeResult) -> str | None:
    """Why a fit of shapes has no maps, if it has none."""
    own = result.anatomies
    if not isinstance(own, OwnAnatomies):
        return (
            "Maps rest on each subject's own anatomy, which --anatomy sources and runs of format 1 "
            "lack. Fit again with --anatomy own, the default."
        )
    if not own.own.slopes.numel():
        return "This run is of format 2, which kept no rates for maps. Fit it again."
    if not any(x.has_sides for x in own.trajectory.ruler.layout.each):
        return "A map needs a surface or a plane curve, which has an outward direction."
    return None


def own_anatomies(result: ShapeResult) -> OwnAnatomies:
    if reason := obstacle(result):
        raise NotApplicable(reason)
    assert isinstance(result.anatomies, OwnAnatomies)
    return result.anatomies


def mapped_points(result: ShapeResult) -> np.ndarray:
    """``(m,)``: whether each of the template's points is among those of a map."""
    layout = own_anatomies(result).trajectory.ruler.layout
    return np.array([x.has_sides for x in layout.each])[layout.point_objects]


def subject_scales(result: ShapeResult) -> np.ndarray:
    """``(subjects,)``: the factors that took their lengths into the model's frame."""
    if result.motions is None:
        return np.ones(len(result.individuals))
    scales = np.linalg.det(result.motions) ** (1 / (result.motions.shape[1] - 1))
    by_subject = result.visits.assign(scale=scales).groupby("subject")["scale"].first()
    return by_subject[result.individuals["subject"]].to_numpy()


def usual_age(result: ShapeResult) -> float:
    """That at which the average shape is as far along as the visits are on average."""
    rows = result.individuals.set_index("subject").loc[result.visits["subject"]]
    return float(result.trajectory.ages_on_average(rows, result.times).mean())


def surfaces(result: ShapeResult) -> list[Surface]:
    """Those objects that have an outward direction."""
    own, scales = own_anatomies(result), subject_scales(result)
    trajectory, found = own.trajectory, []
    averages = trajectory.average(usual_age(result))
    for index, (topology, vertices, _) in enumerate(trajectory.ruler.layout):
        if topology.has_sides:
            name, series = trajectory.parts[index].name, Series(result, index)
            rates = own.own.slopes[:, vertices].numpy() / scales[:, None]
            rows = series.rows(
                rates, own.own.unexplained[..., vertices].numpy() / scales[:, None, None]
            )
            between = own_rate_variance(result, index)
            found.append(Surface(name, index, vertices, averages[name][0], rows, series, between))
    return found
