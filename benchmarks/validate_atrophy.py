"""The default shape model beside volumetry, on real hippocampi that are worn at a known rate.

Name some studies to run only those, as in: python benchmarks/validate_atrophy.py main failures
"""

import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from common import Checks, data_folder
from scipy import stats
from validate_shapes import crossings
from volumetry import MixedModel, own_slopes
from worn import Design, true_map, write_cohort

import torchlong as tl

TRIALS = 20
VARIED = {
    "20 subjects": Design(20),
    "100 subjects, 2 visits": Design(100, (0, 2, 4)),
    "2 to 6 visits, uneven": Design(years=(0, 1, 2, 3, 4, 5, 7), uneven=True),
    "a third of the wear": Design(wear=0.02),
    "twice the wear": Design(30, wear=0.11),
    "half do not shrink": Design(carrier_pace=0),
    "half grow": Design(carrier_pace=-0.3),
}


class Study:
    """One cohort, fitted without its last visits. The rival is spared the failed ones."""

    def __init__(self, design: Design, table: pd.DataFrame, **options: object) -> None:
        self.design, self.seen, self.later = (
            design,
            table[~table["held_out"]],
            table[table["held_out"]],
        )
        self.cohort = tl.read_cohort(self.seen[["subject", "age", "mesh", "carrier", "icv"]])
        self.fit = tl.fit("shape", self.cohort, align="rigid", progress=False, **options)
        self.rate = self.fit.summary().loc["mean_volume_change_rate"]
        self.rival = MixedModel(self.seen[~self.seen["failed"]])

    def figures(self) -> pd.Series:
        paces, individuals = self.seen.groupby("subject")["pace"].first(), self.fit.individuals
        slopes = own_slopes(self.seen[~self.seen["failed"]]).fillna(self.rival.rate)
        found = {
            "converged": self.fit.converged,
            "rate": self.rate["estimate"],
            "lower": self.rate["lower"],
            "upper": self.rate["upper"],
            "rival rate": self.rival.rate,
            "pace": stats.spearmanr(individuals["log_acceleration"], paces).statistic,
            "rival pace": stats.spearmanr(-slopes, paces).statistic,
            "pace std": self.fit.parameters["log_acceleration_std"],
            "true pace std": np.log(paces[paces > 0]).std(),
            "map": self._map(),
        }
        ours = self.fit.predict(self.cohort, self.later[["subject", "age"]])
        truth = self.later["voxels"].to_numpy()
        for who, forecast in (("", ours), ("rival ", self.rival.forecast(self.later))):
            volume, lower, upper = (
                forecast[f"volume{x}"].to_numpy() for x in ("", "_lower", "_upper")
            )
            found[f"{who}rmse"] = np.sqrt(np.mean((volume - truth) ** 2))
            found[f"{who}coverage"] = np.mean((lower <= truth) & (truth <= upper))
        return pd.Series(found, dtype=float)

    def _map(self) -> float:
        age = self.seen["age"].mean()
        before, after = (self.fit.average_shape(age + x).to_pyvista() for x in (-0.5, 0.5))
        normals = before.compute_normals(auto_orient_normals=True).point_data["Normals"]
        wear = ((before.points - after.points) * normals).sum(1)
        return np.corrcoef(wear, true_map(self.design.pattern, np.array(before.points)))[0, 1]


@contextmanager
def cohort(design: Design, seed: int) -> Iterator[pd.DataFrame]:
    with tempfile.TemporaryDirectory() as scratch:
        yield write_cohort(design, seed, Path(scratch))


def measured(name: str, design: Design, seed: int) -> tuple[Study, pd.Series]:
    with cohort(design, seed) as table:
        study = Study(design, table)
    figures = study.figures()
    print(f"{name}:", ", ".join(f"{k} {x:.3g}" for k, x in figures.items()), flush=True)
    print(*(f"  {text}\n" for text in study.fit.warnings), sep="", end="")
    return study, figures


def main_cohorts(checks: Checks) -> None:
    """Sixty subjects with four visits, one cohort for each pattern of wear."""
    patterns = enumerate(("head", "tail", "body", "side"), 4)
    table = pd.DataFrame([measured(x, Design(pattern=x), seed)[1] for seed, x in patterns])
    checks.at_least("converged", table["converged"].min(), 1)
    checks.at_most(
        "largest error of the mean rate", (table["rate"] / table["rival rate"] - 1).abs().max(), 0.1
    )
    checks.at_least(
        "intervals that hold it",
        table["rival rate"].between(table["lower"], table["upper"]).mean(),
        1,
    )
    checks.at_least(
        "least gain in the paces' correlation", (table["pace"] - table["rival pace"]).min(), -0.02
    )
    checks.at_least("least correlation of a map", table["map"].min(), 0.8)
    checks.at_most(
        "largest RMSE over the rival's", (table["rmse"] / table["rival rmse"]).max(), 1.05
    )
    checks.at_least("forecasts covered", table["coverage"].mean(), 0.9)
    checks.at_most("forecasts covered", table["coverage"].mean(), 0.98)


def varied(checks: Checks) -> None:
    for seed, (name, design) in enumerate(VARIED.items(), 10):
        figures = measured(name, design, seed)[1]
        holds = figures["lower"] <= figures["rival rate"] <= figures["upper"]
        checks.at_least(
            "  converged, and the interval holds the rival's rate", figures["converged"] * holds, 1
        )


