"""Maps of change beside volumetry, on real hippocampi that are worn at a known rate.

Name some studies to run only those, as in: python benchmarks/validate_maps.py spot null
"""

import time

import numpy as np
import pandas as pd
from common import Checks
from scipy import stats
from validate_atrophy import cohort, run
from volumetry import MixedModel, own_slopes
from worn import PATTERNS, Design, spot_centre, true_rates

import torchlong as tl

SPOT = 0.12  # mm a year
TRIALS = 25  # covariates without an effect, for each cohort and kind of group
COHORTS = 60
SIZES, SUBSETS = (20, 40, 60, 80, 100), 10


def fitted(design: Design, seed: int, **options: object) -> tuple[tl.Fit, pd.DataFrame, float]:
    """The fit, its visits, and the seconds that it took."""
    with cohort(design, seed) as table:
        seen, began = table[~table["held_out"]], time.perf_counter()
        visits, label = (
            seen[["subject", "age", "mesh", "carrier"]],
            [1, 2] if design.labelled else None,
        )
        fit = tl.fit("shape", visits, align="rigid", label=label, progress=False, **options)
    return fit, seen, time.perf_counter() - began


def patterned(seed: int, **design: object) -> Design:
    return Design(pattern=[*PATTERNS][seed % len(PATTERNS)], **design)


def volumetry(seen: pd.DataFrame, groups: pd.Series) -> float:
    """The p of Welch's test between the groups' slopes."""
    slopes = own_slopes(seen).groupby(groups)
    return stats.ttest_ind(*(x for _, x in slopes), equal_var=False).pvalue


def judged(found: object) -> dict[str, float]:
    """A map of the carriers' effect, against the spot."""
    gaps = np.linalg.norm(found.points - spot_centre(np.array(found.points)), axis=1)
    areas, peak = found["area"] * (found["region"] > 0), np.abs(found["statistic"]).argmax()
    near = areas[gaps <= 12].sum() / (areas.sum() or 1)
    figures = {
        "peak": gaps[peak],
        "effect": found["effect"][peak],
        "area": areas.sum(),
        "near": near,
    }
    return figures | {"p": found["p_corrected"][peak], "found": gaps[peak] <= 6 and near >= 0.85}


def spot(checks: Checks) -> None:
    rows = []
    for seed in range(300, 310):
        fit, seen, seconds = fitted(patterned(seed, spot=SPOT), seed, covariates="carrier")
        began = time.perf_counter()
        row = judged(fit.change_map("carrier"))
        row |= {"time": (time.perf_counter() - began) / seconds, "converged": fit.converged}
        rows.append(row | {"rival p": volumetry(seen, seen.groupby("subject")["carrier"].first())})
        print("Spot:", ", ".join(f"{k} {x:.3g}" for k, x in rows[-1].items()), flush=True)
    table = pd.DataFrame(rows)
    print(f"  Volumetry finds a difference in {(table['rival p'] < 0.05).sum()}.")
    checks.at_least("spots found and placed, of 10", table["found"].sum(), 9)
    checks.at_most("a map's share of the fit's time", table["time"].max(), 0.05)


