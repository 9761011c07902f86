"""Groups' rates and a trial's size, in words and in tables that a paper could print."""

from contextlib import suppress

import numpy as np
import pandas as pd

from torchlong.errors import InputError
from torchlong.inference.power import RATIO, SIZE, Trial
from torchlong.inference.results import Result
from torchlong.messages import some
from torchlong.shapes import groups, rates
from torchlong.shapes.groups import Groups, Means, Part
from torchlong.shapes.outcomes import SHAPE
from torchlong.shapes.results import ShapeResult, shapes_of
from torchlong.viz import labels
from torchlong.viz.labels import number

_P_VALUES = {"p_value": "p", "percent_p_value": "p of %", "p_holm": "p, by Holm"}


def fitted_groups(result: Result) -> list[tuple[Groups, dict[Part, Means]]]:
    """For each of the fit's covariates that has levels, and subjects enough in each."""
    found, shapes = [], shapes_of(result)
    if shapes and rates.has_rates(shapes):
        for own in Groups.of_covariates(shapes):
            with suppress(InputError):
                found.append((own, groups.group_means(shapes, own)))
    return found


def group_rates(result: Result) -> list[str]:
    """A sentence for each level of those covariates."""
    shapes, lines = shapes_of(result), []
    for own, means in fitted_groups(result):
        assert shapes
        for group, rows in groups.rate_table(own, means, 0.95).groupby("group", sort=False):
            pairs = zip(rows["object"], bounded(rows, "rate"), strict=True)
            each = ", ".join(f"{name} {x}" if len(rows) > 1 else x for name, x in pairs)
            lines.append(f"With {own.name}={group}, in {volume_rate_unit(shapes)}: {each}.")
    return lines


def volume_rate_unit(result: ShapeResult) -> str:
    return labels.rate_unit(result, result.shapes.deformation.template.shape[1])


def bounded(table: pd.DataFrame, name: str) -> list[str]:
    """Each row's estimate with its interval, to about two digits of that interval's half."""
    values = table[[name, f"{name}_lower", f"{name}_upper"]].to_numpy(float)
    widths = values[:, 2] - values[:, 1]
    places = labels.decimals(1.25 * np.median(widths[np.isfinite(widths)].tolist() or [1.0]))
    cells = ([f"{x:z,.{places}f}".replace("-", "−") for x in row] for row in values)
    return [f"{x} ({low} to {high})" for x, low, high in cells]


def shown(result: ShapeResult, table: pd.DataFrame, name: str | None) -> pd.DataFrame:
    """A table of :mod:`.groups`, with its intervals and p-values as text."""
    kept = ["object"] * (len(result.settings["objects"]) > 1) + ["region", "group", "subjects"]
    found = table.filter(kept)
    if "rate" in table:
        found[volume_rate_unit(result)] = bounded(table, "rate")
        found[f"% {labels.per_time(result)}"] = bounded(table, "percent")
    if "F" in table:
        each = table[["df1", "df2", "F"]].to_numpy()
        found["statistic"] = [f"F({a:.0f}, {b:.1f}) = {number(x)}" for a, b, x in each]
    for column in table.filter(_P_VALUES):
        found[_P_VALUES[str(column)]] = table[column].map("{:.2g}".format)
    return found if name in found else found.rename(columns={"group": name or "group"})


def adds_to_contrasts(own: Groups, tests: pd.DataFrame) -> bool:
    """Of two groups, only the test of a difference between objects is not among those."""
    return len(own.levels) > 2 or (len(tests) > 0 and tests["object"].nunique() > 1)


def adjustment(own: Groups) -> str:
    return f", adjusted for {some(own.adjusted, 10)}" if own.adjusted else ""


def rates_in_words(
    result: ShapeResult,
    own: Groups,
    table: pd.DataFrame,
    contrasts: pd.DataFrame,
    tests: pd.DataFrame,
    level: float,
) -> str:
    parts = {
        f"Mean rates, with {100 * level:g}% intervals{adjustment(own)}:": table,
        "Differences:": contrasts,
        f"Tests of {own.name} as a whole:": tests if adds_to_contrasts(own, tests) else tests[:0],
    }
    return "\n\n".join(
        f"{title}\n{shown(result, x, own.name).to_string(index=False)}"
        for title, x in parts.items()
        if len(x)
    )


def trial_in_words(
    result: Result, trial: Trial, table: pd.DataFrame, subjects: int, level: float
) -> str:
    times = ", ".join(f"{x:g}" for x in trial.times)
    dropout = f", of whom {100 * trial.dropout:g}% drop out" if trial.dropout else ""
    lines = [
        f"Subjects per arm{dropout}, to show a slowing by {100 * trial.slowing:g}% with a power of "
        f"{100 * trial.power:g}%, in a two-sided test at {100 * trial.alpha:g}%. They are seen at "
        f"{times} {labels.times(result)}. The pilot has {subjects} subjects, and the intervals are "
        f"of {100 * level:g}%."
    ]
    sizes = table[[SIZE, f"{SIZE}_lower", f"{SIZE}_upper"]].map(_count).to_numpy()
    each = zip(table["outcome"], sizes, strict=True)
    lines += [f"  {name}: {x} ({low} to {high})" for name, (x, low, high) in each]
    if RATIO in table and len(shape := table[table["outcome"] == SHAPE].dropna(subset=RATIO)):
        verdict = "The shape score gains nothing that this pilot can show"
        if shape[f"{RATIO}_upper"].item() < 1:
            verdict = "The shape score gains"
        ratio, low, high = (number(shape[RATIO + x].item(), 2) for x in ("", "_lower", "_upper"))
        lines.append(f"{verdict}: it needs {ratio} ({low} to {high}) times as many as the volume.")
    if table["noise_std"].isna().any():
        lines.append(
            "Too few subjects have three visits to tell noise from true differences of rate. So "
            "these sizes are too large for any trial whose visits are spaced unlike the pilot's."
        )
    return "\n".join(lines)


def _count(value: float) -> str:
    return f"{value:,.0f}" if np.isfinite(value) else "no limit"
