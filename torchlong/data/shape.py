"""One shape, checked and held in the user's coordinates."""

import copy
import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchlong.errors import InputError
from torchlong.geometry.mesh import Mesh

if TYPE_CHECKING:
    import pyvista


class Frame(NamedTuple):
    """What a file says of its coordinates, and the motion from those to the scanner's RAS."""

    name: str
    to_ras: np.ndarray


RAS, LPS = Frame("RAS", np.eye(4)), Frame("LPS", np.diag([-1.0, -1.0, 1.0, 1.0]))
FRAMES = {"RAS": RAS, "LPS": LPS}
SPACE = "SPACE"
"""The key under which 3D Slicer keeps the name of a mesh's frame."""


class Shape(Mesh):
    """A surface, a curve or a set of points, in float64 on the CPU.

    Cells of zero size are dropped, since they add nothing to any distance. Points are kept as they
    are, in their order, since they may be landmarks.

    Parameters
    ----------
    points
        An array ``(n, 2)`` or ``(n, 3)``.
    cells
        Indices: ``(m, 3)`` for triangles in 3D, ``(m, 2)`` for segments, ``None`` for points.
    """

    dropped_cells = 0
    _frame: "Frame | None" = None
    _remarks: tuple[str, ...] = ()

    def __init__(self, points: ArrayLike, cells: ArrayLike | None = None) -> None:
        indices = None if cells is None else _tensor(cells, torch.long)
        super().__init__(_tensor(points, torch.float64), indices)
        if self.points.ndim != 2 or not len(self.points):
            raise InputError(f"A shape needs one row per point, not {[*self.points.shape]}.")
        if not self.points.isfinite().all():
            first = int((~self.points.isfinite()).any(1).nonzero()[0])
            raise InputError(f"Point {first} has a coordinate that is NaN or infinite.")
        if self.cells is not None:
            _check_indices(self.cells.numpy(), len(self.points))
            solid = self.elements()[1].norm(dim=1) > 0
            if not solid.any():
                raise InputError("Every cell has zero size.")
            if not solid.all():  # otherwise the shapes of one template share its cells
                object.__setattr__(self, "cells", self.cells[solid])
                object.__setattr__(self, "dropped_cells", len(solid) - int(solid.sum()))

    @staticmethod
    def _trusted(points: torch.Tensor, cells: torch.Tensor | None) -> "Shape":
        """Without the checks, for what has passed them in another pose or unit."""
        shape = object.__new__(Shape)
        cells = None if cells is None else _tensor(cells, torch.long)
        Mesh.__init__(shape, _tensor(points, torch.float64), cells)
        return shape

    def __repr__(self) -> str:
        n, d = self.points.shape
        noun = "triangles" if self.order == 3 else "segments"
        cells = "" if self.cells is None else f", {len(self.cells)} {noun}"
        return f"Shape({n} points in {d}D{cells})"

    @property
    def _dimension(self) -> int:
        return self.points.shape[1]

    @classmethod
    def from_pyvista(cls, mesh: "pyvista.DataSet") -> "Shape":
        """Its faces as triangles; or else its lines; or else its points.

        A curve or a point set that lies in the plane z = 0 becomes two-dimensional.
        """
        import pyvista

        if isinstance(mesh, pyvista.UnstructuredGrid):
            _check_cells(mesh.GetCells(), mesh.n_points)
            mesh = mesh.extract_surface(algorithm="geometry")
        if not isinstance(mesh, pyvista.PolyData | pyvista.PointSet):
            raise InputError(f"Expected a surface, a curve or points, not a {type(mesh).__name__}.")
        if not mesh.n_points:
            raise InputError("It has no points.")
        points, cells = np.asarray(mesh.points), None
        if isinstance(mesh, pyvista.PolyData):
            for array in (mesh.GetPolys(), mesh.GetStrips(), mesh.GetLines(), mesh.GetVerts()):
                _check_cells(array, len(points))
            if mesh.GetPolys().IsHomogeneous() == 3 and not mesh.n_strips:
                return cls(points, mesh.regular_faces)
            if mesh.GetPolys().GetMaxCellSize() > 1 or mesh.n_strips:
                return cls(points, mesh.triangulate().regular_faces)
            if mesh.n_lines:
                cells = mesh.triangulate(pass_lines=True).lines.reshape(-1, 3)[:, 1:]
        return cls(points if points[:, 2].any() else points[:, :2], cells)

    def to_pyvista(self) -> "pyvista.PolyData":
        """A copy; a 2D shape lies in the plane z = 0."""
        import pyvista

        points = self.in_3d().points.numpy().copy()
        if self.cells is None:
            return pyvista.PolyData(points)
        cells = np.insert(self.cells.numpy(), 0, self.order, axis=1).ravel()
        return pyvista.PolyData(points, **{"faces" if self.order == 3 else "lines": cells})

    def turned(self) -> "Shape":
        """Inside out."""
        return self if self.cells is None else Shape(self.points, self.cells.flip(1))

    def moved(self, motion: np.ndarray) -> "Shape":
        """By a matrix ``(d + 1, d + 1)`` in homogeneous coordinates."""
        points = carry(motion, self.points.numpy())
        if np.isfinite(points).all() and np.linalg.det(motion):
            return Shape._trusted(torch.from_numpy(points), self.cells)
        return Shape(points, self.cells)

    def _stated_in(self, frame: Frame | None) -> Self:
        """Itself, now known to be in that frame. Nothing moves."""
        if frame and self.points.shape[1] == 3:
            object.__setattr__(self, "_frame", frame)
        return self

    def _carried(self, motion: np.ndarray, frame: Frame | None) -> "Shape":
        """With all that is known of it. A reflection leaves its outside out."""
        points = torch.from_numpy(carry(motion, self.points.numpy()))
        other = copy.copy(self)
        cells = (
            self.cells.flip(1)
            if self.cells is not None and np.linalg.det(motion) < 0
            else self.cells
        )
        vars(other).update(points=points, cells=cells, _frame=frame)
        return other

    def in_3d(self) -> "Shape":
        if self._dimension == 3:
            return self
        return Shape(torch.nn.functional.pad(self.points, (0, 1)), self.cells)

    def _digest(self) -> bytes:
        """Equal for equal shapes, whether or not a plane one has been given its third axis."""
        points = np.pad(self.points.numpy(), ((0, 0), (0, 3 - self.points.shape[1])))
        cells = b"" if self.cells is None else self.cells.numpy().astype("<i8").tobytes()
        return hashlib.sha256(points.astype("<f8").tobytes() + cells).digest()

    def _identity(self) -> bytes:
        """That, or else a digest of the voxels that it is drawn from, which needs no drawing."""
        return self._digest()


