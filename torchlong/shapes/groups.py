"""Groups' mean rates of change of volume, for each object or region, and their differences.

They rest on each subject's observed slope. The fitted rates would not do: they are drawn towards
each other, so a test of them is far too sure of itself.
"""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from torchlong.data.covariates import from_design, level_of, stored
from torchlong.errors import InputError
from torchlong.inference.analyses import holm
from torchlong.messages import some
from torchlong.shapes import rates
from torchlong.shapes.maps import slopes
from torchlong.shapes.maps.questions import fitted_design
from torchlong.shapes.maps.regions import own_areas
from torchlong.shapes.maps.regression import Estimates
from torchlong.shapes.maps.series import Question, Series, repeated_by
from torchlong.shapes.results import ShapeResult

EVERYONE = "all"
_MOST_GROUPS = 12
_MEASURES = "rate", "percent"


class Groups(NamedTuple):
    """``members`` has each subject's, in the order of the individuals, or none.

    ``design`` has a column for each level, and then the terms of the ``adjusted`` covariates.
    """

    name: str | None
    levels: list[str]
    members: pd.Series
    design: np.ndarray
    adjusted: list[str]

    @classmethod
    def of(cls, result: ShapeResult, name: str | None, values: pd.Series) -> "Groups":
        """They are adjusted for each of the fit's covariates that can be told from them."""
        members, covariates = values.dropna().map(level_of), stored(result.settings)
        declared = isinstance(values.dtype, pd.CategoricalDtype)
        order = [
            *map(level_of, values.cat.categories if declared else sorted(set(values.dropna())))
        ]
        fitted = (x.levels for x in covariates if x.name == name and x.levels)
        order = next((x for x in fitted if set(order) <= set(x)), order)
        levels, counts = [x for x in order if x in set(members)], members.value_counts()
        if not 0 < len(levels) <= _MOST_GROUPS:
            raise InputError(
                f"{name!r} must divide the subjects into at most {_MOST_GROUPS} groups, and has "
                f"{len(levels)} values among them. For a number, map its effect."
            )
        if few := [x for x in levels if counts[x] < 2]:
            raise InputError(f"A group needs two subjects, and {some(map(repr, few))} has one.")
        table = pd.DataFrame({k: 1.0 * (members == x) for k, x in enumerate(levels)})
        terms, adjusted = fitted_design(result).loc[members.index], list[str]()
        for covariate in covariates:
            own, factors = terms[covariate.terms], [] if covariate.is_column else covariate.columns
            wider = table.join(own - own.mean())
            repeats = (repeated_by(wider[x], wider.drop(columns=x)) for x in own)
            if name not in factors and not any(repeats):
                table, adjusted = wider, [*adjusted, covariate.name]
        return cls(name, levels, members, table.reindex(values.index).to_numpy(), adjusted)

    @classmethod
    def of_covariates(cls, result: ShapeResult) -> list["Groups"]:
        """One for each of the fit's covariates that is categorical, or is 0 or 1."""
        covariates, design = stored(result.settings), fitted_design(result)
        values = from_design(covariates, design.to_numpy()).set_axis(design.index)
        found = []
        for x in (x for x in covariates if x.is_column):
            counts = values[x.name].value_counts()
            is_factor = x.levels or set(counts.index) == {0, 1}
            if is_factor and len(counts) <= _MOST_GROUPS and counts.min() > 1:
                found.append(cls.of(result, x.name, values[x.name]))
        return found


class Means(NamedTuple):
    """Of the groups, in both measures: ``values (groups, 2)``, and each subject's ``influences``.

    Those are ``(groups, subjects, 2)``. ``freedom`` and ``counts`` of subjects are by group.
    """

    values: np.ndarray
    influences: np.ndarray
    freedom: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, groups: Groups, series: Series, rows: np.ndarray, between: float) -> "Means":
        places = range(len(groups.levels))
        questions = (Question(np.roll(groups.design, -k, 1)) for k in places)
        each = [series.regression(x, between, spare=1) for x in questions]
        return cls(
            np.stack([x.fit(rows).values for x in each]),
            np.stack([x.influences(rows) for x in each]),
            np.array([x.freedom for x in each]),
            (series.levers > 0) @ np.nan_to_num(groups.design[:, : len(places)]),
        )

    def less(self, other: "Means") -> "Means":
        """The same subjects are in both, so their errors are paired."""
        return Means(
            self.values - other.values,
            self.influences - other.influences,
            np.minimum(self.freedom, other.freedom),
            np.minimum(self.counts, other.counts),
        )

    def contrast(self, factors: np.ndarray) -> Estimates:
        """With the degrees of freedom of Welch and Satterthwaite."""
        parts = factors**2 * np.square(self.influences[..., 0]).sum(1) + 1e-100
        errors = np.linalg.norm(np.tensordot(factors, self.influences, 1), axis=0)
        return Estimates(
            factors @ self.values, errors, parts.sum() ** 2 / (parts**2 @ (1 / self.freedom))
        )

    def test(self) -> dict[str, float]:
        """That all groups have one rate: Wald's statistic, with the small-sample terms of Welch."""
        count = len(self.values)
        steps, found = np.diff(np.eye(count), axis=0), dict[str, float]()
        for place, prefix in enumerate(("", "percent_")):
            own = self.influences[..., place]
            gaps, pulls = steps @ self.values[:, place], steps @ own
            weights = 1 / (np.square(own).sum(1) + 1e-100)
            unsure = (1 - weights / weights.sum()) ** 2 @ (1 / self.freedom) / (count**2 - 1)
            ratio = gaps @ np.linalg.pinv(pulls @ pulls.T) @ gaps / (count - 1)
            ratio, freedom = ratio / (1 + 2 * (count - 2) * unsure), 1 / (3 * unsure)
            found |= {} if place else {"F": ratio, "df1": count - 1, "df2": freedom}
            found[f"{prefix}p_value"] = special.fdtrc(count - 1, freedom, ratio)
        return found


