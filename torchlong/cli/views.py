"""The commands that draw a run."""

import inspect
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from torchlong.cli import arguments
from torchlong.cli.options import TableOptions, UnitOptions, keywords
from torchlong.errors import InputError

if TYPE_CHECKING:
    from torchlong.api.results import Fit

View = Literal[
    "trajectory",
    "ages",
    "sources",
    "momenta",
    "grid",
    "subject",
    "suspects",
    "tensors",
    "individuals",
    "volumes",
    "traces",
    "mean-curve",
    "survival",
    "classes",
    "levels",
    "effects",
]


def view(
    run: arguments.Run,
    what: View = "trajectory",
    /,
    *,
    age: float | None = None,
    ages: str | None = None,
    color: str | None = None,
    axis: Literal["age", "disease-age"] | None = None,
    name: str | None = None,
    data: Path | None = None,
    screenshot: Path | None = None,
    units: UnitOptions | None = None,
    table: TableOptions | None = None,
) -> None:
    """Show a run in a window. With no display, the picture goes into the run's folder.

    Parameters
    ----------
    what
        The view.
    age
        Of the momenta, or where the trajectory's slider starts.
    ages
        Of the views ages, grid and tensors, or to forecast a subject at, as 70,75,80.
    color
        Of shapes, rate, speed or shrinkage. Of individuals, a covariate or a column of the data.
    axis
        Of a chart of curves.
    name
        Of the subject to show.
    data
        The table of visits, for a subject's meshes, the suspect visits, or a column to colour by.
    screenshot
        Write a PNG or a PDF here, and open no window.
    """
    from torchlong.viz.display import has_screen, save_picture

    draw = getattr(_load(run, units), f"plot_{what.replace('-', '_')}")
    if (what == "subject") != (name is not None):
        raise InputError("The view subject needs --name, and no other view takes it.")
    if what == "suspects" and data is None:
        raise InputError("A run keeps no observed meshes. Give the table of visits too, as --data.")
    given = {"age": age, "at" if name else "ages": _numbers(ages), "color": color, "data": data}
    given |= {"axis": axis}
    options = {key: value for key, value in given.items() if value is not None}
    known = inspect.signature(draw).parameters
    unread = [*keywords(table)] * ("options" not in known)
    if wrong := [key for key in options if key not in known] + unread:
        raise InputError(f"The view {what} takes no --{wrong[0].replace('_', '-')}.")
    if screenshot is None and not has_screen():
        screenshot = (run if run.is_dir() else run.parent) / f"view_{what}.png"
    if screenshot and (
        screenshot.suffix.lower() not in (".png", ".pdf") or not screenshot.parent.is_dir()
    ):
        raise InputError(
            f"Cannot write {screenshot}. Give a name ending in .png or .pdf, in a folder that "
            "exists."
        )
    if screenshot and screenshot.suffix.lower() == ".pdf" and what in ("ages", "sources"):
        from torchlong.viz.charts import Chart

        options["figure"] = Chart(layout="constrained")  # which stays sharp at any size
    if "off_screen" in known:
        options["off_screen"] = screenshot is not None
    picture = draw(*[name] * (name is not None), **options, **keywords(table))
    if screenshot:
        save_picture(picture, screenshot)
        print(f"Picture: {screenshot}")
    elif hasattr(picture, "savefig"):
        import matplotlib.pyplot as plt

        plt.show()
    else:
        picture.show(title=f"torchlong: {run}")


def export(
    run: arguments.Run,
    /,
    *,
    out: Path,
    ages: str | None = None,
    color: Literal["rate", "speed", "shrinkage"] | None = None,
    overwrite: arguments.ReplaceFile = False,
    units: UnitOptions | None = None,
) -> None:
    """Write the average trajectory as a picture, a movie or a time series for ParaView.

    Parameters
    ----------
    out
        A name ending in .png, .svg or .pdf; for shapes also .gif, .mp4 or .pvd.
    ages
        Of the frames, as 70,75,80.
    color
        Of shapes.
    """
    _load(run, units).export(out, ages=_numbers(ages), color=color, overwrite=overwrite)
    frames = f", with its frames in {out.with_suffix('')}" * (out.suffix.lower() == ".pvd")
    print(f"Wrote {out}{frames}.")


def report(
    run: arguments.Run,
    /,
    *,
    out: Path | None = None,
    overwrite: arguments.ReplaceFile = False,
    units: UnitOptions | None = None,
) -> None:
    """Write a run's report again: one page that opens offline.

    Parameters
    ----------
    out
        An HTML file, in place of the run's own report.html.
    """
    own = out is None and run.is_dir()
    out = out or (run / "report.html" if own else run.with_suffix(".html"))
    _load(run, units).report(out, overwrite=overwrite or own)
    print(f"Report: {out}")


def _load(run: Path, units: UnitOptions | None) -> "Fit":
    from torchlong.api.results import load

    return load(run).with_units(**keywords(units))


def _numbers(text: str | None) -> Any:
    try:
        return None if text is None else [float(word) for word in text.split(",")]
    except ValueError as error:
        raise InputError(f"--ages needs numbers, as in 70,75,80; not {text!r}.") from error
