"""Check a study's design against the options of the shape model, before any costly start."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort, check_population, suits_an_atlas
from torchlong.data.covariates import Covariate, terms_of
from torchlong.data.events import checked_events
from torchlong.data.visit_covariates import VISIT_COVARIATES, choose_visit_covariates
from torchlong.errors import InputError
from torchlong.inference.class_doubts import check_enough
from torchlong.inference.panels import panel_of
from torchlong.messages import note, warn
from torchlong.model.panel import Panel
from torchlong.shapes.blueprint import ATLAS
from torchlong.shapes.defaults import check_follow_up
from torchlong.shapes.options import ShapeModel

# The least share of a visit covariate's variance within subjects that time must leave. Below it,
# the standard errors of both effects would be over three times what they are without the other.
_LEAST_SHARE = 0.1


def settle(
    options: ShapeModel,
    cohort: Cohort,
    covariates: Sequence[Covariate],
    shifting: Sequence[Covariate] = (),
) -> tuple[dict[str, Any], Panel]:
    """The settings of the design, and its data, of a cohort in its canonical order.

    ``shifting`` are visit covariates that were chosen already, with some scores.
    """
    terms = terms_of(covariates)
    check_population(cohort)
    if targeted := [x.option for x in covariates if x.targets]:
        raise InputError(
            f"Of shapes, each covariate acts on all the effects. Give {targeted[0]!r} without its "
            "~."
        )
    settings: dict[str, Any] = {"covariates": [x._asdict() for x in covariates]}
    if suits_an_atlas(cohort):
        _check_atlas(options, cohort)
        return settings | {ATLAS: True}, panel_of(settings, cohort, ())
    if options._event:
        checked_events(options._event.columns, cohort, 1 + len(terms))
    if options._class_count > 1:
        check_enough(len(set(cohort.subjects)), options._class_count)
    check_follow_up(cohort)
    if shifting := shifting or choose_visit_covariates(options.visit_covariates, cohort, terms):
        settings[VISIT_COVARIATES] = [x._asdict() for x in shifting]
    if options.classes:
        settings["classes"] = options._class_count
    data = panel_of(settings, cohort, ())
    if (pieces := options.pieces or 1) > 1:
        settings["pieces"] = int(pieces)
        if (most := int(data.counts.max())) < pieces + 2:
            raise InputError(
                f"This cohort is too small: {pieces} pieces need subjects with at least "
                f"{pieces + 2} visits, and none has more than {most}."
            )
    _check_told_from_time(terms_of(shifting), data, cohort.columns.time)
    return settings, data


def told_apart(
    shifting: Sequence[Covariate], cohort: Cohort, covariates: Sequence[Covariate]
) -> list[Covariate]:
    """Of some scores' visit covariates, those whose effects these shapes can show too.

    A product with the time is a trend of the scores, and the shapes have their own.
    """
    kept, time = list[Covariate](), cohort.columns.time
    left_out, settings = {time}, {"covariates": [x._asdict() for x in covariates]}
    for covariate in shifting:
        if not covariate.is_column and left_out & {*covariate.columns}:
            continue
        tried = [*kept, covariate]
        data = panel_of(settings | {VISIT_COVARIATES: [x._asdict() for x in tried]}, cohort, ())
        try:
            _check_told_from_time(terms_of(tried), data, time)
            kept = tried
        except InputError:
            left_out.add(covariate.name)
            warn(
                f"The visit covariate {covariate.name} acts on the scores alone. Among the visits "
                f"with shapes it cannot be told from {time!r} or from the subjects' anatomy, so "
                "any effect that it has on the shapes will pass for those."
            )
    return kept


def _check_atlas(options: ShapeModel, cohort: Cohort) -> None:
    reason = "Each subject has one visit"
    asked = {
        "--event": options.event is not None,
        "--classes": options.classes,
        "--pieces": (options.pieces or 1) > 1,
        "--visit-covariates": options.visit_covariates,
        "starting momenta": options.momenta is not None,
    }
    if wrong := [name for name, is_asked in asked.items() if is_asked]:
        raise InputError(f"{reason}, so there is no change over time to fit with {wrong[0]}.")
    if options.sources == 0 or len(set(cohort.subjects)) < 3:
        raise InputError(f"{reason}, and an atlas needs a source and at least three subjects.")
    note(f"{reason}, so this is an atlas: a template and its modes of variation, with no change.")


def _check_told_from_time(names: list[str], data: Panel, time: str) -> None:
    """Only change within subjects tells a visit covariate's effect from their anatomy."""
    table = pd.DataFrame(data.visit_design.numpy())
    within = (table - table.groupby(data.subject.numpy()).transform("mean")).to_numpy()
    offsets = data.visits.offsets.numpy()[:, None]
    trends = np.hstack([offsets, offsets * data.design[data.subject].numpy()])
    for place, name in enumerate(names):
        own, others = within[:, place], np.hstack([trends, np.delete(within, place, 1)])
        if own @ own <= 1e-12 * table[place].var() * len(own):
            raise InputError(
                f"The visit covariate {name} never changes within a subject, so its effect on the "
                "shapes cannot be told from their anatomy. Give it as one of the --covariates."
            )
        left = own - others @ np.linalg.lstsq(others, own, rcond=None)[0]
        if left @ left < _LEAST_SHARE * (own @ own):
            raise InputError(
                f"The visit covariate {name} cannot be told from {time!r}: within subjects, time "
                f"and the other covariates explain {1 - left @ left / (own @ own):.0%} of its "
                "variance, so its effect would pass for a rate of change. It needs subjects who "
                "never change it, or several visits before or after each change."
            )
