"""Codes and typing errors taken for values. One rule finds most: a few cells drive the spread."""

import re
from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.messages import doubt, some

Ranges = Mapping[str, Collection[float]]

_CODE = re.compile(r"-[1-9]|-?(([6-9])\2+|9+[5-8]|9+\.9+|555)|[7-9]")
_FEW = 0.15  # the largest share of the cells that counts as a few
_FAR = 5.0  # times the spread of the rest
_GAP = 1.6  # times as far as the next cell in
_STEADY = 0.7  # of a subject's whole change, which no one step reaches in a true decline
# The factors on a spread that matter. Before a fit, a steep decline can pass for a slip in a score.
_OF_TIMES, _OF_RESIDUALS, _OF_SCORES = 1.1, 1.2, 2.0


def driving(departures: np.ndarray, least: float = _OF_RESIDUALS) -> tuple[np.ndarray, float]:
    """The few that lie far beyond the rest, past a gap, and by what factor they widen the spread.

    A long tail has no such gap. None are given unless it exceeds the ``least``. NaN is passed over.
    """
    places = np.flatnonzero(np.isfinite(departures))
    places = places[np.argsort(-np.abs(departures[places]), kind="stable")]
    sizes, count = np.abs(departures[places]), len(places)
    spreads = np.sqrt(np.cumsum(sizes[::-1] ** 2)[::-1] / np.arange(count, 0, -1))
    few = np.arange(1, int(_FEW * count) + 1)
    far = _FAR * (1 + 8 / (count - few))  # the spread of few cells is itself uncertain
    apart = (sizes[few - 1] > far * spreads[few]) & (sizes[few - 1] > _GAP * sizes[few])
    apart &= (spreads[0 * few] > least * spreads[few]) & (spreads[few] > 1e-6 * sizes[few - 1])
    if not apart.any():
        return places[:0], 1.0
    return np.sort(places[: few[apart][-1]]), float(spreads[0] / spreads[few[apart][-1]])


def doubt_codes(
    cohort: Cohort, ranges: Ranges, covariates: Mapping[str, np.ndarray] | None = None
) -> dict[str, np.ndarray]:
    """Numbers such as -4 or 99, beyond all the other values, that have no business there.

    Gives the time and each score without them.
    """
    rest, exact = {}, _exact(cohort)
    for name, values in (exact | {**(covariates or {})}).items():
        planned = _is_planned(cohort) & (values < 500) if name == cohort.columns.time else False
        kinds = np.unique(values[np.isfinite(values) & np.logical_not(planned)])
        codes = [x for x in kinds[kinds == kinds.round(2)] if _CODE.fullmatch(f"{x:g}")]
        rest[name] = values.copy()
        for code, why in _unlikely(cohort, values, codes, ranges.get(name)) if codes else ():
            visits = some(map(cohort.describe, np.flatnonzero(values == code).tolist()), 4)
            doubt(
                f"{name!r} is {code:g} for {visits}, {why}. If that means missing, say so with "
                f"--missing={code:g} (in Python, missing={code:g})."
            )
            rest[name][values == code] = np.nan
    return {name: rest[name] for name in exact}


def _is_planned(cohort: Cohort) -> np.ndarray:
    """Whether each visit is at a time that many subjects share, in a study with a schedule."""
    subjects = pd.Series(cohort.subjects, dtype=object)
    shared, count = subjects.groupby(cohort.times).transform("nunique"), subjects.nunique()
    return ((shared >= max(3, 0.1 * count)) & (shared.median() >= 0.4 * count)).to_numpy()


def _unlikely(
    cohort: Cohort, values: np.ndarray, codes: list[float], limits: Collection[float] | None
) -> Iterator[tuple[float, str]]:
    plain = np.where(np.isin(values, codes), np.nan, values)
    kinds = np.unique(plain[np.isfinite(plain)])
    if len(kinds) < 2:
        return
    # Those that go on from the other values, step by step, are the scale's own.
    for code in sorted(codes, key=lambda x: abs(x - np.median(kinds))):
        beyond, own = max(kinds[0] - code, code - kinds[-1]), values == code
        step = np.diff(kinds)[:5] if code < kinds[0] else np.diff(kinds)[-5:]
        if limits and not min(limits) <= code <= max(limits) and (beyond > 0 or own.sum() > 1):
            yield code, f"outside its range of {min(limits):g} to {max(limits):g}"
        elif not limits and beyond > np.ptp(kinds) * (1 if len(kinds) > 2 else 3):
            yield code, "far from its other values"
        elif beyond > 0 and _is_a_spike(values, code, beyond / np.median(step)):
            yield code, "apart from its other values"
        elif beyond > 0 and _is_unlike_the_subject(cohort, plain, own, code):
            yield code, "far from those subjects' other values"
        elif beyond > 0:
            kinds = np.union1d(kinds, [code])


def _is_a_spike(values: np.ndarray, code: float, steps: float) -> bool:
    """Whether it recurs, past a gap of that many usual steps, as the end of a tail does not."""
    inner = np.unique(values[np.abs(values - code) > 0], return_counts=True)
    nearest = inner[1][np.abs(inner[0] - code).argmin()]
    negative = code < 0 and not (inner[0] < 0)[~np.isin(inner[0], range(-9, 0))].any()
    return bool(
        (values == code).sum() >= 3 * nearest
        and steps > (2.5 if negative else 10)
        and abs(code) not in (7, 8, 9)
    )


def _is_unlike_the_subject(cohort: Cohort, plain: np.ndarray, own: np.ndarray, code: float) -> bool:
    usual = pd.Series(plain).groupby(np.array(cohort.subjects, object)).transform("mean").to_numpy()
    gaps, left = np.abs(code - usual[own]), (plain - usual)[np.isfinite(plain)]
    return bool(left.any() and (gaps > 2 * np.abs(left).max()).any())


