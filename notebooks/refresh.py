"""Run notebooks again and store their pictures, so that they can be read without running them.

Name some to run only those, as in: python notebooks/refresh.py notebooks/3_tumour_response.ipynb
A cell whose metadata name a "picture" also gives the manual that file.
"""

import base64
import io
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

DOCS = Path(__file__).parents[1] / "docs"


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as scratch:
        options = {"record_timing": False, "store_widget_state": False}
        NotebookClient(notebook, resources={"metadata": {"path": scratch}}, **options).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not _is_progress(output)]
            for data in (x.data for x in cell.outputs if "image/png" in x.get("data", ())):
                data.pop("image/jpeg", None)  # pyvista gives both
                picture = _with_palette(base64.b64decode(data["image/png"]))
                data["image/png"] = base64.b64encode(picture).decode()
                if "picture" in cell.metadata:
                    (DOCS / cell.metadata.picture).write_bytes(picture)
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


def _with_palette(picture: bytes) -> bytes:
    """About a third as large."""
    smaller = io.BytesIO()
    Image.open(io.BytesIO(picture)).convert("RGB").quantize().save(smaller, "PNG", optimize=True)
    return smaller.getvalue()


def _is_progress(output: nbformat.NotebookNode) -> bool:
    return any("widget" in kind for kind in output.get("data", ()))


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        refresh(Path(name))
