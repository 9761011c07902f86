"""A fit's main findings, in plain words and the user's units."""

import numpy as np
import pandas as pd

from torchlong.inference.results import Result
from torchlong.shapes.average_rates import VOLUME_RATE
from torchlong.shapes.rates import MEAN_PERCENT, MEAN_RATE, column_for
from torchlong.shapes.results import ShapeResult, is_atlas, shapes_of
from torchlong.viz import labels
from torchlong.viz.ellipsoids import ellipsoids, has_ellipsoids
from torchlong.viz.labels import MOST_FEATURES, estimate, number
from torchlong.viz.report.parts import of_classes, of_event, of_mean
from torchlong.viz.summaries import covariate_findings
from torchlong.viz.wording import Words

_APART = 0.5  # the correlation of paces, below which two channels are said to differ
_TOGETHER = 0.2  # what its lower bound must pass, since the priors lean to one clock
_HIDDEN = 0.2  # the share of an onset's variance, from which the report says that anatomy hides it


def conclusions(result: Result, table: pd.DataFrame) -> list[str]:
    """``table`` is that of the parameters with their intervals. The mean rates are told apart."""
    if is_atlas(result):
        return ["Each subject was seen once, so this atlas says nothing of change over time."]
    shapes = shapes_of(result)
    scores = result.of_scores
    words = Words(result, result.individuals, table)
    found = agreement(result, table) + (_of_shapes(shapes, table) if shapes else [])
    found += [] if scores.has_shapes else _of_curves(scores)
    found += [x for block in result.model.paths.values() for x in block.findings(words)]
    found += onset_caveats(result)
    if not (result.of_scores.has_shapes or has_ellipsoids(result)):
        found += of_mean(result)
        if (count := len(result.of_scores.columns.features)) > MOST_FEATURES:
            found.append(
                f"These findings name the first {MOST_FEATURES} of {count:,} features. "
                "The table of parameters has them all."
            )
    return found + of_classes(result, table) + of_event(result, table) + covariate_findings(result)


def mean_rates(result: Result, table: pd.DataFrame) -> list[str]:
    """A sentence for each closed object."""
    if not (shapes := shapes_of(result)):
        return []
    names, found = shapes.settings["objects"], []
    for name in names:
        rate, percent = (column_for(shapes, x, name) for x in (MEAN_RATE, MEAN_PERCENT))
        if rate in table.index and percent in table.index:
            dimension = shapes.shapes.deformation.template.shape[1]
            what = labels.volume(dimension) + f" of {name}" * (len(names) > 1)
            unit, per_time = labels.length(result, dimension), labels.per_time(result)
            share = estimate(table, percent, f"% {per_time}").replace(" %", "%", 1)
            found.append(
                f"Over their visits, the subjects' {what} changes on average by {share}, or "
                f"{estimate(table, rate, f'{unit} {per_time}')}."
            )
    return found


def agreement(result: Result, table: pd.DataFrame) -> list[str]:
    """How far shapes and scores keep one clock."""
    if not result.parts:
        return []
    _, _, lower, upper = table.loc["pace_correlation"]
    verdict = "These data do not show whether the shapes and the scores progress together"
    if lower > _TOGETHER:
        verdict = "The shapes and the scores progress together"
    if upper < _APART:
        verdict = "The shapes and the scores do not keep one pace, so read each one's own"
    paces, onsets = (estimate(table, f"{x}_correlation", "", 2) for x in ("pace", "onset"))
    return [f"{verdict}: their paces correlate by {paces}, and their onsets by {onsets}."]


def onset_caveats(result: Result) -> list[str]:
    if not (shapes := shapes_of(result)) or shapes.settings.get("hidden_onset", 0) < _HIDDEN:
        return []
    if result.parts:
        return [
            "Anatomy hides much of a shape's onset, so the onsets rest mostly on the scores, and "
            "their correlation with the shapes' may be too low."
        ]
    return [
        "These data cannot tell onset from anatomy: a subject who looks further along may always "
        "have looked so. Onsets are drawn towards what the subjects' ages predict, and their "
        "intervals are wide. Paces and rates rest on change within subjects instead."
    ]


