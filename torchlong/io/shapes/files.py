"""Read a shape from any kind of file."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchlong.data.shape import FRAMES, SPACE, Frame, Segmented, Shape
from torchlong.errors import InputError
from torchlong.io import limits
from torchlong.io.shapes import images, landmarks, plain, ply, surfaces, volumes, vtk_files
from torchlong.io.text import decode
from torchlong.io.unread import SHAPES, refuse_unread
from torchlong.messages import gathering, warn

_GIFTI = (".gii", ".gii.gz")
_OF_TEXT = plain.READERS | landmarks.READERS
SUFFIXES = (*vtk_files.READERS, ".ply", *_OF_TEXT, *_GIFTI, *images.SUFFIXES)
_FREESURFER = re.compile(r"(^|[/\\])[lr]h\.[\w.-]+$|\.(surf|srf|pial|white|smoothwm)$")


def names_a_shape(name: str) -> bool:
    name = name.strip().strip('"').lower()
    return name.endswith(SUFFIXES) or bool(_FREESURFER.search(name))


def is_volume(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return str(source).strip().strip('"').lower().endswith(images.SUFFIXES)
    return hasattr(source, "affine") and hasattr(source, "dataobj")


def read_shape(source: Any, *, label: int | str | Sequence[int] | None = None) -> Shape:
    """A shape, with its points as they are stored.

    Parameters
    ----------
    source
        A mesh file (VTK, VTP, VTU, PLY, STL, OBJ, OFF, BYU, GIFTI or FreeSurfer), landmarks (TPS
        or 3D Slicer's), a label volume (NIfTI, MGZ, NRRD, MetaImage or Analyze), a pyvista mesh,
        a nibabel image or a :class:`Shape`.
    label
        The values that make up the structure in a volume, if it holds more than one.
    """
    shape = open_shape(source, label)
    if isinstance(shape, Segmented):
        shape._drawn()
    for remark in () if shape is source else shape._remarks:
        warn(f"{source if isinstance(source, str | os.PathLike) else 'A volume'}: {remark}")
    return shape


def open_shape(source: Any, label: int | str | Sequence[int] | None) -> Shape:
    """It keeps its remarks, for a whole cohort's to be said at once."""
    if isinstance(source, Shape):
        return source
    if not isinstance(source, str | os.PathLike):
        if is_volume(source):
            return volumes.surface_of(images.from_nibabel(source), label, "The volume")
        return _from_pyvista(source)
    path = Path(source)
    limits.check_file(path, 8 * limits.VOXELS if is_volume(path) else None)
    try:
        if is_volume(path):
            return volumes.surface_of(images.read_volume(path), label, str(path))
        return _read_mesh(path)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} cannot be read. {error}") from error


def _read_mesh(path: Path) -> Shape:
    raw, name = path.read_bytes(), path.name.lower()
    if not raw.strip():
        raise InputError("It is empty. Export that mesh again.")
    if raw.startswith(b"version https://git-lfs"):
        raise InputError("It only points to a file in Git LFS. Fetch that with git lfs pull.")
    if name.endswith(_GIFTI):
        return surfaces.read_gifti(raw, path)
    if name.endswith(".ply"):
        raw = vtk_files.plain_text(raw)
        return Shape.from_pyvista(ply.read_ply(raw))._stated_in(_frame_in(raw))
    if name.endswith(".obj") and plain.is_mni(text := vtk_files.plain_text(raw)):
        return plain.read_mni(text)
    if path.suffix.lower() in vtk_files.READERS:
        shape = _from_pyvista(vtk_files.read_vtk(raw, path))
        return shape._stated_in(_frame_in(vtk_files.plain_text(raw)))
    if raw.startswith(surfaces.FREESURFER):
        return surfaces.read_freesurfer(raw, path)
    for suffix, reader in _OF_TEXT.items():
        if name.endswith(suffix):
            with gathering(quiet=True, alone=True):  # only its labels could be misread
                return reader(re.sub(r"\r+\n?", "\n", decode(raw, Path("It"))))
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
