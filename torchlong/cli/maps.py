"""The commands that say where shapes change."""

from pathlib import Path
from typing import Annotated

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

_PICTURES = (".png", ".pdf", ".svg")


def map_(
    run: arguments.Run,
    /,
    *,
    out: Path | None = None,
    covariate: Covariate = None,
    subject: str | None = None,
    data: CovariateTable = None,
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
        The map: .vtp or .vtk for ParaView, or .gii. A picture of it: .png, .pdf or .svg. Or its
        regions: .csv.
    subject
        Map that subject's rate, on their own shape.
    smoothing
        The full width at half maximum, in the meshes' unit.
    sides
        Of a picture, as superior,left for label volumes, or +z,-x for meshes.
    """
    from torchlong.api.results import load
    from torchlong.io.exports import check_file_destination, write_cohort
    from torchlong.io.maps import as_mesh, map_files, write_map
    from torchlong.shapes.maps.regions import significant_regions
    from torchlong.viz.maps import findings, map_gallery

    suffix, written = out.suffix.lower() if out else "", [out] if out else []
    if subject is not None and suffix in ("", ".csv"):
        raise InputError("A subject's map has no regions to list. Give --out a mesh or a picture.")
    if out:
        check_file_destination(out, (".vtp", ".vtk", ".gii", *_PICTURES, ".csv"), overwrite)
    if out and suffix == ".gii":
        written = map_files(out, overwrite)
    fit = load(run).with_units(**keywords(units))
    result = fit._mapped()
    found = fit._map(covariate, subject, data, level, smoothing, seed, device)
    if found.question:
        regions = significant_regions(found)
        print(findings(result, found, regions))
        if len(regions):
            Output().give(regions)
    if out is None:
        return
    if suffix in _PICTURES:
        from torchlong.viz.charts import Chart
        from torchlong.viz.display import save_picture
        from torchlong.viz.plates import plot_plate

        figure = plot_plate(map_gallery(result, found, sides=sides), Chart(layout="constrained"))
        out.parent.mkdir(parents=True, exist_ok=True)
        save_picture(figure, out)
    elif suffix == ".csv":
        write_cohort(regions, out, overwrite=overwrite)
    else:
        write_map(as_mesh(found), out, overwrite=overwrite)
    print(f"Wrote {' and '.join(map(str, written))}.")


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
