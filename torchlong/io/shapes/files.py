"""Read a shape from any kind of file."""

import os
import re
from pathlib import Path
from typing import Any

from torchlong.data.shape import FRAMES, RAS, SPACE, Frame, Segmented, Shape
from torchlong.errors import InputError
from torchlong.io import limits
from torchlong.io.faults import naming
from torchlong.io.packed import unpacked
from torchlong.io.shapes import images, landmarks, plain, surfaces, volumes, vtk_files
from torchlong.io.tables.reading import Label
from torchlong.io.unread import SHAPES, refuse_unread
from torchlong.messages import warn

_GIFTI = (".gii", ".gii.gz")
SUFFIXES = (*vtk_files.READERS, *landmarks.READERS, *_GIFTI, *images.SUFFIXES)
_FREESURFER = re.compile(r"(^|[/\\])[lr]h\.[\w.-]+$|\.(surf|srf|pial|white|smoothwm)$")


def names_a_shape(name: str) -> bool:
    name = name.strip().strip('"').lower()
    return name.endswith(SUFFIXES) or bool(_FREESURFER.search(name))


def is_volume(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return str(source).strip().strip('"').lower().endswith(images.SUFFIXES)
    return hasattr(source, "affine") and hasattr(source, "dataobj")


def read_shape(source: Any, *, label: Label | None = None) -> Shape:
    """A shape, with its points as they are stored.

    Parameters
    ----------
    source
        A mesh file (VTK, VTP, VTU, PLY, STL, OBJ, OFF, BYU, GIFTI or FreeSurfer), landmarks (TPS
        or 3D Slicer's), a label volume (NIfTI, MGZ, NRRD, MetaImage or Analyze), a pyvista mesh,
        a nibabel image or a :class:`Shape`.
    label
        The values that make up the structure in a volume, if it holds more than one; or the names
        of 3D Slicer's segments.
    """
    shape = open_shape(source, label)
    if isinstance(shape, Segmented):
        shape._drawn()
    for remark in () if shape is source else shape._remarks:
        warn(f"{source if isinstance(source, str | os.PathLike) else 'A volume'}: {remark}")
    return shape


def open_shape(source: Any, label: Label | None) -> Shape:
    """It keeps its remarks, for a whole cohort's to be said at once."""
    if isinstance(source, Shape):
        return source
    if not isinstance(source, str | os.PathLike):
        if is_volume(source):
            return volumes.surface_of(images.from_nibabel(source), label, "The volume")
        return _from_pyvista(source)
    path = Path(source)
    limits.check_file(path, 8 * limits.VOXELS if is_volume(path) else None)
    with naming(path, OSError, ValueError, RuntimeError):
        if is_volume(path):
            return volumes.surface_of(images.read_volume(path), label, str(path))
        return _read_mesh(path)


def _read_mesh(path: Path) -> Shape:
    raw, name = path.read_bytes(), path.name.lower()
    if not raw.strip():
        raise InputError("It is empty. Export that mesh again.")
    if raw.startswith(b"version https://git-lfs"):
        raise InputError("It only points to a file in Git LFS. Fetch that with git lfs pull.")
    if name.endswith(_GIFTI):
        return surfaces.read_gifti(vtk_files.plain_text(unpacked(raw, name)[0]))
    if found := vtk_files.READERS.get(path.suffix.lower()):
        raw = vtk_files.plain_text(raw)
        mni = name.endswith(".obj") and plain.is_mni(raw)
        module, kind, check = vtk_files.MNI if mni else found
        shape = _from_pyvista(vtk_files.read_vtk(module, kind, check(raw)))
        return shape._stated_in(RAS if mni else _frame_in(raw))
    if raw.startswith(surfaces.FREESURFER):
        return surfaces.read_freesurfer(raw, path)
    for suffix, reader in landmarks.READERS.items():
        if name.endswith(suffix):  # only its labels, which are not used, may be other than ASCII
            return reader(vtk_files.plain_text(raw).decode(errors="replace"))
    refuse_unread(name, SHAPES)
    raise InputError(
        f"It is not a known kind of mesh. Use a FreeSurfer surface, or {', '.join(SUFFIXES)}."
    )


def _from_pyvista(mesh: Any) -> Shape:
    shape = Shape.from_pyvista(mesh)
    return shape._stated_in(FRAMES.get(str(next(iter(mesh.field_data.get(SPACE, ())), ""))))


def _frame_in(raw: bytes) -> Frame | None:
    """3D Slicer says it in a title or a comment."""
    found = re.search(rb"SPACE=(RAS|LPS)", raw[:1000])
    return FRAMES[found[1].decode()] if found else None
