"""Maps as pyvista meshes, and as files for ParaView and for the neuroimaging viewers."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchlong.data.shape import SPACE, Shape
from torchlong.errors import InputError
from torchlong.inference.results import Result
from torchlong.io.exports import check_file_destination
from torchlong.io.shapes.freesurfer_labels import structure_of
from torchlong.io.shapes.labels import split_labels
from torchlong.io.shapes.writing import write_shape
from torchlong.shapes.maps.vertices import Map

if TYPE_CHECKING:
    import pyvista

_OF_VTK, _OVERLAYS = (".vtp", ".vtk"), (".mgh", ".mgz")
SUFFIXES = (*_OF_VTK, ".gii", *_OVERLAYS)
_DATA_ALONE = (".func.gii", ".shape.gii")
_OBJECTS, _STRUCTURES = "objects", "structures"


def as_mesh(found: Map, result: Result) -> "pyvista.PolyData":
    """Its field data name the objects, and the structures that they are."""
    shapes = [*found.shapes.values()]
    firsts = np.cumsum([0, *(len(x.points) for x in shapes)])
    cells = np.vstack(
        [np.asarray(x.cells) + first for x, first in zip(shapes, firsts, strict=False)]
    )
    mesh = Shape(np.vstack([x.points.numpy() for x in shapes]), cells).to_pyvista()
    mesh.point_data.update(found.arrays)
    named, common = split_labels(result.settings.get("label"))
    mesh.field_data[_OBJECTS] = [re.sub(r"[^\w-]", "_", x, flags=re.ASCII) for x in found.shapes]
    mesh.field_data[_STRUCTURES] = [
        structure_of(x, named.get(x, common)) or "Other" for x in found.shapes
    ]
    mesh.field_data.update({SPACE: [result.frame]} if result.frame else {})
    mesh.set_active_scalars(found.quantity)
    return mesh


class _Piece(NamedTuple):
    """Of a map. ``path`` has the name of any object before its suffix."""

    path: Path
    shape: Shape
    arrays: dict[str, np.ndarray]
    structure: str | None


def write_map(mesh: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
    """Write what :meth:`Fit.change_map` gives, and return the files.

    A name ending in ``.vtp`` or ``.vtk`` is for ParaView, and one in ``.gii`` is GIFTI. Connectome
    Workbench wants the two apart: ``NAME.func.gii`` or ``NAME.shape.gii`` gets the arrays alone,
    and ``NAME.surf.gii`` beside it the surface. For Freeview, ``NAME.mgh`` or ``NAME.mgz`` gets
    the rate or the effect, ``NAME.sig.mgh`` the signed -log10 of any corrected p, and ``NAME.surf``
    the surface. Of several objects, each gets such files of its own, as ``NAME.left.gii``.
    """
    import pyvista as pv

    if not isinstance(mesh, pv.PolyData):
        raise InputError(f"A map is what change_map gives, not a {type(mesh).__name__}.")
    check_file_destination(path := Path(path), SUFFIXES, overwrite)
    shape, arrays = Shape.from_pyvista(mesh), dict(mesh.point_data.items())
    if path.suffix.lower() in _OF_VTK:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_shape(shape, path, next(iter(mesh.field_data.get(SPACE, ())), None), **arrays)
        return [path]
    is_gifti = path.suffix.lower() == ".gii"
    if shape.order != 3:
        kind = "GIFTI holds" if is_gifti else "Freeview shows"
        raise InputError(f"{kind} surfaces alone. Write a curve's map as .vtp.")
    pieces = _pieces(_Piece(path, shape, arrays, None), mesh.field_data)
    files = [x for piece in pieces for x in (_giftis if is_gifti else _overlays)(piece).items()]
    for file, _ in files:
        check_file_destination(file, (file.suffix.lower(),), overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    for file, write in files:
        write(file)
    return [file for file, _ in files]


def _pieces(whole: _Piece, fields: Any) -> list[_Piece]:
    """One for each object. A plain GIFTI file also holds them all."""
    path, shape, arrays, _ = whole
    owners = np.unique(arrays.get("object", np.zeros(len(shape.points))), return_inverse=True)[1]
    count = owners.max() + 1
    names, structures = ([*map(str, fields.get(x, ()))] for x in (_OBJECTS, _STRUCTURES))
    if len({x.casefold() for x in names}) != count:
        names = [str(k + 1) for k in range(count)]
    known: list[str | None] = [*structures] if len(structures) == count else [None] * count
    if count == 1:
        return [whole._replace(structure=known[0])]
    stem, suffix = _split(path)
    found = [whole] if suffix.lower() == ".gii" else []
    for number, (name, structure) in enumerate(zip(names, known, strict=True)):
        own, cells = owners == number, np.asarray(shape.cells)
        part = Shape(shape.points.numpy()[own], (own.cumsum() - 1)[cells[own[cells[:, 0]]]])
        values = {k: x[own] for k, x in arrays.items()}
        found.append(_Piece(path.with_name(f"{stem}.{name}{suffix}"), part, values, structure))
    return found


def _split(path: Path) -> tuple[str, str]:
    size = next((len(x) for x in _DATA_ALONE if path.name.lower().endswith(x)), len(path.suffix))
    return path.name[:-size], path.name[-size:]


def _giftis(piece: _Piece) -> dict[Path, Any]:
    from nibabel.gifti import GiftiImage, GiftiMetaData

    (path, shape, arrays, structure), (stem, suffix) = piece, _split(piece.path)
    named = {"AnatomicalStructurePrimary": structure} if structure else {}
    topology = "Closed" if shape.encloses() else "Open"
    geometry = [
        _array(shape.points.numpy(), "POINTSET", np.float32, GeometricType="Anatomical", **named),
        _array(np.asarray(shape.cells), "TRIANGLE", np.int32, TopologicalType=topology),
    ]
    kind = "NONE" if suffix.lower() == ".func.gii" else "SHAPE"
    data = [_array(x, kind, np.float32, Name=name) for name, x in arrays.items()]
    parts = {path: geometry + data}
    if suffix.lower() in _DATA_ALONE:
        parts = {path: data, path.with_name(f"{stem}.surf.gii"): geometry}
    images = {k: GiftiImage(meta=GiftiMetaData(named), darrays=x) for k, x in parts.items()}
    return {k: lambda file, x=x: file.write_bytes(x.to_bytes()) for k, x in images.items()}


def _overlays(piece: _Piece) -> dict[Path, Any]:
    """FreeSurfer keeps a value for each vertex as a volume of one column."""
    from nibabel.freesurfer import MGHImage, write_geometry

    (path, shape, arrays, _), (stem, suffix) = piece, _split(piece.path)
    if not arrays:
        raise InputError("This mesh has no point array to write as an overlay.")
    values = {path: next(iter(arrays.values()))}
    if "p_corrected" in arrays:
        significance = -np.log10(arrays["p_corrected"]) * np.sign(values[path])
        values[path.with_name(f"{stem}.sig{suffix}")] = significance
    images = {k: MGHImage(np.float32(x).reshape(-1, 1, 1), np.eye(4)) for k, x in values.items()}
    geometry = shape.points.numpy(), np.asarray(shape.cells), "created by torchlong"
    surface = {path.with_name(f"{stem}.surf"): lambda file: write_geometry(file, *geometry)}
    return {file: image.to_filename for file, image in images.items()} | surface


def _array(values: np.ndarray, intent: str, kind: type, **meta: str) -> Any:
    from nibabel.gifti import GiftiDataArray

    array = GiftiDataArray(np.asarray(values, kind), f"NIFTI_INTENT_{intent}", meta=meta)
    if intent != "POINTSET":  # the format allows no other array a coordinate system
        array.coordsys = None
    return array
