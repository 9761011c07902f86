"""The command line: thin calls into the Python interface.

The commands import what they need themselves, so that ``--help`` loads no torch.
"""

import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import App, CycloptsError, Parameter

from torchlong.errors import DisplayError, InputError

if TYPE_CHECKING:
    from torchlong.api.results import Fit

app = App(
    name="torchlong",
    help="Learn how things change over time from repeated observations of many subjects.",
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)
_SHAPES = Parameter(group="Shapes")
_NUMBERS = Parameter(group="Scores and tensors")
_PIECES = Parameter(group="Piecewise models")


@app.command
def fit(
    data: Path,
    /,
    *,
    out: Path,
    model: Literal[
        "shape", "logistic", "propagation", "linear", "spd", "piecewise-logistic", "piecewise"
    ] = "shape",
    subject: str | None = None,
    time: str | None = None,
    features: str | None = None,
    sources: int | None = None,
    seed: int = 0,
    device: str = "auto",
    iterations: int | None = None,
    sampler: Literal["fast", "plain"] = "fast",
    overwrite: bool = False,
    quiet: bool = False,
    distance: Annotated[Literal["varifold", "current", "landmark"] | None, _SHAPES] = None,
    distance_width: Annotated[float | None, _SHAPES] = None,
    deformation_width: Annotated[float | None, _SHAPES] = None,
    template: Annotated[Path | None, _SHAPES] = None,
    backend: Annotated[Literal["auto", "torch", "numba", "keops"] | None, _SHAPES] = None,
    range: Annotated[list[str] | None, _NUMBERS] = None,
    noise: Annotated[Literal["shared", "per-feature"] | None, _NUMBERS] = None,
    source_law: Annotated[Literal["gaussian", "laplace"] | None, _NUMBERS] = None,
    metric: Annotated[Literal["affine-invariant", "log-euclidean"] | None, _NUMBERS] = None,
    margin: Annotated[float | None, _PIECES] = None,
    start_time: Annotated[float | None, _PIECES] = None,
    pieces: Annotated[int | None, _PIECES] = None,
    curve: Annotated[Literal["logistic", "linear"] | None, _PIECES] = None,
) -> None:
    """Fit a model to a table of visits. Options left out are drawn from the data.

    Parameters
    ----------
    data
        A table with one row per visit: subject, time, and a mesh's path or some numbers.
    out
        The folder to write the run to.
    model
        The kind of trajectory.
    subject
        The column of subjects.
    time
        The column of ages or times.
    features
        The columns to fit, as A,B.
    sources
        How many independent ways subjects differ, besides onset and pace.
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
    range
        NAME=START:END, once for each score not on 0 to 1. MMSE=30:0 falls from 30 to 0.
    noise
        One deviation for all features, or one each.
    source_law
        The distribution of the sources.
    metric
        Of the spd model.
    margin
        How near a logistic piece comes to its asymptotes, in the score's unit.
    start_time
        The start of treatment, if not 0.
    pieces
        Of the general piecewise model.
    curve
        The shape of its pieces.
    """
    from torchlong.api import fitting
    from torchlong.io.runs import check_destination

    check_destination(out, overwrite)
    options = {
        "subject": subject,
        "time": time,
        "features": features,
        "sources": sources,
        "distance": distance,
        "distance_width": distance_width,
        "deformation_width": deformation_width,
        "template": template,
        "backend": backend,
        "range": range,
        "noise": noise,
        "source_law": source_law,
        "metric": metric,
        "margin": margin,
        "start_time": start_time,
        "pieces": pieces,
        "curve": curve,
    }
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    result = fitting.fit(
        model,
        data,
        seed=seed,
        device=device,
        iterations=iterations,
        sampler=sampler,
        progress=not quiet,
        **given,
    )
    result.save(out, overwrite=overwrite)
    print(f"{result}\nSaved. To look at it: torchlong view {out}")


@app.command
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
        _picture(result, age, screenshot or run / "trajectory.png")
    elif result.model == "shape":
        result.plot_trajectory(age=age).show(title=f"torchlong: {run}")
    else:
        import matplotlib.pyplot as plt

        result.plot_trajectory(age=age)
        plt.show()


@app.command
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
    from torchlong.io.cohorts import write_cohort

    if out.suffix.lower() != ".csv":
        raise InputError(f"Cannot write {out}. Give a name ending in .csv.")
    cohort = load(run).simulate(subjects, seed)
    for taken in (out, out.with_suffix("")) if cohort.values is None else (out,):
        if taken.exists() and not overwrite:
            raise InputError(
                f"{taken} exists. Choose another name, or replace it with --overwrite."
            )
    write_cohort(cohort, out)
    print(f"Wrote {subjects} simulated subjects to {out}.")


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
    if result.model == "shape":
        with pyvista.vtk_verbosity("error"):  # VTK warns of a missing screen, then does without
            plotter = result.plot_trajectory(age=age, off_screen=True)
            plotter.screenshot(path)
            plotter.close()
    else:
        result.plot_trajectory(age=age).savefig(path, dpi=130)
    print(f"Picture: {path}")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