def failures(checks: Checks) -> None:
    for seed in (20, 21):
        with cohort(Design(), seed) as table:
            clean = Study(Design(), table).rate["estimate"]
        study, figures = measured("4% failed", Design(failed=0.04), seed)
        suspects = {*map(tuple, study.fit.suspect_visits)}
        named = study.seen.apply(
            lambda x, known=suspects: (x["subject"], x["age"]) in known, axis=1
        )
        print(f"  Clean: {clean:.4g}. The rival, not spared: {MixedModel(study.seen).rate:.4g}")
        checks.at_most("  rate, off the clean one by", abs(figures["rate"] / clean - 1), 0.12)
        checks.at_least("  failed visits named", named[study.seen["failed"]].mean(), 6 / 7)
        checks.at_most("  sound visits named", named[~study.seen["failed"]].mean(), 0.02)


def head_size(checks: Checks) -> None:
    """Carriers' heads are 8% longer, and nothing else is theirs alone."""
    design = Design(head_size=0.05, carrier_size=1.08)
    with cohort(design, 30) as table:
        for scale_by in (None, "icv"):
            study = Study(design, table, covariates="carrier", scale_by=scale_by)
            subjects, fit = study.seen.groupby("subject"), study.fit
            onsets = fit.sample().summary().set_index("subject")
            stages = subjects["age"].mean() - onsets["onset"]
            effect = fit.covariate_effects().set_index("effect").loc["time_shift"]
            # Wear starts at entry, and an onset is when it reaches that of the reference time.
            entries, slowness = subjects["age"].min(), 1 / subjects["pace"].first()
            true = entries + (onsets["onset"] - entries).mean() / slowness.mean() * slowness
            print(
                f"scale_by={scale_by}: rate {study.rate['estimate']:.4g}, "
                f"rival {study.rival.rate:.4g}. {effect['finding']}"
            )
            checks.at_most(
                "  correlation of stage with head size",
                abs(stages.corr(subjects["icv"].first())),
                0.3,
            )
            checks.at_least("  p of the carriers' onset", effect["p_value"], 0.05)
            checks.at_least(
                "  onsets covered",
                true.between(onsets["onset_lower"], onsets["onset_upper"]).mean(),
                0.85,
            )


def false_findings(checks: Checks, name: str, design: Design, first: int) -> None:
    rows = []
    for seed in range(first, first + TRIALS):
        with cohort(design, seed) as table:
            study = Study(design, table, covariates="carrier" if design.wear else None)
        if design.wear:
            found = study.fit.covariate_effects().set_index("effect")["p_value"]
            groups = own_slopes(study.seen).groupby(
                study.seen.groupby("subject")["carrier"].first()
            )
            row = {x: found[x] for x in ("log_acceleration", "time_shift")}
            row["rival"] = stats.ttest_ind(*(slopes for _, slopes in groups)).pvalue
        else:
            errors = {
                x: study.fit.summary().loc[x]
                for x in ("mean_volume_change_rate", "volume_change_rate")
            }
            scores = {k: x["estimate"] / x["standard_error"] for k, x in errors.items()}
            scores["rival"] = study.rival.rate / study.rival.rate_error
            row = {k: 2 * stats.t.sf(abs(x), design.subjects - 1) for k, x in scores.items()}
        print(f"{name}, p:", ", ".join(f"{k} {x:.3f}" for k, x in row.items()), end=". ")
        print(
            f"Rate {study.rate['estimate']:.4g}, rival {study.rival.rate:.4g}. {study.fit.verdict}",
            *study.fit.warnings,
            flush=True,
        )
        rows.append(row)
    for label, count in (pd.DataFrame(rows) < 0.05).sum().items():  # more has a chance under 2%
        checks.at_most(f"{name}, false findings in {TRIALS}, {label}", count, 3)


def real(checks: Checks) -> None:
    visits = tl.read_cohort(data_folder("hippocampi") / "visits.csv")
    table = visits.to_frame().assign(voxels=[x.volume().abs().item() for x in visits.shapes])
    observed = own_slopes(table).mean()
    print(f"Real hippocampi: their slopes {observed:.4g}, the rival {MixedModel(table).rate:.4g}")
    for seed in (0, 1):
        fit = tl.fit("shape", visits, align="rigid", seed=seed, progress=False)
        print(fit.verdict, fit.summary().loc["mean_volume_change_rate"].round().to_dict())
        rate = fit.parameters["mean_volume_change_rate"]
        checks.at_most("  mean rate, off the observed one by", abs(rate / observed - 1), 0.2)
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*folded")
            shapes = fit.simulate(100, seed).shapes
        checks.at_least("  least simulated volume", min(x.volume().item() for x in shapes), 0)
        checks.at_most(
            "  crossing triangles, in one shape of twenty", sum(map(crossings, shapes[::20])), 0
        )
        (errors,) = tl.validate(
            "shape", visits, align="rigid", seed=seed, progress=False
        ).errors.iloc
        print(f"  Held-out volumes covered: {errors['coverage']:.0%}")
        ratio = (errors["rmse"] / errors["carried_forward"]) ** 2
        checks.at_most("  held-out squared distance over the previous mesh's", ratio, 0.85)


STUDIES = {
    "main": main_cohorts,
    "varied": varied,
    "failures": failures,
    "head-size": head_size,
    "no-change": lambda checks: false_findings(checks, "No change", Design(wear=0), 100),
    "no-effect": lambda checks: false_findings(checks, "No group effect", Design(), 200),
    "real": real,
}


def run(studies: dict[str, Callable[[Checks], None]]) -> None:
    """Those that the command line names, or all."""
    warnings.simplefilter("ignore", tl.DataWarning)
    checks = Checks()
    for name in sys.argv[1:] or studies:
        studies[name](checks)
    checks.finish()


if __name__ == "__main__":
    run(STUDIES)
