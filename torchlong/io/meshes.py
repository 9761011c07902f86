"""Read and write shapes."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyvista as pv
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkIOGeometry import vtkOBJReader, vtkSTLReader
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOPLY import vtkPLYReader
from vtkmodules.vtkIOXML import vtkXMLPolyDataReader, vtkXMLUnstructuredGridReader

from torchlong.data.shape import Shape
from torchlong.errors import InputError

_READERS: dict[str, Any] = {
    ".vtk": vtkDataSetReader,
    ".vtp": vtkXMLPolyDataReader,
    ".vtu": vtkXMLUnstructuredGridReader,
    ".ply": vtkPLYReader,
    ".stl": vtkSTLReader,
    ".obj": vtkOBJReader,
}
SUFFIXES = tuple(_READERS)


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
    with _complaints() as said:
        mesh.save(path)
    if said or not path.is_file():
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
    reader = _READERS[path.suffix.lower()]()
    reader.SetFileName(str(path))
    with _complaints() as said:
        reader.Update()
    if said or reader.GetOutput() is None:
        raise InputError(f"VTK says: {said[0]}." if said else "It holds no mesh.")
    mesh = pv.wrap(reader.GetOutput())
    if path.suffix.lower() == ".vtk" and mesh.n_cells in (0, mesh.n_points):
        _check_points_are_whole(path.read_bytes())
    return mesh


def _check_points_are_whole(content: bytes) -> None:
    """Of a legacy file that ends among its points, VTK makes up the rest without a word."""
    if header := re.search(rb"POINTS\s+(\d+)\s+(\w+)[^\n]*\n", content, re.IGNORECASE):
        rest, size = content[header.end() :], 8 if header[2].lower() == b"double" else 4
        binary = content.splitlines()[2].strip().upper() == b"BINARY"
        if (len(rest) // size if binary else len(rest.split())) < 3 * int(header[1]):
            raise InputError(f"It ends before the last of its {int(header[1])} points.")


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """What VTK would have printed. It raises nothing, and returns what it has read so far."""
    said: list[str] = []
    previous, window = vtkOutputWindow.GetInstance(), vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(window)
    try:
        with pv.vtk_verbosity("off"):
            yield said
    finally:
        vtkOutputWindow.SetInstance(previous)
    output = window.GetOutput()  # bytes, if it quotes a file that is not UTF-8
    text = output.decode(errors="replace") if isinstance(output, bytes) else output
    # A message is a line that locates it in VTK's source, then the text after an object's address.
    for line in re.findall(r", line \d+\n(?:\w+ ?\(\w+\): )?(.*)", text):
        said.append(line.split(" for file:")[0].strip(" .!"))
