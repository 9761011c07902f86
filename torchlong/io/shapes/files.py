"""Read a shape from any kind of file."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchlong.data.shape import Shape
from torchlong.errors import InputError
from torchlong.io import limits
from torchlong.io.shapes import ply, surfaces, volumes, vtk_files

_GIFTI = (".gii", ".gii.gz")
SUFFIXES = (*vtk_files.READERS, ".ply", *_GIFTI, *volumes.SUFFIXES)
_FREESURFER = re.compile(r"(^|[/\\])[lr]h\.[\w.-]+$|\.(surf|srf|pial|white|smoothwm)$")


def names_a_shape(name: str) -> bool:
    name = name.strip().strip('"').lower()
    return name.endswith(SUFFIXES) or bool(_FREESURFER.search(name))


def is_volume(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return str(source).strip().strip('"').lower().endswith(volumes.SUFFIXES)
    return hasattr(source, "affine") and hasattr(source, "dataobj")


def read_shape(source: Any, *, label: int | str | Sequence[int] | None = None) -> Shape:
    """A shape, with its points as they are stored.

    Parameters
    ----------
    source
        A mesh file (VTK, VTP, VTU, PLY, STL, OBJ, GIFTI or FreeSurfer), a label volume (NIfTI or
        MGZ), a pyvista mesh, a nibabel image or a :class:`Shape`.
    label
        The values that make up the structure in a volume, if it holds more than one.
    """
    if isinstance(source, Shape):
        return source
    if not isinstance(source, str | os.PathLike):
        if is_volume(source):
            return volumes.surface_of(source, label)
        return Shape.from_pyvista(source)
    path = Path(source)
    limits.check_file(path, 8 * limits.VOXELS if is_volume(path) else None)
    try:
        if is_volume(path):
            return volumes.surface_of(volumes.open_volume(path), label)
        return _read_mesh(path)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} cannot be read. {error}") from error


def _read_mesh(path: Path) -> Shape:
    raw = path.read_bytes()
    if not raw.strip():
        raise InputError("It is empty. Export that mesh again.")
    if raw.startswith(b"version https://git-lfs"):
        raise InputError("It only points to a file in Git LFS. Fetch that with git lfs pull.")
    if path.name.lower().endswith(_GIFTI):
        return surfaces.read_gifti(raw, path)
    if path.suffix.lower() == ".ply":
        return Shape.from_pyvista(ply.read_ply(vtk_files.plain_text(raw)))
    if path.suffix.lower() in vtk_files.READERS:
        return Shape.from_pyvista(vtk_files.read_vtk(raw, path))
    if raw.startswith(surfaces.FREESURFER):
        return surfaces.read_freesurfer(raw, path)
    raise InputError(
        f"It is not a known kind of mesh. Use a FreeSurfer surface, or {', '.join(SUFFIXES)}."
    )
