"""What a template's cells say: which displacements change its shape, and which only slide along it.

A displacement shows through its *components*: along the normal of a surface or plane curve, across
a curve in space, outward at the rim of an open shape, and along each axis at a lone point.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu
from scipy.spatial import KDTree

from torchlong.geometry.cells import creased, rim_of
from torchlong.geometry.mesh import Mesh
from torchlong.geometry.objects import Part

if TYPE_CHECKING:
    from torchlong.kernels.surveys import Survey

_RELAXATIONS = 30
_NEIGHBOURS = 6  # of a point in a cloud


class Topology:
    """Of one object. Its methods take any ``points (m, d)`` that have the template's cells.

    Attributes
    ----------
    layers
        The vertices of each kind of component, in the order of the components.
    vertex
        ``(r,)``: that of each component.
    sense
        -1 for a closed shape whose cells face inward, and otherwise 1.
    """

    def __init__(self, part: Part, points: np.ndarray) -> None:
        self.paired, self._template = part.paired, points
        self.cells = None if part.cells is None else part.cells.cpu().numpy()
        self.count, dimension = points.shape
        self.encloses = self.cells is not None and self._mesh(points).encloses()
        self.has_normals = not self.paired and self.order == dimension
        self.closed = self.has_normals and self.encloses
        self.sense = -1 if self.closed and self._mesh(points).volume() < 0 else 1
        self.rim = rim_of(None if self.paired or self.closed else self.cells)
        self.layers = [np.arange(self.count)] * (1 if self.has_normals else dimension)
        self.layers += [self.rim] * bool(len(self.rim))
        self.vertex = np.concatenate(self.layers)
        self._membranes: dict[float, SuperLU] = {}

    @property
    def order(self) -> int:
        return 1 if self.cells is None else self.cells.shape[1]

    @property
    def dimensions(self) -> int:
        """The number of directions in which a vertex shows a displacement."""
        free = self._template.shape[1]
        return free if self.paired else free - self.order + 1

    def volume(self, points: np.ndarray) -> float:
        if not self.encloses:
            return np.nan
        return abs(self.survey(points).volume)

    def survey(self, points: np.ndarray) -> "Survey":
        from torchlong.kernels.surveys import survey  # numba is slow to import

        assert self.cells is not None
        return survey(points, self.cells)

    def volume_gradient(self, points: np.ndarray) -> np.ndarray:
        """``(m, d)``, of a shape that encloses a volume."""
        found = self.survey(points)
        return found.vertex_vectors * (np.sign(found.volume) / self.order)

    def sizes(self, points: np.ndarray) -> np.ndarray:
        """``(m,)``: the area or the length that each vertex stands for.

        Of a closed shape, it is the volume gained as the vertex moves out by one unit.
        """
        if self.cells is None or self.paired:
            return np.ones(self.count)
        found = self.survey(points)
        sizes = lengths(found.vertex_vectors) if self.closed else found.vertex_sizes
        return sizes / self.order + 1e-9 * found.sizes.sum() / len(found.sizes)

    def normals(self, points: np.ndarray) -> np.ndarray:
        """Of unit length; the tangents, of a curve in space."""
        return _unit(self.survey(points).vertex_vectors, self.sense)

    @property
    def has_sides(self) -> bool:
        """Whether it is a surface or a plane curve, even if its points are landmarks."""
        return self.order == self._template.shape[1]

    def outward(self, points: np.ndarray) -> np.ndarray:
        """``(m, d)``: the normals on the outer side, which of an open shape is the convex one."""
        if not self.has_sides:
            return np.full(points.shape, np.nan)
        return _unit(self.survey(points).vertex_vectors, self._side)

    @cached_property
    def _side(self) -> float:
        return -1.0 if self.survey(self._template).volume < 0 else 1.0

    def directions(self, points: np.ndarray) -> np.ndarray:
        """``(r, d)``: a component is the product of its direction and its vertex's displacement."""
        if self.closed:
            return self.normals(points)
        axes = np.eye(points.shape[1])[:, None].repeat(self.count, 1)
        if self.cells is None or self.paired:
            return np.concatenate(axes)
        normals = self.normals(points)
        layers = [normals] if self.has_normals else [*(axes - normals.T[..., None] * normals)]
        if len(self.rim):
            centres = self._incidence @ self.survey(points).centres
            away = points - centres / self._incidence.sum(1)[:, None].clip(1)
            away -= self.has_normals * normals * (away * normals).sum(1, keepdims=True)
            layers.append(_unit(away[self.rim]))
        return np.concatenate(layers)

    def untangled(self, points: np.ndarray) -> np.ndarray:
        """With any small creases smoothed out, as where a thin edge has worn away.

        A closed shape keeps its volume. One that this cannot mend is given back as it was.
        """
        if self.cells is None or self.paired or not len(near := creased(points, self.cells)):
            return points
        moved, links = points.copy(), self._links
        for _ in range(_RELAXATIONS):
            near = np.union1d(near, links[near].indices)
            moved[near] += (links[near] @ moved / links[near].sum(1)[:, None] - moved[near]) / 2
            if self.closed:
                lost = self.volume(points) - self.volume(moved)
                moved += lost / self.sizes(moved).sum() * self.normals(moved)
            if not len(near := creased(moved, self.cells)):
                return moved
        return points

    def smoothed(self, field: np.ndarray, length: float) -> np.ndarray:
        """As by a membrane that bends over that length, which is in the template's radii."""
        if length not in self._membranes:
            identity = sparse.eye_array(self.count, format="csc")
            self._membranes[length] = splu(identity + length**2 * self._laplacian)
        return self._membranes[length].solve(field)

    @cached_property
    def _links(self) -> sparse.csr_array:
        """The edges, or those to near neighbours in a cloud."""
        if self.cells is None:
            count = min(_NEIGHBOURS + 1, self.count)
            others = KDTree(self._template).query(self._template, [*range(1, count + 1)])[1]
            ends = np.arange(self.count).repeat(count), others.ravel()
        else:
            ends = self.cells.ravel(), np.roll(self.cells, 1, 1).ravel()
        links = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(self.count,) * 2)
        return (links + links.T).sign()

    @cached_property
    def _laplacian(self) -> sparse.csc_array:
        """In units of the template's radius."""
        points, links = self._template, self._links
        first, second = links.nonzero()
        edge = np.square(points[first] - points[second]).sum(1).mean() + 1e-300
        scale = 2 * points.var(0).sum() / edge / links.sum(1).mean()
        return (scale * (sparse.diags_array(links.sum(1)) - links)).tocsc()

    @cached_property
    def _incidence(self) -> sparse.csr_array:
        assert self.cells is not None
        places = self.cells.ravel(), np.arange(len(self.cells)).repeat(self.order)
        return sparse.csr_array((np.ones(self.cells.size), places), (self.count, len(self.cells)))

    def _mesh(self, points: np.ndarray) -> Mesh:
        cells = None if self.cells is None else torch.from_numpy(self.cells)
        return Mesh(torch.from_numpy(np.array(points)), cells)


