"""The command line: thin calls into the Python interface.

The commands import what they need themselves, so that ``--help`` loads no torch.
"""

import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from cyclopts import App, CycloptsError, Parameter

from torchlong.errors import DisplayError, InputError

if TYPE_CHECKING:
    from torchlong.api.results import Fit

app = App(
    name="torchlong",
    help="Learn how shapes change over time from repeated observations of many subjects.",
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)


@app.command
def fit(
    data: Path,
    /,
    *,
    out: Path,
    model: Literal["shape"] = "shape",
    subject: str | None = None,
    time: str | None = None,
    features: str | None = None,
    sources: int | None = None,
    distance: Literal["varifold", "current", "landmark"] | None = None,
    distance_width: float | None = None,
    deformation_width: float | None = None,
    template: Path | None = None,
    seed: int = 0,
    device: str = "auto",
    iterations: int | None = None,
    sampler: Literal["fast", "plain"] = "fast",
    backend: Literal["auto", "torch", "numba", "keops"] = "auto",
    overwrite: bool = False,
    quiet: bool = False,
) -> None:
    """Fit a model to a table of visits. Options left out are drawn from the data.

    Parameters
    ----------
    data
        A table with one row per visit: subject, time, and the path of a mesh.
    out
        The folder to write the run to.
    model
        The kind of trajectory.
    subject
        The column of subjects.
    time
        The column of ages or times.
    features
        The column of meshes, if there are several.
    sources
        How many independent ways the subjects' anatomy varies.
    distance
        How shapes are compared. Only landmarks need correspondence.
    distance_width
        The scale below which differences of shape blur, in the meshes' unit.
    deformation_width
        The scale over which points move together, in the meshes' unit.
    template
        A mesh for the template to start from.
    seed
        One seed gives one result.
    device
        auto, cpu, cuda or cuda:N.
    iterations
        The most that the fit may take.
    sampler
        plain is the paper's sampler, which needs far more iterations.
    backend
        What computes the kernel sums.
    overwrite
        Replace a run that is in the folder already.
    quiet
        Show no progress.
    """
    from torchlong.api import fitting
    from torchlong.io.runs import check_destination

    check_destination(out, overwrite)
    result = fitting.fit(
        model,
        data,
        subject=subject,
        time=time,
        features=features,
        sources=sources,
        distance=distance,
        distance_width=distance_width,
        deformation_width=deformation_width,
        template=template,
        seed=seed,
        device=device,
        iterations=iterations,
        sampler=sampler,
        backend=backend,
        progress=not quiet,
    )
    result.save(out, overwrite=overwrite)
    print(f"{result}\nSaved. To look at it: torchlong view {out}")


@app.command
def view(run: Path, /, *, age: float | None = None, screenshot: Path | None = None) -> None:
    """Show a run's average trajectory, coloured by speed, with a slider for age.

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
    if screenshot is None and has_screen():
        result.plot_trajectory(age=age).show(title=f"torchlong: {run}")
    else:
        _picture(result, age, screenshot or run / "trajectory.png")


@app.command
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


def main(arguments: list[str] | None = None) -> None:
    """Mistakes in the input end with status 2, and faults of the machine with status 1."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, exit_on_error=False)
        except CycloptsError:  # it has explained itself already
            sys.exit(2)
        except (InputError, DisplayError, OSError) as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2 if isinstance(error, InputError) else 1)


def _picture(result: "Fit", age: float | None, path: Path) -> None:
    import pyvista

    if path.suffix.lower() != ".png" or not path.parent.is_dir():
        raise InputError(
            f"Cannot write {path}. Give a name ending in .png, in a folder that exists."
        )
    with pyvista.vtk_verbosity("error"):  # VTK warns of a missing screen, then does without
        plotter = result.plot_trajectory(age=age, off_screen=True)
        plotter.screenshot(path)
        plotter.close()
    print(f"Picture: {path}")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
