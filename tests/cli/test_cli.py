import json
import os
import subprocess
import sys

import numpy as np
import pytest
import simulators
from matplotlib.image import imread
from shapes import ellipse, growing

import torchlong as tl
from torchlong.cli import main
from torchlong.io.exports import write_cohort


@pytest.fixture
def table(tmp_path):
    write_cohort(tl.read_cohort(growing(ellipse)), tmp_path / "visits.csv")
    return tmp_path / "visits.csv"


def test_fit_then_view(table, tmp_path, capsys, brief):
    run = tmp_path / "run"
    options = "--model shape --iterations 3 --sources 1 --distance current --distance-width 0.5"
    main(["fit", str(table), "--out", str(run), *options.split()])
    printed = capsys.readouterr()
    assert "Warning: Not converged after 3 iterations" in printed.err
    assert "sampling: 3/3 iterations" in printed.err
    summary = json.loads((run / "summary.json").read_text())
    assert summary["converged"] is False
    assert [summary["settings"][key] for key in ("sources", "distance_width")] == [1, 0.5]

    main(["view", str(run), "--screenshot", str(tmp_path / "view.png")])
    expected = tl.load(run).plot_trajectory(off_screen=True).screenshot(return_img=True)
    assert expected.std() > 10
    np.testing.assert_allclose(255 * imread(tmp_path / "view.png")[..., :3], expected, atol=1)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent.csv --out run", "absent.csv does not exist"),
        ("fit visits.csv --out run", "00002.vtk does not exist"),
        ("fit visits.csv --out visits", "holds files that are not a run"),
        ("fit visits.csv --out run --sources many", "many"),
        ("fit visits.csv", "--out"),
        ("view run", "is not a run"),
    ],
)
def test_a_mistake_ends_with_status_2(command, message, table, capsys, monkeypatch):
    monkeypatch.chdir(table.parent)
    (table.parent / "visits" / "00002.vtk").unlink()
    with pytest.raises(SystemExit) as stop:
        main(command.split())
    assert stop.value.code == 2
    assert message in capsys.readouterr().err
    assert not (table.parent / "run").exists()


def test_importing_and_asking_for_help_load_nothing_heavy():
    script = (
        "import sys, torchlong, torchlong.cli\n"
        "torchlong.cli.main(['fit', '--help'])\n"
        "heavy = {'torch', 'vtkmodules', 'pykeops', 'numba', 'matplotlib'} & set(sys.modules)\n"
        "sys.exit(str(heavy) if heavy else 0)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "--deformation-width" in done.stdout


@pytest.mark.reports
def test_a_fit_of_scores_loads_nothing_that_only_shapes_need(tmp_path):
    simulators.one_score(0, 20)[0].to_csv(table := tmp_path / "scores.csv", index=False)
    script = (
        "import os, sys, torchlong.cli\n"
        "torchlong.cli.main()\n"
        "assert os.environ['GOMP_SPINCOUNT'] == '7'\n"
        "heavy = {'vtkmodules', 'numba', 'sympy', 'scipy.stats'} & set(sys.modules)\n"
        "sys.exit(str(heavy) if heavy else 0)"
    )
    words = "fit", table, "--model", "logistic", "--iterations", "8", "--out", tmp_path / "run"
    own = os.environ | {"GOMP_SPINCOUNT": "7"}
    done = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, env=own)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "run" / "report.html").exists()


def test_every_public_name_exists():
    assert [name for name in tl.__all__ if not hasattr(tl, name)] == []
