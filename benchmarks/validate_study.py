"""A study's tables beside statsmodels on voxel counts, on real hippocampi that are worn away.

Name some studies to run only those, as in: python benchmarks/validate_study.py dent trial
"""

import functools
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from common import Checks
from scipy import stats
from validate_atrophy import cohort, run
from validate_maps import fitted, judged, patterned
from volumetry import own_slopes
from worn import Design

import torchlong as tl

YEARS = 0, 1, 2, 3  # the last is held out
PILOT = Design(400, YEARS, carrier_pace=2.0, expected=True)  # carriers are the patients
CONTROLS = Design(240, YEARS, expected=True)
SLOWING = 0.25
NULL_DRAWS, SUBSETS, GROUP, TRIALS = 200, 1000, 20, 4000


class Sample(NamedTuple):
    cohort: tl.Cohort
    seen: pd.DataFrame


@functools.cache
def pilot() -> tuple[tl.Fit, pd.DataFrame]:
    fit, seen, _ = fitted(PILOT, 500, covariates="carrier")
    print(f"Pilot: {fit.verdict}", *fit.warnings, sep="\n  ", flush=True)
    return fit, seen


@functools.cache
def newcomers(slowing: float = 0.0) -> Sample:
    """New controls. Whatever the slowing, they have the same anatomies, paces and errors."""
    with cohort(replace(CONTROLS, wear=CONTROLS.wear * (1 - slowing)), 501) as table:
        seen = table[~table["held_out"]].assign(carrier="no", subject="new-" + table["subject"])
        return Sample(tl.read_cohort(seen[["subject", "age", "mesh", "carrier"]]), seen)


def slopes_of(table: pd.DataFrame, values: object) -> pd.Series:
    return own_slopes(table.assign(voxels=np.asarray(values)))


def mixed_model(seen: pd.DataFrame, formula: str) -> object:
    """Of volumes in hundreds of mm³, with random intercepts and slopes in the years since entry.

    The default optimiser often stops short of the maximum on these data.
    """
    years = seen["age"] - seen.groupby("subject")["age"].transform("min")
    table = seen.assign(years=years, volume=seen["voxels"] / 100)
    with warnings.catch_warnings(action="ignore"):
        return smf.mixedlm(f"volume ~ {formula}", table, "years", groups="subject").fit(
            method="powell"
        )


def principal_share(fit: tl.Fit) -> float:
    """Of the variance of the first visits along the template's normals, in as many components."""
    entries = fit.volumes.groupby("subject")["age"].first()
    firsts = fit._result.observe(entries.index, entries.to_numpy())["mesh"]  # aligned
    normals = fit.template.to_pyvista().point_normals
    heights = np.stack([(x.points.numpy() * normals).sum(1) for x in firsts])
    variances = np.linalg.svd(heights - heights.mean(0), compute_uv=False) ** 2
    return variances[: fit.settings["sources"]].sum() / variances.sum()


def dent(checks: Checks, years: tuple[float, ...] = YEARS) -> None:
    """Half of 80 subjects have one of 2 mm. Random groups are drawn in the same cohorts."""
    rows, trials = [], []
    for seed in range(520, 524):
        design = patterned(seed, subjects=80, years=years, dent=2.0)
        fit, seen, _ = fitted(design, seed, covariates="carrier")
        firsts, random = seen.groupby("subject").first(), np.random.default_rng(seed)
        row = judged(fit.change_map("carrier", of="shape")) | {"converged": fit.converged}
        row["rival p"] = smf.ols("voxels ~ carrier + age", firsts).fit().pvalues.iloc[1]
        row |= {"sources' share": fit.variance_explained().filter(like="source").sum()}
        row |= {"principal components'": principal_share(fit)}
        print("Dent:", ", ".join(f"{k} {x:.3g}" for k, x in row.items()), flush=True)
        rows.append(row)
        for share in np.resize([0.5, 0.2], NULL_DRAWS):
            groups = firsts.assign(group=1 * (random.permutation(len(firsts)) < share * 80))
            found = fit.map_regions("group", of="shape", data=groups["group"].reset_index())
            rival = smf.ols("voxels ~ group + carrier + age", groups).fit().pvalues["group"]
            trials.append({"share": share, "map": len(found) > 0, "rival": rival < 0.05})
    alarms = pd.DataFrame(trials)
    print(f"False findings:\n{alarms.groupby('share').mean()}")
    checks.at_least("dents found within 6 mm, of 4", sum(x["found"] for x in rows), 4)
    checks.at_most("false findings", alarms["map"].mean(), 0.07)  # 5%, and its error


def atlas(checks: Checks) -> None:
    """Likewise, with one visit each."""
    dent(checks, YEARS[:2])


