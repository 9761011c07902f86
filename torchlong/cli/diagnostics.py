"""The commands that say how far to trust a fit."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchlong.cli import arguments
from torchlong.cli.options import FitOptions, ModelOptions, Output, TableOptions, keywords
from torchlong.errors import InputError


def residuals(
    run: arguments.Run,
    /,
    *,
    standardized: bool = False,
    picture: Path | None = None,
    output: Output | None = None,
) -> None:
    """For each visit, observed less fitted; for shapes, their squared distance.

    Parameters
    ----------
    standardized
        Give residuals that are standard normal if the model is right.
    picture
        Draw those against the time, the fit and normal quantiles, to this PNG file.
    """
    from torchlong.api.results import load

    output, fit = Output.checked(output), load(run)
    if picture:
        _draw(fit.plot_residuals, picture, output)
    if output.out or not picture:
        output.give(fit.standardized_residuals() if standardized else fit.residuals)


def _draw(chart: Callable[[], Any], picture: Path, output: Output) -> None:
    from torchlong.io.exports import check_file_destination

    check_file_destination(picture, (".png",), output.overwrite)
    chart().savefig(picture, dpi=130)
    print(f"Picture: {picture}")


def shrinkage(run: arguments.Run, /, *, output: Output | None = None) -> None:
    """For each effect, how far the subjects' estimates owe themselves to the population."""
    from torchlong.api.results import load

    Output.checked(output).give(load(run).shrinkage())


def predictive_check(
    run: arguments.Run,
    /,
    *,
    by: str | None = None,
    data: Path | None = None,
    picture: Path | None = None,
    seed: arguments.Seed = 0,
    output: Output | None = None,
    table: TableOptions | None = None,
) -> None:
    """Hold the data's percentiles against those of cohorts simulated from the fit.

    Parameters
    ----------
    by
        Check each group of this covariate, or of this column of the data.
    data
        The table that has that column.
    picture
        Draw it, to this PNG file.
    """
    from torchlong.api.results import load

    output, fit = Output.checked(output), load(run)
    given = dict[str, Any](keywords(table), seed=seed, by=by, data=data)
    if picture:
        _draw(lambda: fit.plot_predictive_check(**given), picture, output)
    if output.out or not picture:
        output.give(fit.predictive_check(**given))


def starts(
    data: arguments.Visits,
    /,
    *,
    starts: int = 3,
    how: FitOptions | None = None,
    output: Output | None = None,
    table: TableOptions | None = None,
    options: ModelOptions | None = None,
) -> None:
    """Fit with several seeds, and say whether they agree.

    Parameters
    ----------
    starts
        How many.
    """
    from torchlong.api.evaluation import compare_starts

    output, how = Output.checked(output), how or FitOptions()
    given = how.sampling | keywords(table, options)
    found = compare_starts(how.model, data, starts, progress=not how.quiet, **given)
    print(found)
    if output.out:
        output.give(found.parameters)


def sources(
    data: arguments.Visits,
    /,
    *,
    among: str,
    how: FitOptions | None = None,
    output: Output | None = None,
    table: TableOptions | None = None,
    options: ModelOptions | None = None,
) -> None:
    """Compare numbers of sources, by AIC, BIC and the variance that each explains.

    Parameters
    ----------
    among
        The numbers, as 0,1,2,3.
    """
    from torchlong.api.evaluation import compare_sources

    output, how, given = Output.checked(output), how or FitOptions(), keywords(table, options)
    counts = _counts(among, "sources", given)
    found = compare_sources(how.model, data, counts, progress=not how.quiet, **how.sampling | given)
    output.give(found)


def classes(
    data: arguments.Visits,
    /,
    *,
    among: str = "1,2,3",
    how: FitOptions | None = None,
    output: Output | None = None,
    table: TableOptions | None = None,
    options: ModelOptions | None = None,
) -> None:
    """Compare numbers of latent classes, and mark the one that BIC chooses.

    Parameters
    ----------
    among
        The numbers.
    """
    from torchlong.api.evaluation import compare_classes

    output, how, given = Output.checked(output), how or FitOptions(), keywords(table, options)
    counts = _counts(among, "classes", given)
    output.give(
        compare_classes(how.model, data, counts, progress=not how.quiet, **how.sampling | given)
    )


def _counts(among: str, option: str, given: dict[str, object]) -> list[int]:
    if option in given or not all(word.strip().isdecimal() for word in among.split(",")):
        raise InputError(f"Give the numbers of {option} with --among alone, as 1,2,3.")
    return [int(word) for word in among.split(",")]


def holdout(
    data: Path,
    /,
    *,
    run: Path | None = None,
    how: FitOptions | None = None,
    output: Output | None = None,
    table: TableOptions | None = None,
    options: ModelOptions | None = None,
) -> None:
    """Forecast each subject's last visit, beside carrying the one before it forward.

    Parameters
    ----------
    data
        A table of visits. The model is fitted without the last of each subject who has three.
    run
        Or use this fit, on subjects that it has not seen.
    """
    from torchlong.api.evaluation import validate
    from torchlong.api.results import load

    output, how, given = Output.checked(output), how or FitOptions(), keywords(table, options)
    if run:
        found = validate(load(run), data, **given)
    else:
        found = validate(how.model, data, progress=not how.quiet, **how.sampling | given)
    output.give(found.errors)


def doctor(*, bench: bool = False) -> None:
    """Say which devices and back ends work here, what is missing, and how to mend that.

    The first time, it compiles for a minute or two. The status is 1 if any result is wrong.

    Parameters
    ----------
    bench
        Also time a fixed small study on each back end, for some minutes. Send us the output.
    """
    from torchlong.cli import doctor as checks

    print(*checks.describe_machine(), sep="\n", flush=True)
    table = checks.examine()
    print(table.to_string(index=False, float_format="%.3g", na_rep=""))
    print(*checks.advice(table), sep="\n", flush=True)
    if bench:
        print(checks.bench(table).to_string(index=False, float_format="%.4g", na_rep=""))
    defaults = table.query("backend == 'auto'")["verdict"]
    if (table["verdict"] == "disagrees").any() or (defaults != "works").any():
        raise SystemExit(1)