class Header(NamedTuple):
    """What a label volume's file says.

    Attributes
    ----------
    oriented
        Whether the axes are known to point right, anterior and superior.
    voxel_size
        ``(3,)``, in millimetres.
    segments
        The names of the labels that were chosen by their numbers.
    """

    oriented: bool
    voxel_size: np.ndarray
    segments: dict[int, str]


class Segmented(Shape):
    """The surface of a label volume, in millimetres. It is drawn when it is first needed.

    Attributes
    ----------
    labels
        ``(n,)``: that of the voxel under each point.
    label_volumes
        By label.
    """

    label_volumes: dict[int, float]
    header: Header
    order = _dimension = 3

    def __init__(
        self,
        drawing: Callable[[], tuple[Shape, np.ndarray]],
        source: bytes,
        label_volumes: dict[int, float],
        header: Header,
        remarks: tuple[str, ...] = (),
    ) -> None:
        vars(self).update(_drawing=drawing, _voxels=source, label_volumes=label_volumes)
        vars(self).update(header=header, _remarks=remarks, _frame=RAS if header.oriented else None)

    @cached_property
    def points(self) -> torch.Tensor:
        return self._drawn().points

    @cached_property
    def cells(self) -> torch.Tensor | None:
        return self._drawn().cells

    @cached_property
    def labels(self) -> np.ndarray:
        return self._drawn().labels

    def _drawn(self) -> Self:
        if drawing := vars(self).get("_drawing"):
            surface, labels = drawing()
            vars(self).update(points=surface.points, cells=surface.cells, labels=labels)
            vars(self).update(_drawing=None, _as_drawn=self._digest())
        return self

    def _identity(self) -> bytes:
        own = vars(self)
        if own["_drawing"] or (now := self._digest()) == own["_as_drawn"]:
            return own["_voxels"]
        return now


class _Absent(Shape):
    def __init__(self) -> None:
        Mesh.__init__(self, torch.from_numpy(np.zeros((0, 3))), None)

    def __bool__(self) -> bool:
        return False

    def __repr__(self) -> str:
        return "no shape"

    def moved(self, motion: np.ndarray) -> Shape:
        return self


ABSENT: Shape = _Absent()
"""The place of an object that a visit lacks. It is false, and has no points."""


class Elsewhere(Shape):
    """Stands for a shape that another process has read: it has that one's sizes and digest."""

    digest: bytes

    def __init__(self, points: int, dimension: int, order: int, digest: bytes) -> None:
        nothing = torch.from_numpy(np.full((1, 1), np.nan)).expand(points, dimension)
        cells = torch.from_numpy(np.zeros((0, order), np.int64)) if order > 1 else None
        Mesh.__init__(self, nothing, cells)
        object.__setattr__(self, "digest", digest)

    @staticmethod
    def outline(shape: Shape) -> tuple[int, int, int, bytes]:
        return len(shape.points), shape.points.shape[1], shape.order, shape._digest()

    def in_3d(self) -> "Shape":
        return Elsewhere(len(self.points), 3, self.order, self.digest)

    def _digest(self) -> bytes:
        return self.digest


def homogeneous(linear: np.ndarray, shift: np.ndarray) -> np.ndarray:
    motion = np.eye(len(shift) + 1)
    motion[:-1, :-1], motion[:-1, -1] = linear, shift
    return motion


def carry(motion: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points @ motion[:-1, :-1].T + motion[:-1, -1]


def _tensor(values: Any, dtype: torch.dtype) -> torch.Tensor:
    if not isinstance(values, torch.Tensor):
        values = torch.from_numpy(np.array(values, order="C"))
    return values.detach().to("cpu", dtype)


def _check_cells(cells: Any, count: int) -> None:
    """VTK's filters trust a cell array, and crash on a bad one."""
    import pyvista

    if cells is not None:
        if not cells.IsValid():
            raise InputError("Its cells are damaged: their offsets do not match their corners.")
        _check_indices(pyvista.convert_array(cells.GetConnectivityArray()), count)


def _check_indices(indices: np.ndarray, count: int) -> None:
    wrong = indices[(indices < 0) | (indices >= count)]
    if wrong.size:
        raise InputError(f"A cell refers to point {wrong[0]}, but there are {count} points.")
