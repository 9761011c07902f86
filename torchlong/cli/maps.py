"""The commands that say where shapes change."""

import shlex
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from torchlong.cli import arguments
from torchlong.cli.options import Output, UnitOptions, keywords
from torchlong.errors import InputError

Covariate = Annotated[
    str | None,
    Parameter(
        help="Give its effect, adjusted for the fit's other covariates. site=B names a level."
    ),
]
CovariateTable = Annotated[
    Path | None, Parameter(help="A table with the covariate, if the fit did not have it.")
]

PICTURES = (".png", ".pdf", ".svg")


def map_(
    run: arguments.Run,
    /,
    *,
    out: Path | None = None,
    covariate: Covariate = None,
    of: Literal["rate", "shape"] = "rate",
    subject: str | None = None,
    data: Path | None = None,
    level: arguments.Level = 0.95,
    smoothing: float | None = None,
    sides: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    seed: arguments.Seed = 0,
    device: arguments.Device = "auto",
    overwrite: arguments.ReplaceFile = False,
    units: UnitOptions | None = None,
) -> None:
    """Map the rate of change at each vertex, with intervals, and list the significant regions.

    Parameters
    ----------
    out
        The map: .vtp or .vtk for ParaView, .gii, or .mgh for Freeview. A picture of it: .png, .pdf
        or .svg. Or its regions: .csv.
    of
        What the covariate acts on. shape is that at the first visit, also adjusted for age.
    subject
        Map that subject's rate, on their own shape, and where it departs from the cohort's.
    data
        A table with the covariate, if the fit did not have it; or with a new subject's visits.
    smoothing
        The full width at half maximum, in the meshes' unit.
    sides
        Of a picture, as superior,left for label volumes, or +z,-x for meshes.
    """
    from torchlong.api.results import load
    from torchlong.io.exports import check_file_destination, write_cohort
    from torchlong.io.maps import SUFFIXES, as_mesh, write_map
    from torchlong.shapes.maps.regions import significant_regions
    from torchlong.viz.maps import findings, map_gallery

    suffix, written = out.suffix.lower() if out else "", [out] if out else []
    if subject is not None and suffix in ("", ".csv"):
        raise InputError("A subject's map has no regions to list. Give --out a mesh or a picture.")
    if out:
        check_file_destination(out, (*SUFFIXES, *PICTURES, ".csv"), overwrite)
    fit = load(run).with_units(**keywords(units))
    result = fit._mapped()
    found = fit._map(covariate, subject, of, data, level, smoothing, seed, device)
    if found.question:
        regions = significant_regions(found)
        print(findings(result, found, regions))
        if len(regions):
            Output().give(regions)
    if out is None:
        return
    if suffix in PICTURES:
        from torchlong.viz.charts import Chart
        from torchlong.viz.display import save_picture
        from torchlong.viz.plates import plot_plate

        figure = plot_plate(map_gallery(result, found, sides=sides), Chart(layout="constrained"))
        save_picture(figure, out)
    elif suffix == ".csv":
        write_cohort(regions, out, overwrite=overwrite)
    else:
        written = write_map(as_mesh(found, result), out, overwrite=overwrite)
    print(f"Wrote {' and '.join(map(str, written))}.")
    if surfaces := [x for x in written if x.suffix == ".surf"]:
        layers = (shlex.quote(f"{x}:overlay={x.with_suffix(out.suffix)}") for x in surfaces)
        print("To see it: freeview -f", *layers)


def labels(
    run: arguments.Run,
    /,
    *,
    covariate: Covariate = None,
    data: CovariateTable = None,
    level: arguments.Level = 0.95,
    output: Output | None = None,
) -> None:
    """Give the rate of change of each label of the volumes, such as a subfield."""
    from torchlong.api.results import load

    Output.checked(output).give(load(run).label_rates(covariate, data=data, level=level))
