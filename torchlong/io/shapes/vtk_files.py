"""The mesh formats that VTK reads.

Its readers trust the counts in a header, and raise nothing when a file ends early, so both are
checked here.
"""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchlong.errors import InputError
from torchlong.io.shapes import headers
from torchlong.io.text import marked_encoding

if TYPE_CHECKING:
    import pyvista

# Each reader's module and class, and the check of its header. VTK is slow to import.
READERS: dict[str, tuple[str, str, Any]] = {
    ".vtk": ("vtkIOLegacy", "vtkDataSetReader", headers.legacy),
    ".vtp": ("vtkIOXML", "vtkXMLPolyDataReader", headers.xml),
    ".vtu": ("vtkIOXML", "vtkXMLUnstructuredGridReader", headers.xml),
    ".stl": ("vtkIOGeometry", "vtkSTLReader", headers.stl),
    ".obj": ("vtkIOGeometry", "vtkOBJReader", headers.obj),
}


def read_vtk(raw: bytes, path: Path) -> "pyvista.DataSet":
    import pyvista as pv

    module, kind, check = READERS[path.suffix.lower()]
    content, reader = check(plain_text(raw)), getattr(import_module(f"vtkmodules.{module}"), kind)()
    with tempfile.TemporaryDirectory() as folder, complaints() as said:
        if content != raw:
            path = Path(folder, "mesh" + path.suffix)
            path.write_bytes(content)
        reader.SetFileName(str(path))
        reader.Update()
    if said or reader.GetOutput() is None:
        cause = f"VTK says: {said[0]}." if said else "It holds no mesh."
        raise InputError(f"{cause} Export that mesh again.")
    return pv.wrap(reader.GetOutput())


def plain_text(raw: bytes) -> bytes:
    """A file of text without what an editor may have added, and a binary one as it is."""
    if headers.is_binary_stl(raw):
        return raw
    if encoding := marked_encoding(raw):
        try:
            raw = raw.decode(encoding).lstrip("\N{ZERO WIDTH NO-BREAK SPACE}").encode()
        except UnicodeDecodeError as error:
            raise InputError(f"It is not {encoding} text. Export that mesh again.") from error
        raw = re.sub(rb"""encoding=(["'])utf-(16|32)\w*\1""", b"", raw, count=1, flags=re.I)
    head = raw[:100_000].lower()
    suspect = b"binary" in head or b"raw" in head  # far quicker than the pattern
    if b"\0" in raw or (suspect and re.search(rb"(?m)^\s*(format )?binary|encoding=.raw", head)):
        return raw
    raw = re.sub(rb"\r+\n|\r", b"\n", raw) if b"\r" in raw else raw
    return raw.strip(b" \t\n\x1a") + b"\n"


@contextmanager
def complaints() -> Iterator[list[str]]:
    """What VTK would have printed. It raises nothing, and returns what it has read so far."""
    import pyvista as pv
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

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
        said.append(line.split(" for file:")[0].strip(" .!")[:200])
