"""Maps as pyvista meshes, and as files for ParaView and for the neuroimaging viewers."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchlong.data.shape import SPACE, Shape
from torchlong.errors import InputError
from torchlong.io.exports import check_file_destination
from torchlong.io.shapes.writing import write_shape
from torchlong.shapes.maps.vertices import Map

if TYPE_CHECKING:
    import pyvista

_DATA_ALONE = (".func.gii", ".shape.gii")


def as_mesh(found: Map, frame: str | None = None) -> "pyvista.PolyData":
    shapes = [*found.shapes.values()]
    firsts = np.cumsum([0, *(len(x.points) for x in shapes)])
    cells = np.vstack(
        [np.asarray(x.cells) + first for x, first in zip(shapes, firsts, strict=False)]
    )
    mesh = Shape(np.vstack([x.points.numpy() for x in shapes]), cells).to_pyvista()
    mesh.point_data.update(found.arrays)
    mesh.field_data.update({SPACE: [frame]} if frame else {})
    mesh.set_active_scalars(found.quantity)
    return mesh


def map_files(path: Path, overwrite: bool) -> list[Path]:
    """Those that a map of this name is written to, once it is seen that they can be."""
    files = [path]
    if path.name.lower().endswith(_DATA_ALONE):
        files.append(path.with_suffix("").with_suffix(".surf.gii"))
    for file in files:
        check_file_destination(file, (".vtp", ".vtk", ".gii"), overwrite)
    return files


def write_map(mesh: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write what :meth:`Fit.change_map` gives, with all its point arrays.

    A name ending in ``.vtp`` or ``.vtk`` is for ParaView, and one in ``.gii`` is GIFTI. Connectome
    Workbench wants the two apart: ``NAME.func.gii`` or ``NAME.shape.gii`` gets the arrays alone,
    and ``NAME.surf.gii`` beside it the surface.
    """
    import pyvista as pv
    from nibabel.gifti import GiftiImage

    if not isinstance(mesh, pv.PolyData):
        raise InputError(f"A map is what change_map gives, not a {type(mesh).__name__}.")
    (path, *beside), shape = map_files(Path(path), overwrite), Shape.from_pyvista(mesh)
    gifti = path.suffix.lower() == ".gii"
    if gifti and shape.order != 3:
        raise InputError("GIFTI holds surfaces alone. Write a curve's map as .vtp.")
    path.parent.mkdir(parents=True, exist_ok=True)
    if not gifti:
        write_shape(
            shape,
            path,
            next(iter(mesh.field_data.get(SPACE, ())), None),
            **dict(mesh.point_data.items()),
        )
        return
    geometry = [
        _array(shape.points.numpy(), "POINTSET", np.float32, GeometricType="Anatomical"),
        _array(
            np.asarray(shape.cells),
            "TRIANGLE",
            np.int32,
            TopologicalType="Closed" if shape.encloses() else "Open",
        ),
    ]
    kind = "NONE" if path.name.lower().endswith(".func.gii") else "SHAPE"
    data = [_array(x, kind, np.float32, Name=name) for name, x in mesh.point_data.items()]
    for file, arrays in zip(
        [path, *beside], [data, geometry] if beside else [geometry + data], strict=True
    ):
        file.write_bytes(GiftiImage(darrays=arrays).to_bytes())


def _array(values: np.ndarray, intent: str, kind: type, **meta: str) -> Any:
    from nibabel.gifti import GiftiDataArray

    array = GiftiDataArray(np.asarray(values, kind), f"NIFTI_INTENT_{intent}", meta=meta)
    if intent != "POINTSET":  # the format allows no other array a coordinate system
        array.coordsys = None
    return array
