"""Values that the user gives for the points of a map: an atlas of regions, or a score's weights."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from torchlong.errors import InputError
from torchlong.io.faults import naming, refusing
from torchlong.io.limits import read_bytes
from torchlong.io.shapes import surfaces, vtk_files
from torchlong.io.tables.table import text_of
from torchlong.messages import some

_OF_VALUES = tuple(f"NIFTI_INTENT_{x}" for x in ("LABEL", "SHAPE", "NONE"))
_MOST_REGIONS, _MOST_FILES = 200, 30


def read_atlas(given: Any, count: int) -> np.ndarray:
    """The name of each point's region; an empty one for a point that has none."""
    labels = np.array([*map(text_of, _values(given, "atlas", count, "atlas"))], object)
    if len(set(labels)) > _MOST_REGIONS:
        raise InputError(
            f"The atlas has {len(set(labels))} values, and at most {_MOST_REGIONS} regions are "
            "taken. Give each point the number or the name of its region."
        )
    return labels


def read_weights(given: Any, count: int) -> np.ndarray:
    values = _values(given, "weight", count, "weights")
    if not all(isinstance(x, int | float) and np.isfinite(x) for x in values):
        raise InputError("The weights must be a number for each point.")
    return np.array(values, float)


def _values(given: Any, name: str, count: int, what: str) -> list[Any]:
    """From an array, a mesh or a file; or from a list of files or meshes, one for each object."""
    values = [*given] if np.iterable(given) and not _is_source(given) else [given]
    if len(values) < min(count, _MOST_FILES) and all(map(_is_source, values)):
        values = [x for source in values for x in _of_source(source, name)]
    if len(values) != count:
        raise InputError(
            f"There are {len(values)} values in the {what}, and this fit's maps have {count} "
            "points. Give one for each, in their order, and the objects one after another."
        )
    return [x.item() if isinstance(x, np.generic) else x for x in values]


def _is_source(given: Any) -> bool:
    return isinstance(given, str | os.PathLike) or hasattr(given, "point_data")


def _of_source(source: Any, name: str) -> list[Any]:
    if hasattr(source, "point_data"):
        return _chosen(dict(source.point_data.items()), name)
    raw = read_bytes(path := Path(source))
    with naming(path, InputError):
        return _chosen(_arrays(raw, path), name)


def _arrays(raw: bytes, path: Path) -> dict[str, Any]:
    suffix = path.suffix.lower()
    if suffix in (".vtk", ".vtp"):
        module, kind, check = vtk_files.READERS[suffix]
        mesh = vtk_files.read_vtk(module, kind, check(vtk_files.plain_text(raw)))
        return dict(mesh.point_data.items())
    if suffix == ".gii":
        image = surfaces.open_gifti(vtk_files.plain_text(raw), _OF_VALUES)
        words = image.labeltable.get_labels_as_dict()
        return {
            x.meta.get("Name", str(k)): [words.get(v, v) for v in x.data.tolist()]
            if words
            else x.data
            for k, x in enumerate(image.darrays)
        }
    if suffix != ".annot":
        raise InputError("Give a .vtp or .vtk mesh with a point array, a .gii or an .annot file.")
    from nibabel.freesurfer import read_annot

    with refusing("It is not a whole annotation. Save it again."):
        if 8 * int.from_bytes(raw[:4]) > len(raw):
            raise InputError("It is shorter than its header says. Save it again.")
        places, _, words = read_annot(path)
        return {"": [words[k].decode() if k >= 0 else "" for k in places]}


def _chosen(arrays: dict[str, Any], name: str) -> list[Any]:
    """That of this name, or else the only one."""
    arrays = {key: x for key, x in arrays.items() if np.ndim(x) == 1}
    found = [x for x in arrays if x.casefold() == name][:1] or [*arrays]
    if len(found) != 1:
        raise InputError(
            f"It needs a point array called {name!r}, and has {some(map(repr, arrays)) or 'none'}."
        )
    return np.asarray(arrays[found[0]]).tolist()
