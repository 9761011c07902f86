"""In plain words: what free slopes, an event, latent classes and the mean curve show."""

import numpy as np
import pandas as pd

from torchlong.inference.population_curves import mean_curve
from torchlong.models.event.hazard import Hazard
from torchlong.models.event.problem import STAGE
from torchlong.models.results import CLASS, CLASS_PROBABILITY, Result
from torchlong.viz import labels
from torchlong.viz.labels import MOST_FEATURES, estimate, number


def of_lines(result: Result) -> list[str]:
    features, found = result.columns.features, []
    deviations = np.sqrt(np.diag(result.parameters["covariance"]))[len(features) :]
    slopes = result.individuals.filter(regex="(^|_)slope$").to_numpy().T
    for name, own, deviation in zip(features[:MOST_FEATURES], slopes, deviations, strict=False):
        rising = (own > 0).mean()
        found.append(
            f"The slopes of {labels.scale(result, name)} have a standard deviation of "
            f"{number(deviation)} {labels.per_time(result)}; it rises in {rising:.0%} of the "
            "subjects."
        )
    return found


def of_mean(result: Result) -> list[str]:
    """At the middle of the ages, where it may differ far from the typical subject's."""
    scores, middle = result.of_scores, result.ages(3)[1]
    rates, moment = (
        mean_curve(result, np.array([middle]), 0.95, True).iloc[0],
        1e-4 * np.ptp(result.ages(2)),
    )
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
    if not (hazard := Hazard.stored(result.settings)) or result.events is None:
        return []
    count = int(
        pd.Series(result.events[:, 1])
        .groupby(result.visits["subject"].to_numpy(object))
        .first()
        .sum()
    )
    status = " = ".join(filter(None, [hazard.columns.status, result.settings.get("event_value")]))
    found = [f"{count} of {len(result.individuals)} subjects had the event ({status})."]
    for place, name in enumerate(hazard.markers[:MOST_FEATURES]):
        row, spread = f"association[{name}]", hazard.scales[place - len(hazard.markers)]
        step = 10.0 ** round(np.log10(spread))  # a round number near its deviation
        is_stage = name == STAGE and result.of_shapes.has_shapes
        what = f"A current {labels.scale(result, name)} higher by {step:g}"
        if is_stage:
            what = f"A stage further along by {step:g} {labels.times(result)}"
        with np.errstate(over="ignore"):
            ratio = estimate(np.exp(step * table.loc[[row]]), row, "")
        found.append(f"{what} multiplies the hazard by {ratio}.")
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