def _change(result: Result, what: str, values: np.ndarray, unit: str = "") -> str:
    first, last = (labels.when(result, age) for age in result.ages(2))
    start, end = (f"{number(x, 4 if abs(x) > 100 else 3)} {unit}".strip() for x in values)
    verb = "rises" if values[1] > values[0] else "falls"
    return f"On average, {what} {verb} from {start} at {first} to {end} at {last}"


def _of_curves(result: Result) -> list[str]:
    if len(result.trajectory.knot_times):
        return _from_knot_to_knot(result)
    ends = result.typical_average(result.ages(2))
    if has_ellipsoids(result):
        order = 3 if ends.shape[1] == 6 else 2
        diagonal = ends[:, np.equal(*np.triu_indices(order))].mean(1)
        shades = [x[0] for one in ellipsoids(result, ends, ["", ""]) for x in one.values or ()]
        measures = {"the mean eigenvalue": diagonal, "fractional anisotropy": np.array(shades)}
    else:
        return _with_turns(result)
    return [_change(result, name, values) + "." for name, values in measures.items()]


def _with_turns(result: Result) -> list[str]:
    """A curve that passes its ends on the way is told with that peak or trough."""
    ages, found = result.ages(201), []
    for name, values in zip(
        result.columns.features[:MOST_FEATURES], result.typical_average(ages).T, strict=False
    ):
        ends, slack = values[[0, -1]], 0.02 * np.ptp(values)
        turns = [
            f"{word} of {number(values[k])} at {labels.when(result, ages[k])}"
            for word, k in (("a peak", values.argmax()), ("a trough", values.argmin()))
            if np.abs(values[k] - ends).min() > slack
        ]
        found.append(
            _change(result, name, ends) + f", by way of {' and '.join(turns)}" * bool(turns) + "."
        )
    return found


def _of_shapes(result: ShapeResult, table: pd.DataFrame) -> list[str]:
    trajectory, found = result.shapes, []
    objects = trajectory.average(result.ages(2))
    when = labels.when(result, trajectory.reference_time)
    for (name, ends), (speeds,) in zip(
        objects.items(), trajectory.speeds(trajectory.reference_time), strict=True
    ):
        whose, row = (
            (f" of {name}", f"{VOLUME_RATE}[{name}]") if len(objects) > 1 else ("", VOLUME_RATE)
        )
        if row in table.index:
            sizes = np.array([x.volume().abs().item() for x in ends])
            unit = labels.length(result, ends[0].order)
            what = f"the {labels.volume(ends[0].order)}{whose}"
            share = f"{sizes[1] / sizes[0] - 1:+.1%}".replace("-", "−")
            rate = estimate(table, row, f"{unit} {labels.per_time(result)}")
            found += [
                f"{_change(result, what, sizes, unit)}, a change of {share}.",
                f"At {when}, {what} of the average shape changes by {rate}.",
            ]
        mean, most = (number(x, 2) for x in (speeds.mean(), speeds.max()))
        found.append(
            f"At {when}, the points{whose} move by {mean} {labels.length(result)} "
            f"{labels.per_time(result)} on average, and by {most} at most."
        )
    return found


def _from_knot_to_knot(result: Result) -> list[str]:
    times = result.trajectory.knot_times
    times[-1] = max(times[-2], min(times[-1], result.ages(2)[1]))
    found, curves = [], result.typical_average(times).T
    for name, values in zip(result.columns.features[:MOST_FEATURES], curves, strict=False):
        knots = zip(values, times, strict=True)
        stops = [f"{number(x)} at {labels.when(result, t)}" for x, t in knots]
        verbs = np.where(np.diff(values) > 0, "rises", "falls")
        pieces = zip(verbs, stops[1:], strict=True)
        moves = ", then ".join(f"{verb} to {stop}" for verb, stop in pieces)
        found.append(f"On average, {name} starts from {stops[0]}, {moves}.")
    return found
