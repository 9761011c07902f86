"""Scores that were computed from others: a change from baseline, a z-score, a total."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

_LEAST_STEPS = 8
_LEAST_TURNS = 15  # steps against a subject's own direction, which only noise takes
_EXACT = 0.002  # the share of a score's squared changes that its sources may leave


def derived(scores: Mapping[str, np.ndarray], visits: pd.DataFrame) -> dict[str, list[str]]:
    """Those whose changes between visits follow from the others', but for rounding; and from which.

    Of two that say the same, the later is named, or the one that starts at zero in every subject.
    """
    if len(scores) < 2:
        return {}
    order = _in_time_order(visits)
    table = pd.DataFrame(scores).loc[order]
    groups = table.groupby(visits["subject"].to_numpy(object)[order])
    starts_at_zero = (groups.first().fillna(0) == 0).all()
    names = sorted(scores, key=starts_at_zero.__getitem__)
    steps = groups.diff()[names].dropna(how="all")
    steps = steps.loc[:, 2 * steps.count() > len(steps)].dropna()
    if len(steps) < _LEAST_STEPS:
        return {}
    # Among more scores than this, some would follow from the rest by chance.
    steps = steps.loc[:, steps.abs().sum() > 0].iloc[:, : len(steps) // 2]
    names, sizes = list(steps), np.linalg.norm(steps, axis=0)
    triangle = np.asarray(np.linalg.qr(steps.to_numpy() / sizes, mode="r"))
    found: dict[str, list[str]] = {}
    for k in np.flatnonzero(np.diag(triangle) ** 2 < _EXACT):
        own = [j for j in range(k) if names[j] not in found]
        shares = np.linalg.lstsq(triangle[:, own], triangle[:, k], rcond=None)[0]
        left = sizes[k] * np.linalg.norm(triangle[:, own] @ shares - triangle[:, k])
        sources = [(j, x) for j, x in zip(own, shares, strict=True) if abs(x) > 0.02]
        rounding = _resolution(scores[names[k]]) + sum(
            abs(x) * sizes[k] / sizes[j] * _resolution(scores[names[j]]) for j, x in sources
        )
        if left / np.sqrt(len(steps)) < 0.5 * rounding and not _is_smooth(steps, names[k], visits):
            found[names[k]] = [names[j] for j, _ in sources]
    return found


def transformed(scores: Mapping[str, np.ndarray], visits: pd.DataFrame) -> dict[str, list[str]]:
    """Those that rise and fall with another at every visit, as a logarithm or a percentage does."""
    order = _in_time_order(visits)
    who = visits["subject"].to_numpy(object)[order]
    signs = np.sign(pd.DataFrame(scores, visits.index).loc[order].groupby(who).diff()).fillna(0)
    ups, downs = ((signs == sign).groupby(who).sum() for sign in (1, -1))
    turns, steps = np.minimum(ups, downs).sum().to_numpy(), signs.to_numpy()
    moved = np.abs(steps).T @ np.abs(steps)
    either = np.maximum.outer(np.diag(moved), np.diag(moved))
    alike = (np.abs(steps.T @ steps) == moved) & (moved >= 0.8 * either) & (turns >= _LEAST_TURNS)
    names = list(scores)
    return {names[k]: [names[j]] for j, k in np.argwhere(np.triu(alike, 1))[::-1]}


def _in_time_order(visits: pd.DataFrame) -> pd.Index:
    return visits.dropna().sort_values(["subject", "time"], kind="stable").index


def _resolution(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    steps = (10.0**-k for k in range(7))
    least = 1e-7 * np.abs(values).max()
    return next((x for x in steps if np.abs(values / x - np.rint(values / x)).max() < 1e-6), least)


def _is_smooth(steps: pd.DataFrame, name: str, visits: pd.DataFrame) -> bool:
    """Curves without noise, as a simulation may give, go together with no one's doing."""
    rising = np.sign(steps[name]).groupby(visits["subject"][steps.index].to_numpy(object))
    return bool((rising.nunique() == 1).all())