def rates(checks: Checks) -> None:
    """Of the pilot's groups, and of small studies that are drawn from it.

    The truth is the mean slope of the expected counts, over all the subjects of a group.
    """
    (fit, seen), random = pilot(), np.random.default_rng(0)
    groups = seen.groupby("subject")["carrier"].first()
    truth = slopes_of(seen, seen["expected_voxels"]).groupby(groups).mean().to_numpy()
    formula = "0 + carrier + carrier:years"
    found, counts = fit.rates("carrier"), 100 * mixed_model(seen, formula).fe_params.iloc[2:]
    print(found, f"\nstatsmodels: {counts.to_numpy()}. True: {truth}")
    gaps = np.abs(found.table["rate"] / counts.to_numpy() - 1)
    checks.at_most("rates, off the counts' by", gaps.max(), 0.05)
    ours, theirs = [], []
    for draw in range(SUBSETS):
        chosen = groups.groupby(groups).sample(GROUP, random_state=random)
        found = fit.rates(chosen)
        bounds = pd.concat([found.table, found.contrasts])[["rate_lower", "rate_upper"]]
        ours.append((bounds.T.to_numpy() > [*truth, truth[1] - truth[0]]).sum(0) == 1)
        if draw < SUBSETS // 5:
            rival = mixed_model(seen[seen["subject"].isin(chosen.index)], formula)
            theirs.append((100 * rival.conf_int().iloc[2:4].T.to_numpy() > truth).sum(0) == 1)
    print(f"Controls, patients and their difference covered: {np.mean(ours, 0)}")
    print(f"By statsmodels: {np.mean(theirs, 0)}")
    checks.at_least("least coverage", np.mean(ours, 0).min(), 0.93)
    checks.at_most("most coverage", np.mean(ours, 0).max(), 0.97)


def trial(checks: Checks) -> None:
    """Arms are drawn from new subjects, with replacement, and their slopes get Student's test."""
    (fit, seen), random = pilot(), np.random.default_rng(0)
    plan = fit.trial_size(SLOWING, YEARS[:-1], where="carrier=no")
    print(plan)
    sizes, arms = plan.table.set_index("outcome")["subjects_per_arm"], []
    for shapes, table in (newcomers(), newcomers(SLOWING)):
        scores = fit.shape_scores(shapes, plan.weights).dropna()
        arms.append(
            {
                "volume": own_slopes(table),
                "log_volume": slopes_of(table, np.log(table["voxels"])),
                "shape": slopes_of(scores, scores["score"]),
            }
        )
    for name, size in sizes.items():
        drawn = (random.choice(arm[name].dropna(), (TRIALS, int(size))) for arm in arms)
        power = np.mean(stats.ttest_ind(*drawn, axis=1).pvalue < 0.05)
        print(f"{name}: slowed by {1 - arms[1][name].mean() / arms[0][name].mean():.3f}")
        checks.at_least(f"  power with {size:.0f} an arm", power, 0.75)
        checks.at_most("  power", power, 0.85)
    rival = mixed_model(seen[seen["carrier"] == "no"], "years")
    variance = rival.cov_re.iloc[1, 1] + rival.scale / (3 * np.var(YEARS[:-1]))
    factor = 2 * stats.norm.ppf([0.975, 0.8]).sum() ** 2
    closed = factor * variance / (SLOWING * rival.fe_params["years"]) ** 2
    checks.at_most(
        f"volume's size, off the closed formula's {closed:.0f} by",
        abs(sizes["volume"] / closed - 1),
        0.05,
    )


def patients(checks: Checks) -> None:
    """The rival's centile is that of a prediction by least squares, from the controls' slopes."""
    (fit, seen), (shapes, table) = pilot(), newcomers()
    found = fit.personalize(shapes).set_index("subject")
    known = own_slopes(seen[seen["carrier"] == "no"])
    rival = stats.t.cdf(own_slopes(table), len(known) - 1, known.mean(), known.std())
    for who, shares in (("rival", rival), ("torchlong", found["rate_centile"] / 100)):
        p_value = stats.kstest(shares, "uniform").pvalue
        tails = np.mean(shares < 0.05), np.mean(shares > 0.95)
        print(f"{who}: under centile 5, over 95: {np.round(tails, 3)}; uniform, p {p_value:.3f}")
    checks.at_least("p of uniform centiles", p_value, 0.05)
    each = ("new", found, table), ("fitted", fit.individuals.set_index("subject"), seen)
    for who, own, visits in each:
        truth = slopes_of(visits, visits["expected_voxels"])
        rate, lower, upper = (own[f"volume_change_rate{x}"] for x in ("", "_lower", "_upper"))
        errors = [np.sqrt(np.mean((x - truth) ** 2)) for x in (rate, own_slopes(visits))]
        print(f"{who}: RMSE {errors[0]:.1f}, and of the counts' slopes {errors[1]:.1f}")
        checks.at_least("  rates covered", (share := truth.between(lower, upper).mean()), 0.93)
        checks.at_most("  rates covered", share, 0.97)


STUDIES = {x.__name__: x for x in (dent, atlas, rates, trial, patients)}

if __name__ == "__main__":
    run(STUDIES)
