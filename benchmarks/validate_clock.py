"""Worn hippocampi with one noisy score, fitted together and each alone.

Name some studies to run only those, as in: python benchmarks/validate_clock.py same apart
"""

import numpy as np
import pandas as pd
from common import Checks
from scipy import stats
from validate_atrophy import cohort, run
from validate_maps import patterned
from volumetry import MixedModel, own_slopes
from worn import with_score

import torchlong as tl

NOISE = 1.5  # points of 30
RANGE = {"MMSE": (30, 0)}


def ranked(estimates: pd.Series, truth: pd.Series) -> float:
    estimates = estimates.dropna()
    return stats.spearmanr(estimates, truth[estimates.index]).statistic


def forecast_figures(name: str, forecast: pd.DataFrame, column: str, seen: pd.Series) -> dict:
    mean, lower, upper = (forecast[column + x].to_numpy() for x in ("", "_lower", "_upper"))
    covered = (lower <= seen) & (seen <= upper)
    return {
        f"{name}: RMSE": np.sqrt(np.mean((mean - seen) ** 2)),
        f"{name}: covered": covered.mean(),
    }


def by_age(seen: pd.DataFrame, later: pd.DataFrame, column: str) -> float:
    """The RMSE of the rival that knows a subject's age alone."""
    known = seen.dropna(subset=column)
    line = np.polyfit(known["age"], known[column], 1)
    return np.sqrt(np.mean((np.polyval(line, later["age"]) - later[column]) ** 2))


def study(
    seed: int, own_clock: bool = False, gaps: bool = False, onset_std: float = 4
) -> pd.Series:
    """With ``gaps``, a fifth of the subjects lack each channel, as do a fifth of the visits."""
    with cohort(patterned(seed, onset_std=onset_std), seed) as table:
        table = with_score(table, NOISE, seed, own_clock)
        seen, later = table[~table["held_out"]].copy(), table[table["held_out"]]
        if gaps:
            who, chance = (
                pd.factorize(seen["subject"])[0] % 5,
                np.random.default_rng(seed).random(len(seen)),
            )
            seen.loc[(who == 0) | (who > 1) & (chance < 0.2), ["mesh", "voxels"]] = None
            seen.loc[(who == 1) | (who > 1) & (chance > 0.8), "MMSE"] = None
        visits = tl.read_cohort(seen[["subject", "age", "mesh", "MMSE"]], features="mesh,MMSE")
    fit = tl.fit("shape", visits, align="rigid", range=RANGE, progress=False)
    frame = visits.to_frame()
    scores, shapes = frame.drop(columns="mesh").dropna(), frame.drop(columns="MMSE").dropna()
    of_scores = tl.fit("logistic", scores, range=RANGE, progress=False).individuals.set_index(
        "subject"
    )
    # The first half of the fit is that of the shapes alone.
    of_shapes = fit._result.shapes.individuals.set_index("subject")

    truth, both = seen.groupby("subject").first(), fit.individuals.set_index("subject")
    slopes = (
        own_slopes(seen.dropna(subset="voxels")),
        own_slopes(seen.assign(voxels=seen["MMSE"]).dropna(subset="MMSE")),
    )
    agreement = fit.summary().loc["pace_correlation"]
    figures = {
        "converged": fit.converged,
        "pace": ranked(both["log_acceleration"], truth["pace"]),
        "shapes' pace": ranked(both["shape_log_acceleration"][of_shapes.index], truth["pace"]),
        "shapes alone": ranked(of_shapes["log_acceleration"], truth["pace"]),
        "score's pace": ranked(
            both["score_log_acceleration"][of_scores.index], truth["score_pace"]
        ),
        "score alone": ranked(of_scores["log_acceleration"], truth["score_pace"]),
        "both slopes": ranked(
            -pd.concat([x / x.std() for x in slopes], axis=1).mean(axis=1), truth["pace"]
        ),
        "onset": both["onset"].corr(truth["score_onset"]),
        "onset, shapes alone": of_shapes["onset"].corr(truth["onset"]),
        "onset, score alone": of_scores["onset"].corr(truth["score_onset"]),
        "agreement": agreement["estimate"],
        "from": agreement["lower"],
        "to": agreement["upper"],
    }
    for name, history, column, observed in (
        ("volume from scores", scores, "volume", "voxels"),
        ("score from shapes", shapes, "MMSE", "MMSE"),
    ):
        due = later[later["subject"].isin(history["subject"])]
        forecast = fit.predict(history, due[["subject", "age"]])
        figures |= forecast_figures(name, forecast, column, due[observed])
        figures[f"{name}: by age"] = by_age(seen, due, observed)
    if not gaps:
        forecast = fit.predict(visits, later[["subject", "age"]])
        figures |= forecast_figures("volume", forecast, "volume", later["voxels"])
        figures |= forecast_figures(
            "its rival", MixedModel(seen).forecast(later), "volume", later["voxels"]
        )
        figures |= forecast_figures("score", forecast, "MMSE", later["MMSE"])
    print(
        f"Seed {seed}:",
        ", ".join(f"{k} {x:.3g}" for k, x in figures.items()),
        *fit.warnings,
        flush=True,
    )
    return pd.Series(figures, dtype=float)


def same(checks: Checks) -> None:
    table = pd.DataFrame([study(seed) for seed in range(400, 406)])
    print(table.agg(["mean", "min", "max"]).T.round(3))
    gain = table["pace"] - table[["shapes alone", "score alone"]].max(axis=1)
    checks.at_least("converged", table["converged"].min(), 1)
    checks.at_least("least gain in the paces' correlation", gain.min(), 0)
    checks.at_least("least correlation of onsets", table["onset"].min(), 0.8)


def apart(checks: Checks) -> None:
    table = pd.DataFrame([study(seed, own_clock=True) for seed in range(410, 413)])
    print(table.agg(["mean", "min", "max"]).T.round(3))
    loss = (table["shapes alone"] - table["shapes' pace"]).max()
    checks.at_most("on two clocks, the most that the shapes' paces lose", loss, 0.03)
    checks.at_most("  and the highest lower bound of the agreement", table["from"].max(), 0.1)


def gaps(checks: Checks) -> None:
    table = pd.DataFrame([study(seed, gaps=True) for seed in range(420, 422)])
    print(table.agg(["mean", "min", "max"]).T.round(3))
    checks.at_least("with gaps, converged", table["converged"].min(), 1)


def recruited(checks: Checks) -> None:
    """Every subject enters at their onset, whatever their age."""
    checks.at_least("recruited at one stage, onsets", study(425, onset_std=0)["onset"], 0.8)


STUDIES = {"same": same, "apart": apart, "gaps": gaps, "recruited": recruited}


if __name__ == "__main__":
    run(STUDIES)