def doubt_slips(
    cohort: Cohort, columns: Mapping[str, np.ndarray], bounded: Collection[str]
) -> None:
    """Of cells that drive the spread within subjects, or else between them.

    ``columns`` are the time and some scores, on the scales on which they are fitted. On a
    ``bounded`` score, most subjects may lie at one end while a few decline in earnest.
    """
    who, time, given = np.array(cohort.subjects, object), cohort.columns.time, _exact(cohort)
    times, planned = columns[time], _is_planned(cohort)
    for name, values in columns.items():
        is_time = name == time
        trend = 0.0 if is_time else _slope(who, times, values) * (times - np.nanmedian(times))
        within, between = _departures(pd.Series(values - trend), who)
        least = _OF_TIMES if is_time else _OF_SCORES * (2 if name in bounded else 1)
        spreads = {"within": (within, planned), "between": (between, planned)}
        if not is_time:
            # No slip: a steady change; one that is far only from the trend; a start like others'.
            plain = _departures(pd.Series(values), who)[0]
            steady = _is_steady(who, cohort.times, values) | (np.abs(plain) < np.abs(within) / 2)
            nearest = pd.Series(np.abs(values - np.nanmedian(values))).groupby(who).transform("min")
            spreads = {"within": (within, steady)}
            if name not in bounded:
                spreads["between"] = between, nearest.to_numpy() < np.abs(between) / 2
        doubted = not (is_time and planned.any()) and _doubt_units(cohort, name, given[name])
        for spread, (departures, spared) in spreads.items():
            cells, factor = driving(departures, least)
            cells = cells[~spared[cells]]
            if len(cells) and not doubted:
                doubt_cells(
                    cohort, name, given[name], cells, f"its spread {spread} subjects", factor
                )
                doubted = True
        if doubted and is_time:
            times = np.zeros(len(times))  # so that no score is blamed for a wrong time


def _doubt_units(cohort: Cohort, name: str, values: np.ndarray) -> bool:
    """Of two groups of values, each more than a few, that are a large factor apart."""
    kinds, count = np.log(np.unique(values[values > 0])), np.isfinite(values).sum()
    if len(kinds) < 10 or (values <= 0).any():
        return False
    gap = np.diff(kinds).max()
    high = values > np.exp(kinds[np.diff(kinds).argmax()] + gap / 2)
    fewer = high if 2 * high.sum() < count else ~high & np.isfinite(values)
    if gap < max(np.log(5), np.ptp(kinds) - gap) or len(np.unique(values[fewer])) < max(
        3, _FEW * len(kinds) / 2
    ):
        return False
    doubt(
        f"{name!r} is about {np.median(values[fewer]):.4g} for "
        f"{some(map(cohort.describe, np.flatnonzero(fewer).tolist()), 4)}, and about "
        f"{np.nanmedian(values[~fewer]):.4g} for the rest. Are they in two units?"
    )
    return True


def _is_steady(who: np.ndarray, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Whether each cell's subject changes over several steps. A slip is there in one."""
    order = np.argsort(times, kind="stable")
    own = pd.Series(values).iloc[order].dropna()
    groups = own.groupby(who[own.index])
    largest = groups.diff().abs().groupby(who[own.index]).transform("max")
    steady = largest < _STEADY * (groups.transform("last") - groups.transform("first")).abs()
    return steady.reindex(range(len(values)), fill_value=False).to_numpy()


def doubt_cells(
    cohort: Cohort, name: str, values: np.ndarray, cells: np.ndarray, what: str, factor: float
) -> None:
    is_time = name == cohort.columns.time
    which = (f"{values[v]:g} for " * (not is_time) + cohort.describe(v) for v in cells.tolist())
    robust = " If they are true, --noise-law student lets them count for less." * (not is_time)
    doubt(
        f"A few values of {name!r} drive the result, and multiply {what} by {factor:.3g}: "
        f"{some(which, 6)}. Correct any slip, or name a code in --missing.{robust}"
    )


def _exact(cohort: Cohort) -> dict[str, np.ndarray]:
    """The time and the scores, without the limits that stand for censored values."""
    sides = np.zeros((len(cohort.numbers), 1)) if cohort.censored is None else cohort.censored.T
    scores = zip(cohort.numbers.items(), sides, strict=True)
    exact = {name: np.where(side == 0, values, np.nan) for (name, values), side in scores}
    return {cohort.columns.time: cohort.times} | exact


def _slope(who: np.ndarray, times: np.ndarray, values: np.ndarray) -> float:
    """The median of those between one visit and the next."""
    visits = pd.DataFrame({"who": who, "time": times, "value": values}).dropna().sort_values("time")
    steps = visits.groupby("who").diff().query("time > 0")
    return float((steps["value"] / steps["time"]).median()) if len(steps) else 0.0


def _departures(values: pd.Series, who: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each cell from its subject's other cells, and of each subject's from the cohort's.

    Of two visits, that which is the farther from the cohort is taken to depart.
    """
    groups, overall = values.groupby(who), (values - values.median()).abs()
    middle, counts = groups.transform("median"), groups.transform("count")
    within = (values - middle).where(counts > 1)
    farther = overall == overall.groupby(who).transform("max")
    within = within.where(counts != 2, (2 * within).where(farther))
    # The middle one of an odd number is its subject's median, and so says nothing of the spread.
    within = within.mask((counts % 2 == 1) & (groups.rank(method="first") == (counts + 1) / 2))
    usual = (values - middle).abs().groupby(who).rank(method="first") == 1
    return within.to_numpy(), (middle - middle[usual].median()).where(usual).to_numpy()