class Layout:
    """All of a template's objects, whose points and components follow one another.

    ``point_objects (m,)`` and ``objects (r,)`` say which object each of those belongs to.
    """

    def __init__(self, parts: Sequence[Part], template: np.ndarray) -> None:
        self.points = _spans([part.size for part in parts])
        self.each = [Topology(x, template[own]) for x, own in zip(parts, self.points, strict=True)]
        self.components = _spans([len(x.vertex) for x in self.each])
        self.vertex = np.concatenate([own.start + x.vertex for x, own, _ in self])
        self.count = len(template)
        self.point_objects = np.arange(len(parts)).repeat([part.size for part in parts])
        self.objects = self.point_objects[self.vertex]

    def __iter__(self) -> "zip[tuple[Topology, slice, slice]]":
        """Each object, with the places of its points and of its components."""
        return zip(self.each, self.points, self.components, strict=True)

    def directions(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate([x.directions(points[own]) for x, own, _ in self])

    def sizes(self, points: np.ndarray) -> np.ndarray:
        """``(r,)``: those of the components' vertices, as shares of their object's."""
        sizes = [x.sizes(points[own]) for x, own, _ in self]
        return np.concatenate([(x / x.sum()) for x in sizes])[self.vertex]

    def at_points(self, variances: np.ndarray) -> np.ndarray:
        """``(m,)``: those of the components, as a mean over each vertex's directions."""
        counts = np.concatenate([np.full(x.count, x.dimensions) for x in self.each])
        return np.bincount(self.vertex, variances) / counts

    def areas(self, weights: np.ndarray) -> np.ndarray:
        """``(m,)``: the weight of each vertex, which is that of its first component."""
        return np.concatenate([weights[own][: x.count] for x, _, own in self])

    def volumes(self, points: np.ndarray) -> np.ndarray:
        return np.array([x.volume(points[own]) for x, own, _ in self])

    def displacement(self, points: np.ndarray, components: np.ndarray) -> np.ndarray:
        """``(m, d)``: the least that has these components."""
        moves = np.zeros(points.shape)
        np.add.at(moves, self.vertex, components[:, None] * self.directions(points))
        return moves

    def outward(self, points: np.ndarray, components: np.ndarray) -> np.ndarray:
        """``(m,)``: their displacement along each normal; NaN for an object that has none."""
        moves = self.displacement(points, components)
        return np.concatenate([(x.outward(points[own]) * moves[own]).sum(1) for x, own, _ in self])

    def from_outward(self, points: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`outward`. An object that has no normals does not move."""
        normals = np.concatenate([x.outward(points[own]) for x, own, _ in self])
        moves = np.nan_to_num(distances[:, None] * normals)
        return (moves[self.vertex] * self.directions(points)).sum(1)

    def untangled(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate([x.untangled(points[own]) for x, own, _ in self])

    def reweighted(self, components: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        """Shifted so that a closed object's mean under ``new`` sizes is what it was under ``old``.

        That mean, times the area, is the change of volume. The components are the first axis.
        """
        shifted = components.copy()
        for topology, _, own in self:
            if topology.closed:
                shifted[own] += (old[own] - new[own]) @ components[own]
        return shifted


def lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("nd,nd->n", vectors, vectors))


def _unit(vectors: np.ndarray, sign: float = 1.0) -> np.ndarray:
    return vectors / (sign * (lengths(vectors) + 1e-300))[:, None]


def _spans(sizes: list[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