Part = tuple[str, str | None]
"""An object, with a region of it or none."""


def group_means(
    result: ShapeResult, groups: Groups, atlas: np.ndarray | None = None
) -> dict[Part, Means]:
    """Of each closed object; or of each region of an ``atlas``, which labels a map's points.

    A region's rate is the volume that it sweeps, and its percentage is of the whole object.
    """
    objects = rates.volumes(result)
    if atlas is None:
        rows = ((name, rates.volume_rows(result, name, x)) for name, x in objects.items())
        return {(name, None): Means.of(groups, *x) for name, x in rows}
    found, labels = dict[Part, Means](), np.full(len(slopes.mapped_points(result)), "", object)
    labels[slopes.mapped_points(result)] = atlas
    for surface in (x for x in slopes.surfaces(result) if x.name in objects):
        flows, own = own_areas(result, surface) * surface.rows, labels[surface.vertices]
        firsts = rates.first_volumes(objects[surface.name], "net")[result.individuals["subject"]]
        shares = np.column_stack([np.ones(len(firsts)), 100 / firsts])[surface.series.owners]
        for label in sorted(set(own) - {""}, key=lambda x: (len(x) * x.isdigit(), x)):
            swept = (flows @ (own == label))[:, None] * shares
            found[surface.name, label] = Means.of(groups, surface.series, swept, surface.between)
    return found


def rate_table(groups: Groups, means: dict[Part, Means], level: float) -> pd.DataFrame:
    cells = product(means.items(), enumerate(groups.levels))
    return pd.DataFrame(
        _named(*part)
        | {"group": name, "subjects": int(own.counts[k])}
        | _bounded(own.contrast(np.eye(len(groups.levels))[k]), level)
        for (part, own), (k, name) in cells
    )


def contrast_table(groups: Groups, means: dict[Part, Means], level: float) -> pd.DataFrame:
    """Between each two groups; and between each two objects, in each group and in all together."""
    rows, units = [], dict(zip(groups.levels, np.eye(len(groups.levels)), strict=True))

    def add(part: Part, group: str, found: Estimates) -> None:
        p_values = dict(zip(("p_value", "percent_p_value"), found.p_values, strict=True))
        rows.append(_named(*part) | {"group": group} | _bounded(found, level) | p_values)

    for (part, own), (first, second) in product(means.items(), combinations(units, 2)):
        add(part, f"{second} - {first}", own.contrast(units[second] - units[first]))
    for part, own in _sides(means).items():
        together = {EVERYONE: own.counts / own.counts.sum()} if len(units) > 1 else {}
        for name, factors in [*units.items(), *together.items()]:
            add(part, name, own.contrast(factors))
    table = pd.DataFrame(rows)
    return table.assign(p_holm=holm(table["p_value"])) if rows else table


def factor_tests(groups: Groups, means: dict[Part, Means]) -> pd.DataFrame:
    """Of the whole factor: on each rate, and on the difference between each two objects."""
    parts = (means | _sides(means)).items() if len(groups.levels) > 1 else ()
    return pd.DataFrame([_named(*part) | own.test() for part, own in parts])


def _sides(means: dict[Part, Means]) -> dict[Part, Means]:
    pairs = ((a, b) for a, b in combinations(means, 2) if a[1] == b[1])
    return {(f"{a[0]} - {b[0]}", a[1]): means[a].less(means[b]) for a, b in pairs}


def _named(name: str, region: str | None) -> dict[str, object]:
    return {"object": name} if region is None else {"object": name, "region": region}


def _bounded(found: Estimates, level: float) -> dict[str, float]:
    columns = zip(_MEASURES, found.values, *found.bounds(level), strict=True)
    return {
        name + end: x
        for name, *values in columns
        for end, x in zip(("", "_lower", "_upper"), values, strict=True)
    }
