"""The commands that test hypotheses."""

from torchlong.cli import arguments
from torchlong.cli.options import Output


def covariates(
    run: arguments.Run,
    /,
    *,
    joint: bool = False,
    level: arguments.Level = 0.95,
    output: Output | None = None,
) -> None:
    """The effects of a fit's covariates, with intervals and p-values.

    Parameters
    ----------
    joint
        Test all the terms of each covariate at once, such as the levels of a factor.
    """
    from torchlong.api.results import load

    output, fit = Output.checked(output), load(run)
    output.give(fit.joint_tests() if joint else fit.covariate_effects(level))


def contrast(
    run: arguments.Run,
    text: str,
    /,
    *,
    joint: bool = False,
    level: arguments.Level = 0.95,
    output: Output | None = None,
) -> None:
    """A linear combination of the parameters, with its interval and p-value.

    Parameters
    ----------
    text
        In the names of the summary's rows, as "A - B". Put ; between several.
    joint
        Test that all of them are zero.
    """
    from torchlong.api.results import load

    output, fit = Output.checked(output), load(run)
    output.give(fit.joint_tests(text) if joint else fit.contrast(text, level))


def compare(
    first: arguments.Run, second: arguments.Run, /, *, output: Output | None = None
) -> None:
    """Two runs' criteria, and the likelihood-ratio test if they are nested."""
    from dataclasses import replace

    from torchlong.api import results

    output = Output.checked(output)
    found = results.compare(results.load(first), results.load(second))
    table = found.criteria.set_axis([str(first), str(second)]).rename_axis("run")
    print(replace(found, criteria=table))
    if output.out:
        test = {"test_df": found.degrees_of_freedom, "p_value": found.p_value}
        output.give(table.assign(statistic=found.statistic, **test))