def power(checks: Checks) -> None:
    """Of balanced subsets of some large cohorts, each of which is fitted once."""
    rows = []
    for seed in range(320, 324):
        fit, seen, _ = fitted(patterned(seed, subjects=120, spot=SPOT), seed)
        carriers, random = seen.groupby("subject")["carrier"].first(), np.random.default_rng(seed)
        for size in np.repeat(SIZES, SUBSETS):
            groups = carriers.groupby(carriers).sample(size // 2, random_state=random)
            found = judged(fit.change_map("carrier", data=groups.reset_index()))["found"]
            rows.append(
                {"subjects": size, "map": found, "volumetry": volumetry(seen, groups) < 0.05}
            )
    table = pd.DataFrame(rows).groupby("subjects").mean()
    print(f"Power:\n{table}")
    checks.at_least("least gain in power", (table["map"] - table["volumetry"]).min(), 0)


def null_groups(
    seen: pd.DataFrame, uneven: bool, random: np.random.Generator
) -> dict[str, pd.Series]:
    """Labels that owe nothing to the change."""
    spans = seen.groupby("subject")["age"].agg(np.ptp)
    chance = pd.Series(random.random(len(spans)), spans.index)
    if uneven:
        return {"a third, seen for the shortest": (spans * (0.5 + chance)).rank(pct=True) <= 1 / 3}
    return {"halves": chance.rank(pct=True) <= 0.5, "a fifth": chance.rank(pct=True) > 0.8}


def finds(fit: tl.Fit, seen: pd.DataFrame, groups: pd.Series) -> dict[str, bool]:
    table = groups.map({False: "a", True: "b"}).rename("group").reset_index()
    return {
        "map": len(fit.map_regions("group", data=table)) > 0,
        "volumetry": volumetry(seen, groups) < 0.05,
    }


def follow_up(checks: Checks) -> None:
    """Subjects have 2 to 6 uneven visits. Each cohort is one trial, so all are independent."""
    trials = []
    for seed in range(400, 400 + COHORTS):
        design = patterned(seed, subjects=30, years=(0, 1, 2, 3, 4, 5, 7), uneven=True)
        fit, seen, _ = fitted(design, seed, iterations=20)  # maps rest on the measured visits
        (groups,) = null_groups(seen, True, np.random.default_rng(seed)).values()
        trials.append(finds(fit, seen, groups))
        print(f"Shortest follow-up, cohort {len(trials)}:", trials[-1], flush=True)
    alarms = pd.DataFrame(trials).mean()
    print(f"False findings in {len(trials)} cohorts:", alarms.to_dict())
    checks.at_most("false findings", alarms["map"], 0.05 + 2 * (0.05 * 0.95 / COHORTS) ** 0.5)


def covered(found: object, truth: np.ndarray, name: str = "rate") -> float:
    inside = (found[f"{name}_lower"] <= truth) & (truth <= found[f"{name}_upper"])
    return np.average(inside, weights=found["area"])


def own_points(fit: tl.Fit) -> dict[str, np.ndarray]:
    """Where the map's points lie on each subject."""
    fitted = fit.fitted
    return {name: x.points.numpy() for name, x in zip(fitted.subjects, fitted.shapes, strict=True)}


def usual_rates(design: Design, seen: pd.DataFrame, truth: pd.DataFrame) -> np.ndarray:
    """The population's, from the subjects' own."""
    paces = seen.groupby("subject")["pace"].first()
    return truth.mean().to_numpy() * np.exp(0.4**2 / 2) / paces.mean()


def large(checks: Checks) -> None:
    """The intervals of the population's rate, with 300 subjects."""
    shares = []
    for seed in range(360, 364):
        fit, seen, _ = fitted(design := patterned(seed, subjects=300), seed)
        average = fit.change_map()
        truth = true_rates(design, seen, own_points(fit))
        shares.append(covered(average, usual_rates(design, seen, truth)))
        print(f"{design.pattern}, 300 subjects: {fit.verdict} Covered {shares[-1]:.3f}", flush=True)
    checks.at_least("average rates covered", np.mean(shares), 0.92)


def null(checks: Checks) -> None:
    """Also the intervals, of the population's rate and of each subject's."""
    trials, rows = [], []
    for seed in range(340, 348):
        uneven = {"years": (0, 1, 2, 3, 4, 5, 7), "uneven": True} if seed >= 344 else {}
        design, random = patterned(seed, labelled=True, **uneven), np.random.default_rng(seed)
        fit, seen, _ = fitted(design, seed)
        for _ in range(TRIALS):
            for kind, groups in null_groups(seen, design.uneven, random).items():
                trials.append({"groups": kind} | finds(fit, seen, groups))

        average = fit.change_map()
        truth = true_rates(design, seen, own_points(fit))
        usual = usual_rates(design, seen, truth)
        own = [covered(fit.change_map(subject=name), x.to_numpy()) for name, x in truth.iterrows()]
        row = {"covered": covered(average, usual), "subjects covered": np.mean(own)}
        row["correlation"] = np.corrcoef(average["rate"], usual)[0, 1]
        rates = fit.label_rates().set_index("label")["volume_change_rate"]
        counts = {1: seen["head_voxels"], 2: seen["voxels"] - seen["head_voxels"]}
        for label, voxels in counts.items():
            row |= {
                f"label {label}": rates[label],
                f"its voxels {label}": MixedModel(seen.assign(voxels=voxels)).rate,
            }
        rows.append(row)
        print(f"{design.pattern}:", ", ".join(f"{k} {x:.3g}" for k, x in row.items()), flush=True)
    alarms = pd.DataFrame(trials).groupby("groups").agg(["mean", "size"])
    print(f"False findings:\n{alarms}")
    checks.at_most("most false findings", alarms["map", "mean"].max(), 0.09)  # 5%, and its error
    coverage = pd.DataFrame(rows)["covered"].mean()
    checks.at_least("average rates covered", coverage, 0.92)
    checks.at_most("average rates covered", coverage, 0.98)


STUDIES = {"spot": spot, "null": null, "large": large, "follow-up": follow_up, "power": power}


if __name__ == "__main__":
    run(STUDIES)
