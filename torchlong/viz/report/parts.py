"""In plain words: what an event, latent classes and the mean curve show."""

import numpy as np
import pandas as pd

from torchlong.inference.population_curves import mean_curve
from torchlong.inference.results import Result
from torchlong.model.quantities import CLASS, CLASS_PROBABILITY
from torchlong.shapes.factors import STAGE_MARKER
from torchlong.shapes.results import shapes_of
from torchlong.viz import labels
from torchlong.viz.labels import MOST_FEATURES, estimate, number


def of_mean(result: Result) -> list[str]:
    """At the middle of the ages, where it may differ far from the typical subject's."""
    scores, middle = result.of_scores, result.ages(3)[1]
    rates = mean_curve(result, np.array([middle]), 0.95, True).iloc[0]
    moment = 1e-4 * np.ptp(result.ages(2))
    typical = scores.average_curve([middle - moment, middle + moment]).diff().iloc[1] / (2 * moment)
    found = []
    for name in scores.columns.features[:MOST_FEATURES]:
        mean, low, high = (rates[name + end] for end in ("", "_lower", "_upper"))
        interval = f" ({number(low)} to {number(high)})" if np.isfinite(low) else ""
        found.append(
            f"At {labels.when(result, middle)}, the population's mean {name} changes by "
            f"{number(mean)} {labels.per_time(result)}{interval}, and the typical subject's by "
            f"{number(typical[name])}."
        )
    return found


def of_event(result: Result, table: pd.DataFrame) -> list[str]:
    if not (hazard := result.model.hazard) or result.data.events is None:
        return []
    statuses = pd.Series(result.data.events[:, 1]).groupby(
        result.visits["subject"].to_numpy(object)
    )
    found, counts = [], statuses.first().value_counts()
    for code, cause in enumerate(hazard.causes or [result.settings.get("event_value")], 1):
        status = " = ".join(filter(None, [hazard.columns.status, cause]))
        found.append(
            f"{counts.get(code, 0)} of {len(result.individuals)} subjects had the event ({status})."
        )
    for row, cause, name, of_slope, spread in hazard.associations[:MOST_FEATURES]:
        step = 10.0 ** round(np.log10(spread))  # a round number near its standard deviation
        whose = "the hazard" + f" of {cause}" * bool(cause)
        what = f"A current {'slope of ' * of_slope}{labels.scale(result, name)} higher by {step:g}"
        if name == STAGE_MARKER and shapes_of(result):
            what = f"A stage further along by {step:g} {labels.times(result)}"
            what = f"A current pace higher by {step:g}" if of_slope else what
        if np.isnan(table.loc[row, "standard_error"]):
            found.append(f"The data do not tell the association of {name} with {whose}.")
            continue
        with np.errstate(over="ignore"):
            ratio = estimate(np.exp(step * table.loc[[row]]), row, "")
        found.append(f"{what} multiplies {whose} by {ratio}.")
    return found


def of_classes(result: Result, table: pd.DataFrame) -> list[str]:
    found = []
    for k in range(1, result.settings.get("classes", 1) + 1):
        if (row := f"share[{CLASS}={k}]") in table.index:
            own = result.individuals.loc[result.individuals[CLASS] == k, CLASS_PROBABILITY]
            share = estimate(100 * table, row, "%", 0).replace(" %", "%")
            sure = f", with a mean probability of {own.mean():.2f}" if len(own) else ""
            found.append(
                f"Class {k} is {share} of the population; {len(own)} subjects fall in it{sure}."
            )
    return found
