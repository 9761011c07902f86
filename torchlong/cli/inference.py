"""The commands that ask a fitted model about its population and about subjects."""

from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from torchlong.cli import arguments
from torchlong.cli.options import Output, TableOptions, keywords


def summary(
    run: arguments.Run, /, *, level: arguments.Level = 0.95, output: Output | None = None
) -> None:
    """Show a run's parameters with their intervals, its likelihood, and its covariates' effects."""
    from torchlong.api.results import load

    output, fit = Output.checked(output), load(run)
    if output.out or level != 0.95:
        output.give(fit.summary(level))
    else:
        print(fit)


def personalize(
    run: arguments.RunOrLeaspy,
    data: Path,
    /,
    *,
    samples: int = 1000,
    draws: Path | None = None,
    level: arguments.Level = 0.95,
    seed: arguments.Seed = 0,
    device: arguments.Device = "auto",
    output: Output | None = None,
    table: TableOptions | None = None,
) -> None:
    """Estimate new subjects' onset, pace and sources, with intervals.

    Parameters
    ----------
    data
        Their visits, one or more each.
    samples
        Draws from each posterior. 0 gives the modes alone.
    draws
        Also write those draws: to a .csv file, or to a .nc file for ArviZ.
    """
    from torchlong.api.results import load
    from torchlong.io.exports import check_file_destination, write_cohort

    output, fit = Output.checked(output), load(run)
    if draws is None:
        options = dict[str, Any](samples=samples, seed=seed, device=device, **keywords(table))
        output.give(fit.personalize(data, level=level, **options))
        return
    check_file_destination(draws, (".csv", ".nc"), output.overwrite)
    posterior = fit.sample(data, samples=samples, seed=seed, device=device, **keywords(table))
    output.give(posterior.summary(level))
    if draws.suffix.lower() == ".nc":
        posterior.to_arviz().to_netcdf(str(draws))
    else:
        write_cohort(posterior.to_frame(), draws, overwrite=True)


def predict(
    run: arguments.RunOrLeaspy,
    history: Path,
    /,
    *,
    at: Annotated[str, Parameter(allow_leading_hyphen=True)],
    level: float = 0.95,
    samples: int = 1000,
    seed: arguments.Seed = 0,
    device: arguments.Device = "auto",
    output: Output | None = None,
    table: TableOptions | None = None,
) -> None:
    """Forecast subjects' scores, shapes or survival from their visits so far, with intervals.

    Parameters
    ----------
    history
        Their visits, one or more each.
    at
        A table of subjects and times; with any visit covariates; or times for all, as 75,80.
    level
        Of the intervals, which are for what would be observed.
    samples
        Draws from each posterior.
    """
    from torchlong.api.results import load

    fit = load(run)
    output = Output.checked(output, with_meshes=fit.model == "shape")
    try:
        when: str | list[float] = [float(word) for word in at.split(",")]
    except ValueError:
        when = at
    options = dict[str, Any](samples=samples, seed=seed, device=device, **keywords(table))
    output.give(fit.predict(history, when, level=level, **options))


def disease_age(
    run: arguments.Run,
    data: arguments.NewVisits = None,
    /,
    *,
    output: Output | None = None,
    table: TableOptions | None = None,
) -> None:
    """For each visit, the age at which the average trajectory is as far along."""
    from torchlong.api.results import load

    Output.checked(output).give(load(run).disease_age(data, **keywords(table)))


def event(
    run: arguments.Run,
    data: arguments.FittedSubjects,
    /,
    *,
    event: str,
    where: str | None = None,
    output: Output | None = None,
    table: TableOptions | None = None,
) -> None:
    """Find the disease age of an event such as diagnosis, and how well it predicts each subject's.

    Parameters
    ----------
    event
        Its column of the times of the event.
    where
        Its column that is 1 for those who had the event, if not all did.
    """
    from torchlong.api.results import load

    output = Output.checked(output)
    found = load(run).align_event(event, data, where=where, **keywords(table))
    print(found)
    if output.out:
        output.give(found.table)


def groups(
    run: arguments.Run,
    data: arguments.FittedSubjects,
    /,
    *,
    by: str,
    output: Output | None = None,
    table: TableOptions | None = None,
) -> None:
    """Test each individual effect between groups, by ranks.

    Parameters
    ----------
    by
        Its column of groups.
    """
    from torchlong.api.results import load

    Output.checked(output).give(load(run).compare_groups(by, data, **keywords(table)))


def features(
    first: Path,
    second: Path,
    data: Path,
    /,
    *,
    output: Output | None = None,
    table: TableOptions | None = None,
) -> None:
    """Features for a classifier: each subject's effects under one run less those under another.

    Parameters
    ----------
    first
        A run, such as that of the patients.
    second
        A run, such as that of the controls.
    data
        The visits of the subjects to classify.
    """
    from torchlong.api.evaluation import classifier_features
    from torchlong.api.results import load

    Output.checked(output).give(
        classifier_features(load(first), load(second), data, **keywords(table))
    )


def ruptures(
    run: arguments.Run,
    data: arguments.NewVisits = None,
    /,
    *,
    level: arguments.Level = 0.95,
    output: Output | None = None,
    table: TableOptions | None = None,
) -> None:
    """Each subject's rupture times under a piecewise model, with intervals."""
    from torchlong.api.results import load

    Output.checked(output).give(load(run).rupture_times(data, level=level, **keywords(table)))


def phases(
    run: arguments.Run, /, *, level: arguments.Level = 0.95, output: Output | None = None
) -> None:
    """The correlations between a piecewise model's effects, and so between its phases."""
    from torchlong.api.results import load

    Output.checked(output).give(load(run).phase_correlations(level))


def mean_curve(
    run: arguments.Run,
    /,
    *,
    rate: bool = False,
    level: arguments.Level = 0.95,
    output: Output | None = None,
) -> None:
    """The mean of all subjects' curves, with its band.

    Parameters
    ----------
    rate
        Give its change per unit of time.
    """
    from torchlong.api.results import load

    Output.checked(output).give(load(run).mean_curve(level=level, rate=rate))
