"""Whether clean cohorts raise false doubts, and whether planted mistakes are named.

The rival for slips is the rule of thumb: any value beyond three deviations of its column.
"""

from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import Any

import clinical
import numpy as np
import pandas as pd
import simulators
import synthetic
from common import Checks, data_folder
from validate_atrophy import run

import torchlong as tl
from torchlong.data.shape import Shape

FIRST_SEED = 500
MMSE = {"range": "MMSE=30:0"}


def screening(seed: int, subjects: int) -> pd.DataFrame:
    """Whole scores out of 30, which decline along Gompertz curves, at uneven visits."""
    random = np.random.default_rng(seed)
    who = np.repeat(np.arange(subjects), random.integers(2, 7, subjects))
    years = pd.Series(random.uniform(0.6, 1.6, len(who))).groupby(who).cumsum().to_numpy()
    age = random.normal(71, 5, subjects)[who] + years
    stage = random.lognormal(0, 0.4, subjects)[who] * (age - random.normal(86, 5, subjects)[who])
    score = 30 * np.exp(-0.7 * np.exp(0.16 * stage)) + random.normal(0, 1.2, len(who))
    return pd.DataFrame({"id": who, "age": age.round(1), "MMSE": score.round().clip(0, 30)})


SCORES: list[Callable[[int, int], tuple[str, pd.DataFrame, dict[str, Any]]]] = [
    lambda seed, n: ("logistic", screening(seed, n), MMSE),
    lambda seed, n: ("linear", clinical.trial(seed, n)[0], {"slopes": "free"}),
    lambda seed, n: ("logistic", clinical.orders(seed, n, 0.0)[0], {}),
    lambda seed, n: ("linear", clinical.ceiling(seed, n)[0], {}),
    lambda seed, n: ("propagation", simulators.propagation(seed, n)[0], {}),
]


def _beyond_three(table: pd.DataFrame) -> pd.Series:
    numbers = table.select_dtypes("number").iloc[:, 1:]
    return ((numbers - numbers.mean()).abs() > 3 * numbers.std()).any(axis=1)


def clean_scores(checks: Checks) -> None:
    """Whole fits, since one rule looks at their residuals."""
    doubted = rival = 0
    for k in range(100):
        model, table, options = SCORES[k % 5](FIRST_SEED + k, (20, 40, 80, 200)[k % 4])
        fit = tl.fit(model, table, progress=False, iterations=300, **options)
        doubted, rival = doubted + bool(fit.doubts), rival + _beyond_three(table).any()
        print(*(f"{k}: {text}\n" for text in fit.doubts), end="")
    print(f"The rule of three deviations objects to {rival} of 100")
    checks.at_most("clean cohorts of scores with a doubt, of 100", doubted, 5)


def slips(checks: Checks) -> None:
    """One cell in a cohort of 40 subjects, unless it is a code, of which there are three."""
    kinds: dict[str, tuple[str, int, Callable[[float], float]]] = {
        **{f"the code {x}": ("MMSE", 3, lambda _, x=x: x) for x in (-1, -4, 88, 99)},
        "a score's digit twice": ("MMSE", 1, lambda x: 10 * x + x % 10),
        "an age without its point": ("age", 1, lambda x: 10 * x),
        "an age twenty years off": ("age", 1, lambda x: x + 20),
    }
    for kind, (column, count, change) in kinds.items():
        found = Counter[str]()
        for seed in range(FIRST_SEED, FIRST_SEED + 40):
            table = screening(seed, 40)
            rows = np.random.default_rng(seed).choice(table.index[table["MMSE"] > 9], count, False)
            table.loc[rows, column] = table.loc[rows, column].map(change)
            said = " ".join(tl.check(table, **MMSE).doubts)
            named = (f"{table['id'][row]} at age {table['age'][row]:g}" in said for row in rows)
            found.update(named=all(named), rival=bool(_beyond_three(table)[rows].all()))
        print(f"{kind}: the rule of three deviations names it in {found['rival']} of 40")
        checks.at_least(f"{kind}: named, of 40", found["named"], 36)


@cache
def _aligned_labels() -> pd.DataFrame:
    folder = data_folder("hippocampus-labels")
    return tl.prepare(folder, label="1,2", decimate=800).to_frame()


