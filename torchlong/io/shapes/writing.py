"""Write shapes, and series of them."""

import errno
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torchlong.data.shape import SPACE, Shape
from torchlong.io.shapes.vtk_files import complaints

_BINARY = 2  # VTK's code


def write_shape(shape: Shape, path: Path, frame: str | None = None, /, **point_data: Any) -> None:
    """As VTP, or else as legacy VTK in the older layout, which every program reads.

    The ``frame`` is stated as 3D Slicer reads it, which would otherwise take RAS for LPS.
    """
    from vtkmodules.vtkIOLegacy import vtkPolyDataWriter
    from vtkmodules.vtkIOXML import vtkXMLPolyDataWriter

    frame = frame or (shape._frame and shape._frame.name)
    mesh = shape.to_pyvista()
    mesh.point_data.update(point_data)
    if path.suffix.lower() == ".vtp":
        writer = vtkXMLPolyDataWriter()
        mesh.field_data.update({SPACE: [frame]} if frame else {})
    else:
        title = "torchlong output." + f" {SPACE}={frame}" * bool(frame)
        writer = vtkPolyDataWriter(file_type=_BINARY, file_version=42, header=title)
    writer.SetInputData(mesh)
    writer.SetFileName(str(path))
    with complaints() as said:
        writer.Write()
    # VTK does not always notice a full disk, but no whole file is smaller than its points.
    least = (
        1 if path.suffix.lower() == ".vtp" else mesh.points.nbytes + 4 * shape.order * mesh.n_cells
    )
    if said.events or writer.GetErrorCode() or not path.is_file() or path.stat().st_size < least:
        raise OSError(errno.EIO, "Could not write it; is the disk full?", str(path))


def write_series(
    times: np.ndarray,
    objects: list[list[Shape]],
    speeds: list[np.ndarray],
    path: Path,
    frame: str | None,
) -> None:
    """A ``.pvd`` time series for ParaView, with its frames in a folder of its name."""
    (path.parent / path.stem).mkdir(exist_ok=True)
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for index, time in enumerate(times):
        for part, (shapes, speed) in enumerate(zip(objects, speeds, strict=True)):
            name = f"{path.stem}/{index:03d}{object_suffix(part, len(objects))}.vtp"
            write_shape(shapes[index], path.parent / name, frame, speed=speed[index])
            ElementTree.SubElement(
                collection, "DataSet", timestep=repr(float(time)), part=str(part), file=name
            )
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, xml_declaration=True)


def object_suffix(index: int, count: int) -> str:
    """Objects are numbered in file names, so that no name of the user's becomes a path."""
    return "" if count == 1 else f"_{index + 1}"
