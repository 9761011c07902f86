"""Run notebooks again and store their pictures, so that they can be read without running them.

Name some to run only those, as in: python notebooks/refresh.py notebooks/3_tumour_response.ipynb
"""

import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as scratch:
        options = {"record_timing": False, "store_widget_state": False}
        NotebookClient(notebook, resources={"metadata": {"path": scratch}}, **options).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not _is_progress(output)]
            for output in cell.outputs:
                output.get("data", {}).pop("image/jpeg", None)  # pyvista gives a PNG too
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


def _is_progress(output: nbformat.NotebookNode) -> bool:
    return any("widget" in kind for kind in output.get("data", ()))


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        refresh(Path(name))