def _real_sample(seed: int) -> pd.DataFrame:
    """Real anatomies that ``prepare`` aligned, each seen again a little smaller."""
    random = np.random.default_rng(seed)
    firsts = _aligned_labels().sample(int(random.integers(6, 40)), random_state=random)

    def shrunk(shape: Shape) -> Shape:
        centre = shape.points.mean(0)
        return Shape(centre + random.normal(0.98, 0.005) * (shape.points - centre), shape.cells)

    return pd.concat([firsts, firsts.assign(time=2.0, mesh=firsts["mesh"].map(shrunk))])


def clean_shapes(checks: Checks) -> None:
    makers: list[Callable[[int], Any]] = [
        _real_sample,
        lambda seed: synthetic.hippocampi(10, 3, 3, 300, seed).cohort,
        _real_sample,
        lambda seed: synthetic.outlines(20, 3, seed=seed).cohort,
    ]
    doubted = 0
    for k in range(100):
        found = tl.check(makers[k % 4](FIRST_SEED + k), align="rigid" if k % 5 == 0 else "none")
        doubted += bool(found.doubts)
        print(*(f"{k}: {text}\n" for text in found.doubts), end="")
    checks.at_most("clean cohorts of shapes with a doubt, of 100", doubted, 5)


def sides(checks: Checks) -> None:
    """Real hippocampi of which one, a quarter or half are reflected."""
    right = 0
    for seed in range(FIRST_SEED, FIRST_SEED + 18):
        table = _real_sample(seed)
        names = [*dict.fromkeys(table["subject"])]
        others = names[: (1, len(names) // 4, len(names) // 2)[seed % 3]]
        said = " ".join(tl.check(table, mirror=others, align="rigid").doubts)
        offered = set(said.partition("--mirror ")[2].partition(" ")[0].split(","))
        right += offered in (set(others), set(names) - set(others))
    checks.at_least("cohorts whose two sides are told apart without error, of 18", right, 15)


def real(checks: Checks) -> None:
    spans = ["MMSE=30:0", "BVRT=15:0", "IST=40:0", "HIER=0:3"]
    free, aligned = {"model": "linear", "slopes": "free"}, {"align": "rigid", "decimate": 800}
    fitted: list[tuple[str, str, dict[str, Any]]] = [
        (
            "paquid",
            "paquid.csv",
            {"model": "logistic", "features": "MMSE,BVRT,IST,HIER", "range": spans},
        ),
        ("pbc", "pbc.csv", free | {"features": "log_bilirubin,albumin"}),
        ("body-fat", "fat.csv", free),
        ("colorectal", "colorectalLongi.csv", free | {"features": "tumor.size"}),
        ("leaspy", "alzheimer.csv", {"model": "logistic"}),
        ("leaspy", "simulated_data_for_joint.csv", {"model": "logistic"}),
        ("leaspy", "simulated_data_for_mixture.csv", {"model": "logistic"}),
    ]
    checked: list[tuple[str, str, dict[str, Any]]] = [
        ("pbc", "pbc.csv", free),
        ("rat-skulls", "rats.csv", {}),
        ("hippocampi", "visits.csv", {}),
        ("starmen", "data_set.xml", {}),
        ("worn-hippocampi", "visits.csv", aligned),
        ("hippocampus-labels", "", aligned | {"label": "1,2"}),
    ]
    doubts = [tl.check(data_folder(x) / file, **options).doubts for x, file, options in checked]
    for folder, file, options in fitted:
        doubts.append(tl.fit(cohort=data_folder(folder) / file, progress=False, **options).doubts)
    for (folder, file, _), texts in zip(checked + fitted, doubts, strict=True):
        print(*(f"{folder} {file}: {text}\n" for text in texts), end="")
    true = "'log_bilirubin' is computed from 'serBilir'"  # as that table's own notes say
    false = [text for texts in doubts for text in texts if not text.startswith(true)]
    checks.at_most("false doubts of the real cohorts", len(false), 0)


if __name__ == "__main__":
    run({x.__name__.replace("_", "-"): x for x in (real, clean_scores, slips, clean_shapes, sides)})
