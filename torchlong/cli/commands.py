"""The commands that check, prepare, fit and look."""

import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from torchlong.cli.options import FitOptions, ModelOptions, TableOptions, keywords
from torchlong.errors import DataWarning, InputError

if TYPE_CHECKING:
    from torchlong.api.results import Fit


def check(
    data: Path,
    /,
    *,
    model: str | None = None,
    table: TableOptions | None = None,
    options: ModelOptions | None = None,
) -> None:
    """Say how a study is read, what a fit would choose, and all that is wrong.

    The status is 2 if anything would stop a fit.

    Parameters
    ----------
    data
        A table of visits, Deformetrica's data_set.xml, or a folder of shapes.
    model
        As for fit. By default it goes by the data.
    """
    from torchlong.api import checking

    found = checking.check(data, model, **keywords(table, options))
    print(found)
    if found.problems:
        raise InputError(
            f"{data} cannot be fitted as it is. The first problem: {found.problems[0]}"
        )


def prepare(
    data: Path,
    /,
    *,
    out: Path,
    align: Literal["none", "rigid", "similarity"] = "rigid",
    decimate: int | None = None,
    template: list[str] | None = None,
    distance: list[str] | None = None,
    overwrite: bool = False,
    table: TableOptions | None = None,
) -> None:
    """Turn label volumes or raw meshes into mended, aligned meshes, with their table.

    Parameters
    ----------
    data
        A table of visits, or a folder of shapes that are each a subject.
    out
        A CSV file, whose meshes go in a folder of its name; or a folder, for visits.csv.
    align
        Visits to their subject's first, and those to each other. Neither removes atrophy.
    decimate
        The most triangles or segments to keep of each shape.
    template
        A mesh to align to, in place of the cohort's mean.
    distance
        landmark, if the vertices correspond.
    overwrite
        Replace that file.
    """
    from torchlong.api import preparing
    from torchlong.findings import gathering
    from torchlong.io.exports import check_file_destination, write_cohort

    out = out if out.suffix else out / "visits.csv"
    check_file_destination(out, (".csv",), overwrite, with_meshes=True)
    options = ModelOptions(align=align, decimate=decimate, template=template, distance=distance)
    with gathering() as findings:
        cohort = preparing.prepare(data, **keywords(table, options))
    write_cohort(cohort, out, overwrite=overwrite)
    print(*findings.notes, f"Wrote {len(cohort)} visits to {out}.", sep="\n")


def fit(
    data: Path,
    /,
    *,
    out: Path,
    resume: bool = False,
    overwrite: bool = False,
    how: FitOptions | None = None,
    table: TableOptions | None = None,
    options: ModelOptions | None = None,
) -> None:
    """Fit a model to a table of visits. Options left out are drawn from the data.

    Under torchrun, the processes share the subjects.

    Parameters
    ----------
    data
        A table with one row per visit: subject, time, and meshes' paths or some numbers. Or
        Deformetrica's data_set.xml.
    out
        The folder to write the run to.
    resume
        Go on from the checkpoint in the folder, if there is one.
    overwrite
        Replace a run that is in the folder already.
    """
    from torchlong.api.jobs import Job, choose_device
    from torchlong.api.results import Fit
    from torchlong.api.training import Interrupted, train
    from torchlong.io.runs.folder import check_destination
    from torchlong.team import assembled

    how = how or FitOptions()
    with assembled(True, choose_device(how.device)) as (team, device), warnings.catch_warnings():
        if not team.leads:
            warnings.simplefilter("ignore", DataWarning)  # the leader repeats them
        team.lead(lambda: check_destination(out, overwrite, resume))
        given = how.sampling | keywords(table, options)
        given["device"] = device
        job = Job.of(how.model, data, team=team, **given)
        try:
            result = Fit(train(job, not how.quiet, out, resume, overwrite))
        except Interrupted as stop:
            advice = f"Stopped after {stop.count} iterations. To go on, add --resume."
            print(advice, file=sys.stderr)
            raise
    if not team.leads:
        return
    if not result.converged:
        print(f"Warning: {result.verdict}", file=sys.stderr)
    print(f"{result}\nSaved. To look at it: torchlong view {out}")


def view(run: Path, /, *, age: float | None = None, screenshot: Path | None = None) -> None:
    """Show a run's average trajectory: a shape with a slider for age, or a chart of curves.

    With no display, the picture goes to trajectory.png in the run's folder.

    Parameters
    ----------
    run
        The folder that a fit wrote.
    age
        Where the slider starts.
    screenshot
        Write a PNG here, and open no window.
    """
    from torchlong.api.results import load
    from torchlong.viz.display import has_screen

    result = load(run)
    if screenshot is not None or not has_screen():
        _picture(
            result, age, screenshot or (run if run.is_dir() else run.parent) / "trajectory.png"
        )
    elif result.model == "shape":
        result.plot_trajectory(age=age).show(title=f"torchlong: {run}")
    else:
        import matplotlib.pyplot as plt

        result.plot_trajectory(age=age)
        plt.show()


def simulate(
    run: Path, /, *, out: Path, subjects: int = 100, seed: int = 0, overwrite: bool = False
) -> None:
    """Draw new subjects from a fitted model, and write them as a table of visits.

    Parameters
    ----------
    run
        The folder that a fit wrote.
    out
        A CSV file. Any meshes go in a folder of its name beside it.
    subjects
        How many.
    seed
        One seed gives one cohort.
    overwrite
        Replace that file.
    """
    from torchlong.api.results import load
    from torchlong.io.exports import write_cohort

    cohort = load(run).simulate(subjects, seed)
    write_cohort(cohort, out, overwrite=overwrite)
    print(f"Wrote {subjects} simulated subjects to {out}.")


def demo(*, out: Path = Path("demo"), overwrite: bool = False) -> None:
    """Fit a small simulated cohort of hippocampus-like meshes, and draw the result.

    Parameters
    ----------
    out
        The folder to write the run to.
    overwrite
        Replace a run that is in the folder already.
    """
    from torchlong.api.demo import run_demo

    result, correlation = run_demo(out, overwrite)
    print(f"{result}\nThe time shifts correlate with the simulated ones at {correlation:.2f}.")
    print(f"Saved. To move through the ages: torchlong view {out}")
    _picture(result, None, out / "trajectory.png")


def _picture(result: "Fit", age: float | None, path: Path) -> None:
    import pyvista

    if path.suffix.lower() != ".png" or not path.parent.is_dir():
        raise InputError(
            f"Cannot write {path}. Give a name ending in .png, in a folder that exists."
        )
    if result.model == "shape":
        with pyvista.vtk_verbosity("error"):  # VTK warns of a missing screen, then does without
            plotter = result.plot_trajectory(age=age, off_screen=True)
            plotter.screenshot(path)
            plotter.close()
    else:
        result.plot_trajectory(age=age).savefig(path, dpi=130)
    print(f"Picture: {path}")
