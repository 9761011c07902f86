"""What a template's cells say: which displacements change its shape, and which only slide along it.

A displacement shows through its *components*: along the normal of a surface or plane curve, across
a curve in space, outward at the rim of an open shape, and along each axis at a lone point.
"""

from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu
from scipy.spatial import KDTree
from torch import Tensor

from torchlong.geometry.cells import rim_of
from torchlong.geometry.indexing import gather_rows, sum_rows
from torchlong.geometry.mesh import Mesh
from torchlong.geometry.motions import identities, spins
from torchlong.geometry.objects import Part
from torchlong.geometry.surveys import Survey, about_vertices, creased, dot, lengths, survey, unit

_MOST_DENSE = 4000  # vertices, whose membrane a GPU holds as a dense matrix
_RELAXATIONS = 30
_NEIGHBOURS = 6  # of a point in a cloud


class Topology:
    """Of one object. It takes ``points (..., m, d)`` with the template's cells, on any device.

    Attributes
    ----------
    layers
        The vertices of each kind of component, in the order of the components.
    vertex
        ``(r,)``: that of each component.
    sense
        -1 for a closed shape whose cells face inward, and otherwise 1.
    """

    def __init__(self, part: Part, points: Tensor) -> None:
        self.paired, self._template = part.paired, points.cpu()
        self.cells = None if part.cells is None else part.cells.cpu()
        self.count, dimension = points.shape
        mesh = Mesh(self._template, self.cells)
        self.encloses = self.cells is not None and mesh.encloses()
        self.has_normals = not self.paired and self.order == dimension
        self.closed = self.has_normals and self.encloses
        self.sense = -1 if self.closed and mesh.volume() < 0 else 1
        self.rim = rim_of(
            None if self.paired or self.closed or self.cells is None else self.cells.numpy()
        )
        self.layers = [np.arange(self.count)] * (1 if self.has_normals else dimension)
        self.layers += [self.rim] * bool(len(self.rim))
        self.vertex = np.concatenate(self.layers)
        self._membranes: dict[float, SuperLU] = {}
        self._inverses: dict[tuple[float, torch.device], Tensor] = {}

    @property
    def order(self) -> int:
        return 1 if self.cells is None else self.cells.shape[1]

    @property
    def dimensions(self) -> int:
        """The number of directions in which a vertex shows a displacement."""
        free = self._template.shape[1]
        return free if self.paired else free - self.order + 1

    def volume(self, points: Tensor) -> Tensor:
        if not self.encloses:
            return points.new_full(points.shape[:-2], torch.nan)
        return self.survey(points).volume.abs()

    def survey(self, points: Tensor) -> Survey:
        assert self.cells is not None
        return survey(points, self.cells)

    def volume_gradient(self, points: Tensor) -> Tensor:
        """``(..., m, d)``, of a shape that encloses a volume."""
        found = self.survey(points)
        return found.vertex_vectors * (found.volume.sign() / self.order)[..., None, None]

    def sizes(self, points: Tensor) -> Tensor:
        """``(..., m)``: the area or the length that each vertex stands for.

        Of a closed shape, it is the volume gained as the vertex moves out by one unit.
        """
        if self.cells is None or self.paired:
            return torch.ones_like(points[..., 0])
        found = self.survey(points)
        sizes = lengths(found.vertex_vectors) if self.closed else found.vertex_sizes
        return sizes / self.order + 1e-9 * found.sizes.mean(-1, keepdim=True)

    def centres(self, points: Tensor) -> Tensor:
        """``(..., 1, d)``, of mass."""
        sizes = self.sizes(points)[..., None, :]
        return sizes @ points / sizes.sum(-1, keepdim=True)

    def normals(self, points: Tensor) -> Tensor:
        """Of unit length; the tangents, of a curve in space."""
        return unit(self.survey(points).vertex_vectors, self.sense)

    @property
    def has_sides(self) -> bool:
        """Whether it is a surface or a plane curve, even if its points are landmarks."""
        return self.order == self._template.shape[1]

    def outward(self, points: Tensor) -> Tensor:
        """``(..., m, d)``: the normals on the outer side, which of an open shape is the convex."""
        if not self.has_sides:
            return torch.full_like(points, torch.nan)
        return unit(self.survey(points).vertex_vectors, self._side)

    @cached_property
    def _side(self) -> float:
        return -1.0 if self.survey(self._template).volume < 0 else 1.0

    def directions(self, points: Tensor) -> Tensor:
        """``(..., r, d)``: a component is the product of its direction and its vertex's move."""
        if self.closed:
            return self.normals(points)
        axes = [x.expand_as(points) for x in points.new_ones(points.shape[-1]).diag()]
        if self.cells is None or self.paired:
            return torch.cat(axes, -2)
        normals = self.normals(points)
        layers = (
            [normals]
            if self.has_normals
            else [x - dot(x, normals)[..., None] * normals for x in axes]
        )
        if len(self.rim):
            centres = torch.nn.functional.pad(self.survey(points).centres, (0, 1), value=1.0)
            sums = about_vertices(centres, self.cells, self.count)
            away = points - sums[..., :-1] / sums[..., -1:].clamp(min=1)
            away = away - self.has_normals * normals * dot(away, normals)[..., None]
            layers.append(unit(away[..., self.rim, :]))
        return torch.cat(layers, -2)

    def similarities(self, points: Tensor, centres: Tensor | None = None) -> Tensor:
        """``(..., motions, r)``: the components of a scaling, of each shift, and of each turn."""
        arms = (points - (self.centres(points) if centres is None else centres))[
            ..., self.vertex, :
        ]
        directions = self.directions(points)
        scaling, *turns = (dot(x, directions) for x in (arms, *(arms @ x.T for x in spins(arms))))
        return torch.stack([scaling, *directions.unbind(-1), *turns], -2)

    def untangled(self, points: Tensor) -> Tensor:
        """``(shapes, m, d)``, with any small creases smoothed out, as where a thin edge wore away.

        A closed shape keeps its volume. One that this cannot mend is given back as it was.
        """
        if self.cells is None or self.paired:
            return points
        near = creased(first := self.survey(points), self.cells)
        active, found = near.any(1).nonzero()[:, 0], points.clone()
        moved, near, volumes = points[active], near[active], first.volume[active].abs()
        for _ in range(_RELAXATIONS):
            if not len(active):
                break
            means = self._of_neighbours(torch.cat([moved, near[..., None]], -1))
            near = near | (means[..., -1] > 0)
            moved = moved + near[..., None] * (means[..., :-1] - moved) / 2
            if self.closed:
                heights = (volumes - self.volume(moved)) / self.sizes(moved).sum(1)
                moved = moved + heights[:, None, None] * self.normals(moved)
            left = (near := creased(self.survey(moved), self.cells)).any(1)
            found[active[~left]] = moved[~left]
            active, moved, near, volumes = (x[left] for x in (active, moved, near, volumes))
        return found

    def smoothed(self, fields: Tensor, length: float) -> Tensor:
        """``(shapes, m, d)``, as by a membrane that bends over so many radii of the template."""
        columns = fields.transpose(0, 1).flatten(1)
        if fields.is_cpu or self.count > _MOST_DENSE:
            if length not in self._membranes:
                identity = sparse.eye_array(self.count, format="csc")
                self._membranes[length] = splu(identity + length**2 * self._laplacian)
            found = torch.from_numpy(self._membranes[length].solve(columns.cpu().numpy())).to(
                fields
            )
        else:
            if (key := (length, fields.device)) not in self._inverses:
                laplacian = torch.from_numpy(self._laplacian.toarray()).to(fields)
                self._inverses[key] = torch.linalg.inv(
                    identities(laplacian) + length**2 * laplacian
                )
            found = self._inverses[key] @ columns
        return found.unflatten(1, (len(fields), -1)).transpose(0, 1).contiguous()

    def _of_neighbours(self, values: Tensor) -> Tensor:
        """Their mean at each vertex, of ``(shapes, m, k)``."""
        own, others = torch.as_tensor(np.stack(self._links.nonzero()), device=values.device).long()
        sums = sum_rows(gather_rows(values, others).transpose(0, 1), own, self.count)
        return sums.transpose(0, 1) / values.new_tensor(self._links.sum(1).clip(1))[:, None]

    @cached_property
    def _links(self) -> sparse.csr_array:
        """The edges, or those to near neighbours in a cloud."""
        if self.cells is None:
            count = min(_NEIGHBOURS + 1, self.count)
            points = self._template.numpy()
            others = KDTree(points).query(points, [*range(1, count + 1)])[1]
            ends = np.arange(self.count).repeat(count), others.ravel()
        else:
            ends = self.cells.flatten().numpy(), self.cells.roll(1, 1).flatten().numpy()
        links = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(self.count,) * 2)
        return (links + links.T).sign()

    @cached_property
    def _laplacian(self) -> sparse.csc_array:
        """In units of the template's radius."""
        points, links = self._template.numpy(), self._links
        first, second = links.nonzero()
        edge = np.square(points[first] - points[second]).sum(1).mean() + 1e-300
        scale = 2 * points.var(0).sum() / edge / links.sum(1).mean()
        return (scale * (sparse.diags_array(links.sum(1)) - links)).tocsc()
