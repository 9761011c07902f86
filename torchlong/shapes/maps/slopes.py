"""The subjects' observed rates on the average shape, and how much each subject counts."""

from typing import NamedTuple

import numpy as np

from torchlong.data.rigid import spins
from torchlong.data.shape import Shape
from torchlong.errors import NotApplicable
from torchlong.geometry.cells import cell_vectors
from torchlong.geometry.mesh import centre_and_radius
from torchlong.geometry.smoothing import vertex_sizes
from torchlong.shapes.anatomy.subjects import OwnAnatomies
from torchlong.shapes.maps.regression import Regression
from torchlong.shapes.results import ShapeResult


class Surface(NamedTuple):
    """One object: ``vertices`` are its own among the template's.

    ``rates (subjects, m)`` are at each subject's own size. Their errors have the variances
    ``noises (subjects,)``, which are infinite for those who had the object at one time or none.
    """

    name: str
    index: int  # type: ignore[assignment]
    vertices: slice
    shape: Shape
    rates: np.ndarray
    noises: np.ndarray
    aligned: bool = False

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

    def pose_error(self, rates: np.ndarray) -> float:
        """The error of a map that comes of aligning the visits.

        A part of the map could as well be a drift of their poses. Least squares would give all of
        it to the poses, and the fit gives none; so half of it counts as a standard error.
        """
        if not self.aligned:
            return 0.0
        normals, roots = np.zeros(self.points.shape), np.sqrt(self.sizes / self.sizes.sum())
        np.add.at(normals, self.cells, cell_vectors(self.points, self.cells)[:, None])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        arms = self.points - self.points.mean(0)
        turns = np.einsum("sab,ma,mb->ms", spins(arms.shape[1]), normals, arms)
        motions = roots[:, None] * np.hstack([normals, turns / self.radius])
        drift = np.linalg.lstsq(motions, roots * rates, rcond=1e-2)[0]
        return float(np.linalg.norm(motions @ drift)) / 2

    def regression(self, design: np.ndarray) -> Regression:
        """Subjects count as in a mixed model: by their noise, plus the variance between them."""
        followed = np.isfinite(self.noises + design.sum(1))
        if not followed.any():
            raise NotApplicable(f"No subject has sound shapes of {self.name!r} at two times.")
        own, precisions = self.rates[followed], 1 / self.noises[followed]
        roots = np.sqrt(precisions)[:, None]
        means = np.linalg.lstsq(roots * design[followed], roots * own, rcond=None)[0]
        squares = np.average(np.square(own - design[followed] @ means), 1, self.sizes)
        between = max(0.0, np.average(squares - self.noises[followed], 0, precisions**2))
        return Regression(np.nan_to_num(design), followed / (between + self.noises))


def obstacle(result: ShapeResult) -> str | None:
    """Why a fit of shapes has no maps, if it has none."""
    own = result.anatomies
    if not isinstance(own, OwnAnatomies):
        return (
            "Maps rest on each subject's own anatomy, which --anatomy sources and runs of format 1 "
            "lack. Fit again with --anatomy own, the default."
        )
    if not own.slopes.size:
        return "This run is of format 2, which kept no rates for maps. Fit it again."
    if not any(x.has_sides for x in own.trajectory.ruler.layout.each):
        return "A map needs a surface or a plane curve, which has an outward direction."
    return None


def own_anatomies(result: ShapeResult) -> OwnAnatomies:
    if reason := obstacle(result):
        raise NotApplicable(reason)
    assert isinstance(result.anatomies, OwnAnatomies)
    return result.anatomies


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
    trajectory, noises = own.trajectory, np.atleast_1d(result.parameters["noise_std"]) ** 2
    averages, found = trajectory.average(usual_age(result)), []
    for index, (topology, vertices, _) in enumerate(trajectory.ruler.layout):
        if topology.has_sides:
            name, rates = trajectory.parts[index].name, own.slopes[:, vertices] / scales[:, None]
            with np.errstate(divide="ignore"):
                errors = noises[index] / (own.levers[:, index] * scales**2)
            found.append(
                Surface(name, index, vertices, averages[name][0], rates, errors, trajectory.aligned)
            )
    return found
