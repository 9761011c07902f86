"""The commands that give a study its tables: groups' rates, a trial's size, and one patient."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from torchlong.cli import arguments
from torchlong.cli.maps import PICTURES
from torchlong.cli.options import Output, TableOptions, keywords
from torchlong.errors import InputError

GroupTable = Annotated[
    Path | None, Parameter(help="A table with that column, if the fit did not have it.")
]


def rates(
    run: arguments.Run,
    /,
    *,
    by: str | None = None,
    data: GroupTable = None,
    atlas: list[Path] | None = None,
    picture: Path | None = None,
    level: arguments.Level = 0.95,
    output: Output | None = None,
) -> None:
    """Each group's rate of change of volume, for each object, with contrasts and tests.

    Parameters
    ----------
    by
        The column of groups.
    atlas
        Give those of its regions: a .vtp, .vtk, .gii or .annot file that labels the template's
        points. Give it once for each object, or once with all their points.
    picture
        Draw the groups' mean curves, to a .png, .pdf or .svg file.
    """
    from torchlong.api.results import load
    from torchlong.io.exports import check_file_destination
    from torchlong.viz.display import save_picture

    output = Output.checked(output)
    if picture:
        check_file_destination(picture, PICTURES, output.overwrite)
    print(found := (fit := load(run)).rates(by, data, atlas=atlas, level=level))
    if output.out:
        output.give(found.table)
    if picture:
        save_picture(fit.plot_rates(by, data, level=level), picture)
        print(f"Wrote {picture}.")


def power(
    run: arguments.Run,
    /,
    *,
    slowing: float = 0.25,
    visits: str = "0,1,2",
    dropout: float = 0.0,
    power: float = 0.8,
    alpha: float = 0.05,
    where: str | None = None,
    data: GroupTable = None,
    weights: Path | None = None,
    level: arguments.Level = 0.95,
    seed: arguments.Seed = 0,
    output: Output | None = None,
) -> None:
    """How many subjects each arm of a trial needs, for each outcome, with this fit as its pilot.

    Parameters
    ----------
    slowing
        The share of the mean rate that the treatment prevents.
    visits
        Their times since the first, in the fit's unit.
    dropout
        The share of the subjects who have left by the last visit.
    power
        The chance that the trial shows that slowing.
    alpha
        The level of its two-sided test.
    where
        The subjects who are like the trial's, as diagnosis=AD or diagnosis=MCI+AD.
    weights
        Save those of the shape score to this .vtp file, for analyze score.
    """
    from torchlong.api.results import load
    from torchlong.io.exports import check_file_destination
    from torchlong.io.maps import write_map

    output = Output.checked(output)
    if weights:
        check_file_destination(weights, (".vtp", ".vtk"), output.overwrite)
    try:
        times = [float(word) for word in visits.split(",")]
    except ValueError as error:
        raise InputError(f"--visits must be some times, as 0,1,2; not {visits!r}.") from error
    found = load(run).trial_size(
        slowing,
        times,
        dropout=dropout,
        power=power,
        alpha=alpha,
        where=where,
        data=data,
        level=level,
        seed=seed,
    )
    if weights and found.weights is None:
        raise InputError("This fit has no shape score, and so no weights. Leave out --weights.")
    print(found)
    if output.out:
        output.give(found.table)
    if weights:
        write_map(found.weights, weights, overwrite=output.overwrite)
        print(f"Wrote {weights}.")


def score(
    run: arguments.Run,
    data: arguments.Visits,
    /,
    *,
    weights: Path,
    device: arguments.Device = "auto",
    output: Output | None = None,
    table: TableOptions | None = None,
) -> None:
    """Give each visit of a later trial its shape score.

    Parameters
    ----------
    weights
        The file that analyze power saved, from this run.
    """
    from torchlong.api.results import load

    output = Output.checked(output)
    output.give(load(run).shape_scores(data, weights, device=device, **keywords(table)))


def patient(
    run: arguments.Run,
    name: str,
    /,
    *,
    out: Path,
    data: arguments.NewVisits = None,
    device: arguments.Device = "auto",
    overwrite: arguments.ReplaceFile = False,
    table: TableOptions | None = None,
) -> None:
    """One subject against the fitted cohort: their rate, its centile, and where they depart.

    Parameters
    ----------
    name
        Of the subject.
    out
        The page: a .pdf, .png or .svg file.
    """
    from torchlong.api.results import load
    from torchlong.io.exports import check_file_destination
    from torchlong.viz.display import save_picture

    check_file_destination(out, PICTURES, overwrite)
    save_picture(load(run).plot_patient(name, data, device=device, **keywords(table)), out)
    print(f"Wrote {out}.")
