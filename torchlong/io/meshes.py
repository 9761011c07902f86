"""Read and write shapes."""

import os
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyvista as pv

from torchlong.data.shape import Shape
from torchlong.errors import InputError

# A list, rather than whatever pyvista reads, since that includes pickles.
SUFFIXES = (".vtk", ".vtp", ".vtu", ".ply", ".stl", ".obj")


def read_shape(source: Any) -> Shape:
    """A shape from a file (VTK, VTP, VTU, PLY, STL or OBJ), a pyvista mesh or a :class:`Shape`."""
    if isinstance(source, Shape):
        return source
    if not isinstance(source, str | os.PathLike):
        return Shape.from_pyvista(source)
    path = Path(source)
    if not path.is_file():
        raise InputError(f"{path} does not exist." if not path.exists() else f"{path} is no file.")
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path} is not a known kind of mesh. Use one of {', '.join(SUFFIXES)}.")
    try:
        return Shape.from_pyvista(_read(path))
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} cannot be read. {error} Export that mesh again.") from error


def write_shape(shape: Shape, path: Path, **point_data: Any) -> None:
    mesh = shape.to_pyvista()
    mesh.point_data.update(point_data)
    with pv.VtkErrorCatcher(send_to_logging=False) as caught:
        mesh.save(path)
    if caught.events or not path.is_file():
        raise OSError(f"Could not write {path}.")


def write_series(times: np.ndarray, shapes: list[Shape], speeds: np.ndarray, path: Path) -> None:
    """A ``.pvd`` time series for ParaView, with its frames in a folder of its name."""
    (path.parent / path.stem).mkdir(exist_ok=True)
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for index, (time, shape, speed) in enumerate(zip(times, shapes, speeds, strict=True)):
        name = f"{path.stem}/{index:03d}.vtp"
        write_shape(shape, path.parent / name, speed=speed)
        ElementTree.SubElement(collection, "DataSet", timestep=repr(float(time)), file=name)
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, xml_declaration=True)


def _read(path: Path) -> pv.DataSet:
    # VTK reports a truncated or foreign file on its console, and returns what it has so far.
    with pv.vtk_verbosity("off"), pv.VtkErrorCatcher(send_to_logging=False) as caught:
        mesh = pv.get_reader(path).read()
    if caught.events:
        raise InputError(f"VTK says: {caught.events[0].alert.strip().rstrip('.')}.")
    return mesh
