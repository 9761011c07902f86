"""The formats that VTK reads.

Its readers trust the counts in a header, and raise nothing when a file ends early, so both are
checked first.
"""

import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from torchlong.errors import InputError
from torchlong.io.shapes import headers, plain, ply
from torchlong.io.text import unmarked

# Each reader's module and class, and the check of its header. VTK is slow to import.
READERS: dict[str, tuple[str, str, Callable[[bytes], bytes]]] = {
    ".vtk": ("vtkIOLegacy", "vtkDataSetReader", headers.legacy),
    ".vtp": ("vtkIOXML", "vtkXMLPolyDataReader", headers.xml),
    ".vtu": ("vtkIOXML", "vtkXMLUnstructuredGridReader", headers.xml),
    ".stl": ("vtkIOGeometry", "vtkSTLReader", headers.stl),
    ".obj": ("vtkIOGeometry", "vtkOBJReader", headers.obj),
    ".ply": ("vtkIOPLY", "vtkPLYReader", ply.ply),
    ".off": ("vtkIOGeometry", "vtkOFFReader", plain.off),
    ".byu": ("vtkIOGeometry", "vtkBYUReader", plain.byu),
}
MNI = ("vtkIOMINC", "vtkMNIObjectReader", plain.mni)


def read_vtk(module: str, kind: str, content: bytes) -> Any:
    """What that reader makes of the content, as pyvista's object."""
    import pyvista as pv

    reader = getattr(import_module(f"vtkmodules.{module}"), kind)()
    if kind == "vtkPLYReader":  # it would repeat a vertex for each of its places in a texture
        reader.SetDuplicatePointsForFaceTexture(False)
    with tempfile.TemporaryDirectory() as folder, complaints() as said:
        (path := Path(folder, "file")).write_bytes(content)
        reader.SetFileName(str(path))
        reader.Update()
    if said.events or reader.GetOutput() is None:
        cause = next((x.alert for x in said.events), "it holds no mesh").replace(str(path), "")
        raise InputError(
            f"VTK says: {cause.split(' for file:')[0].strip(' .!')[:200]}. Export it again."
        )
    return pv.wrap(reader.GetOutput())


def plain_text(raw: bytes) -> bytes:
    """A file of text without what an editor may have added, and a binary one as it is."""
    if headers.is_binary_stl(raw):
        return raw
    head = (raw := unmarked(raw))[:100_000].lower()
    suspect = b"binary" in head or b"raw" in head  # far quicker than the pattern
    if b"\0" in raw or (suspect and re.search(rb"(?m)^\s*(format )?binary|encoding=.raw", head)):
        return raw
    raw = re.sub(rb"\r+\n|\r", b"\n", raw) if b"\r" in raw else raw
    return raw.strip(b" \t\n\x1a") + b"\n"


@contextmanager
def complaints() -> Iterator[Any]:
    """Its ``events`` are what VTK would have printed. It raises nothing, and goes on."""
    import pyvista as pv

    with pv.vtk_verbosity("off"), pv.VtkErrorCatcher(send_to_logging=False) as catcher:
        yield catcher
