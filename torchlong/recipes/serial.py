"""Which features have serial correlation: those that the user names it for, or that show it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import special

from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.inference.marginal import NOT_SMOOTH, Marginal
from torchlong.messages import some
from torchlong.model.model import EFFECTS, OUTCOME
from torchlong.model.panel import Panel
from torchlong.model.parameters import path
from torchlong.recipes.options import CommonOptions

SERIAL = "serial"
"""In a run's settings: the ``features``, the ``nugget``, the usual ``gap``, and ``shown``."""

_LEVEL, _BESIDE = 0.01, 0.1  # of the test over all features, and of each one's if that rejects
_EXACT = 1e-3  # of a feature's standard deviation: less noise is only the fit's own error
_SPARE_SUBJECTS = 8  # beyond the parameters that the test allows for


def asked_serial(options: CommonOptions, cohort: Cohort, data: Panel) -> dict[str, Any]:
    """The settings for the option ``serial``, of a cohort in its canonical order."""
    if options._serial in (None, "off"):
        return {}
    if options._own_law:
        raise InputError(
            "Serial correlation shifts and scales the noise of each visit, so it needs one of the "
            "built-in noise distributions. Leave out serial, or your own distribution."
        )
    if options._serial == "on" and (repeats := np.flatnonzero(data.gaps == 0).tolist()):
        raise InputError(
            "With --serial on, two visits at one time must have the same value, and there are such "
            f"repeats: {some(map(cohort.describe, repeats))}. Use --serial nugget (in Python, "
            "serial='nugget'), which adds independent error."
        )
    entry = {"features": [*cohort.numbers], "nugget": options._serial == "nugget"}
    return {SERIAL: entry | {"gap": data.usual_gap, "shown": False}}


def shown_serial(
    options: CommonOptions, features: Sequence[str], marginal: Marginal
) -> dict[str, Any]:
    """With no such option: the settings that a score test calls for, at a fit that has none.

    It is Neyman's C(α) test, one-sided, with the variances of the effects and of the noise as its
    nuisance parameters, and the subjects' own scatter as its variance.
    """
    model, gap = marginal.subjects.model, marginal.subjects.data.usual_gap
    if options._serial or model.noise.is_serial or model.by_feature or not all(model.noise.scaled):
        return {}
    noise = marginal.subjects.values[OUTCOME]
    stds = [x.value for x in model.noise.report(noise) if x.name == "noise_std"]
    if (stds[0] < _EXACT * marginal.subjects.data.observed[0].values.std(0)).all():
        return {}
    try:
        scores = model.tree.changes(marginal.information.scores)
    except NOT_SMOOTH:
        return {}
    names = (
        path(k, x.name) for k, x in model.tree.of(EFFECTS, OUTCOME) if x.name != "coefficients"
    )
    nuisance, tested = torch.cat([scores[name] for name in names], 1), _scores(marginal, gap)
    if (freedom := len(tested) - 1 - nuisance.shape[1]) < _SPARE_SUBJECTS:
        return {}
    centred = nuisance - nuisance.mean(0)
    scales = centred.norm(dim=0) + 1e-300
    left = tested - nuisance / scales @ torch.linalg.pinv(centred / scales, rtol=1e-6) @ tested
    errors = (left.var(0) * (len(left) - 1) / freedom / len(left)).sqrt()
    chances = special.stdtr(freedom, (-left.mean(0) / errors).nan_to_num(0.0).numpy())
    if chances.min() * len(features) > _LEVEL:
        return {}
    shown = [name for name, chance in zip(features, chances, strict=True) if chance < _BESIDE]
    return {SERIAL: {"features": shown, "nugget": True, "gap": gap, "shown": True}}


def _scores(marginal: Marginal, gap: float) -> torch.Tensor:
    """``(subjects, features)``, as means over their posteriors."""
    cases, rows, parts = marginal.cases, marginal.rows, []
    for chosen, own in cases.chunks(len(rows)):
        given = own.values[OUTCOME], own.data.observed[0], own.predict(rows[:, chosen]), gap
        parts.append(own.total(own.model.noise.serial_scores(*given)).mean(0))
    return cases.by_owner(marginal.chances * torch.cat(parts).T, 0.0).sum(-1).T
