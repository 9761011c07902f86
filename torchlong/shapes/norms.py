"""A subject's observed rate, beside those of the fitted subjects of their age and covariates."""

import numpy as np
import pandas as pd

from torchlong.inference.norms import Norm
from torchlong.shapes import rates
from torchlong.shapes.maps.questions import fitted_design, has_ages
from torchlong.shapes.results import ShapeResult

CENTILE = "rate_centile"


def norm_design(result: ShapeResult, visits: pd.DataFrame, terms: pd.DataFrame) -> np.ndarray:
    """For the subjects who index those ``terms``: a constant, their mean time, and the terms."""
    middles = visits.groupby("subject")["time"].mean()[terms.index].to_numpy()
    fitted = result.visits.groupby("subject")["time"].mean()
    # If the time counts from entry, its mean tells only who dropped out.
    ages = [(middles - fitted.mean()) / fitted.std()] * has_ages(result)
    return np.column_stack([np.ones(len(terms)), *ages, terms.to_numpy(float)])


def volume_norm(result: ShapeResult, name: str, without: str | None = None) -> Norm | None:
    """Of one object, from all the fit's subjects but any of that name."""
    visits, subjects = rates.sound_volumes(result)[name], result.individuals["subject"]
    lines = rates.lines_of(subjects, visits, visits["observed"].mask(visits["subject"] == without))
    return Norm.of(norm_design(result, visits, fitted_design(result)), lines)


def centiles(
    result: ShapeResult, objects: dict[str, pd.DataFrame], terms: pd.DataFrame
) -> dict[str, np.ndarray]:
    """By column, of the subjects who index those ``terms``, from their sound volumes.

    One who is among the fit's subjects is compared with the others.
    """
    found, fitted = {}, terms.index.isin(result.individuals["subject"])
    for name, visits in objects.items():
        lines = rates.lines_of(terms.index.to_series(), visits, visits["observed"])
        own, design = np.full(len(terms), np.nan), norm_design(result, visits, terms)
        groups = [(~fitted, None), *((terms.index == x, x) for x in terms.index[fitted])]
        for places, without in groups:
            if places.any() and (norm := volume_norm(result, name, without)):
                own[places] = norm.centiles(design, lines)[places]
        found[rates.column_for(result, CENTILE, name)] = own
    return found
