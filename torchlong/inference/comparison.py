"""Two fits of the same data: their criteria, and the likelihood-ratio test if they are nested."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from torchlong.data.covariates import stored, terms_of
from torchlong.data.visit_covariates import by_visit
from torchlong.errors import InputError
from torchlong.inference.contrasts import rows_by_effect
from torchlong.inference.intervals import criteria, parameter_rows
from torchlong.inference.results import Result

_ADDING = {"covariates", "visit_covariates", "serial", "random", "association", "baseline"}
_OF_THE_RUN = {"data", "seed", "iterations", "sampler", "processes", "cluster"}
_OF_SERIAL = ("serial_range", "serial_share")


@dataclass(frozen=True)
class Comparison:
    """What :func:`compare` found.

    Attributes
    ----------
    criteria
        A row for each fit, as :meth:`Fit.criteria` gives it.
    statistic, degrees_of_freedom, p_value
        Of the likelihood-ratio test, or ``None`` if there is none.
    note
        Why there is none, or how to read it.
    """

    criteria: pd.DataFrame
    statistic: float | None = None
    degrees_of_freedom: int | None = None
    p_value: float | None = None
    note: str = ""

    def __repr__(self) -> str:
        test = "No likelihood-ratio test."
        if self.statistic is not None:
            test = (
                f"Likelihood-ratio test: statistic {self.statistic:.2f}, degrees of freedom "
                f"{self.degrees_of_freedom}, p = {self.p_value:.3g}."
            )
        table = self.criteria.rename_axis(None).to_string(float_format="%.2f")
        return f"{table}\n{test} {self.note}".strip()


def compare(first: Result, second: Result) -> Comparison:
    """Both have their statistics."""
    if first.has_shapes or second.has_shapes or first.parts or second.parts:
        raise InputError(
            "A fit of shapes measures the meshes against its own template, so two such likelihoods "
            "are not of the same data. Test a covariate with analyze contrast or analyze "
            "covariates --joint (in Python, contrast and joint_tests)."
        )
    if not _outcomes(first).equals(_outcomes(second)):
        raise InputError(
            "These fits are not of the same visits, features and events, so their likelihoods "
            "cannot be compared. If a covariate is missing for some, fit both without those."
        )
    if not _kinds(first).equals(_kinds(second)):
        raise InputError(
            "One fit takes some values for ordinal or censored, and the other does not. Its "
            "likelihood is of probabilities and the other's of densities, so they cannot be "
            "compared. Compare their residuals, or their forecasts of held-out visits."
        )
    table = pd.DataFrame(map(criteria, (first, second)), pd.Index(["first", "second"], name="fit"))
    order = table["degrees_of_freedom"].to_numpy().argsort()
    small, large = ((first, second)[k] for k in order)
    gain, freedom = table.iloc[order][["log_likelihood", "degrees_of_freedom"]].diff().iloc[1]
    if reason := _obstacle(small, large, freedom):
        return Comparison(table, note=reason)
    statistic, rows = max(0.0, 2 * gain), parameter_rows(large)
    added = rows.drop(parameter_rows(small).index, errors="ignore")
    chance, note = special.chdtrc(freedom, statistic), ""
    if added["is_spread"].sum() == 1:
        fewer = special.chdtrc(freedom - 1, statistic) if freedom > 1 else float(statistic == 0)
        chance = (chance + fewer) / 2
        note = "A variance cannot be negative, so p is of Stram and Lee's mixture of chi-squares."
    elif added["is_spread"].any() or added.index.str.startswith(_OF_SERIAL).any():
        note = "The smaller model lies on the boundary of the larger, so p is conservative."
    return Comparison(table, statistic, int(freedom), float(chance), note)


def _obstacle(small: Result, large: Result, freedom: float) -> str:
    if any(x.record.convergence["objections"] for x in (small, large)):
        return "A fit has not converged, so neither its likelihood nor its criteria are final."
    if small.model.classes != large.model.classes:
        return "Between numbers of classes the statistic is not chi-squared. Go by the BIC."
    serial, other = (x.settings.get("serial", {}) for x in (small, large))
    if serial.get("features") != other.get("features") and (
        serial.get("shown") or other.get("shown")
    ):
        return "The data chose their serial correlation differently. Give --serial for both fits."
    if not freedom or not _is_nested(small, large):
        return "Neither model is a special case of the other. Go by the AIC or the BIC."
    if any(x.data.clusters is not None for x in (small, large)):
        return "It would take the subjects for independent. With clusters, test a contrast."
    return ""


def _is_nested(small: Result, large: Result) -> bool:
    """The options agree but for those that add parameters, and the larger has all the smaller's."""
    own, other = (
        {k: v for k, v in x.record.fingerprint.items() if k not in _ADDING | _OF_THE_RUN}
        for x in (small, large)
    )
    (rest, designs), (other_rest, other_designs) = _parts(small), _parts(large)
    hazards = {(x.start, x.reads_trend) for x in (small.model.hazard, large.model.hazard) if x}
    if own != other or len(hazards) > 1:
        return False
    if not rest <= other_rest or not designs.keys() <= other_designs.keys():
        return False
    for effect, design in designs.items():
        wider = np.column_stack([np.ones(len(design)), other_designs[effect]])
        left = design - wider @ np.linalg.lstsq(wider, design, rcond=None)[0]
        if (np.linalg.norm(left, axis=0) > 1e-6 * np.linalg.norm(design, axis=0)).any():
            return False
    return True


def _parts(result: Result) -> tuple[set[str], dict[str, np.ndarray]]:
    """The parameters that are not of covariates; and for each effect, the terms that shift it."""
    rows, order = parameter_rows(result).index, _outcomes(result, False).index
    design = result.subject_design().loc[result.visits["subject"]].reset_index(drop=True)
    design = design.set_axis(terms_of(stored(result.settings)), axis=1)
    if (by_visits := result.data.visit_design) is not None:
        design[terms_of(by_visit(result.settings))] = by_visits
    effects = rows_by_effect(rows, [*design])
    rest = {*rows} - {row for own in effects.values() for row in own}
    for name in {*_OF_SERIAL} & rest:  # one number for all features
        rest |= {f"{name}[{x}]" for x in result.columns.features}
    return rest, {k: design.loc[order, [*x.values()]].to_numpy() for k, x in effects.items()}


def _kinds(result: Result) -> pd.Series:
    """By feature: how many of its cells are censored, or -1 if it is ordinal."""
    observed, features = result.kind.observed()[0], [*result.columns.features]
    counts = (observed.sides != 0).sum(0).tolist() or 0
    return (
        pd.Series(counts, features)
        .mask(lambda x: x.index.isin(result.model.noise.levels), -1)
        .sort_index()
    )


def _outcomes(result: Result, renumbered: bool = True) -> pd.DataFrame:
    """All that the likelihood is of, in an order that does not depend on the user's."""
    data, features = result.data, np.argsort(result.columns.features)
    cells = [x[:, features] for x in (data.observed, data.censored) if x is not None]
    events = [] if data.events is None else [data.events]
    table = pd.DataFrame(np.column_stack([result.times, *cells, *events]))
    table = table.assign(subject=result.visits["subject"].to_numpy(str))
    return table.sort_values(["subject", *table.columns[:-1]], ignore_index=renumbered)
