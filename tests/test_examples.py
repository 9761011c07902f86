"""Every notebook and example runs to its end, warns of nothing, and finds what it planted."""

import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
# A figure that each prints, and the range that it must lie in.
EXPECTED = {
    "0_freesurfer_study": (r"Depth of the dent: (\S+)", 1.0, 2.2),
    "1_hippocampus_meshes": (r"Effect at the peak: (\S+)", -0.2, -0.1),
    "2_cognitive_scores": (r"carrier=yes start (\S+) years earlier", 1.8, 4.2),
    "3_tumour_response": (r"turning points: (\S+) days", 0, 20),
    "4_tensors_and_manifolds": (r"Rates a year: \[(\S+)", 0.055, 0.065),
    "5_survival": (r"multiplies the hazard by (\S+)", 2.3, 3.9),
    "on_a_gpu": (r"volume_change_rate +(\S+)", -90, -55),
    "own_curve": (r"Rate: (\S+)", 0.48, 0.52),
    "own_manifold": (r"Rates: \[(\S+)", 0.28, 0.32),
    "own_noise_law": (r"Rates of the logits: \[(\S+)", 0.36, 0.44),
    "own_training_loop": (r"Step 150: squared distance (\S+)", 0, 0.05),
}

pytestmark = pytest.mark.examples


def check(name, text):
    pattern, low, high = EXPECTED[name]
    assert not re.search("Warning|WARN|Not converged", text), text
    assert low <= float(re.search(pattern, text)[1]) <= high


def check_notebook(name, notebook):
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for cell in cells:
        pictures = sum("image/png" in output.get("data", ()) for output in cell.outputs)
        assert pictures == cell.source.count(".plot_"), cell.source
    check(name, "".join(x.get("text", "") for cell in cells for x in cell.outputs))


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda x: x.stem)
def test_a_notebook(path, tmp_path):
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    nbformat.write(notebook, tmp_path / path.name)
    check_notebook(path.stem, notebook)


def test_the_notebooks_show_their_pictures_as_they_are_stored():
    """If this fails after an edit, run notebooks/refresh.py."""
    paths = sorted(ROOT.glob("notebooks/*.ipynb"))
    for path in paths:
        check_notebook(path.stem, nbformat.read(path, 4))
    assert sum(path.stat().st_size for path in paths) < 4e6


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda x: x.stem)
def test_a_script(path, tmp_path):
    done = subprocess.run([sys.executable, path], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    check(path.stem, done.stdout + done.stderr)
