"""From a model's options and a cohort of numbers to all that a fit starts from."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlong.blocks.hazard import hazard_settings
from torchlong.data.cohort import Cohort, check_population
from torchlong.data.covariates import Covariate, stored, terms_for, terms_of
from torchlong.data.events import EventOptions, checked_events
from torchlong.data.visit_covariates import VISIT_COVARIATES, choose_visit_covariates
from torchlong.errors import InputError, blaming
from torchlong.fitting.density import Start
from torchlong.inference.class_doubts import check_enough
from torchlong.inference.panels import panel_of
from torchlong.messages import note, some
from torchlong.model.blocks import Scores
from torchlong.model.model import HAZARD, OUTCOME, VISIT_EFFECTS, Model
from torchlong.model.panel import Panel
from torchlong.model.parameters import tensor
from torchlong.model.quantities import CLASS, CLASS_PROBABILITY
from torchlong.model.reporting import individuals, quantities
from torchlong.model.subjects import Subjects
from torchlong.recipes.blueprint import Blueprint
from torchlong.recipes.law_checks import check_law
from torchlong.recipes.noise import measurements, noise_settings
from torchlong.recipes.options import NumberOptions, Study
from torchlong.recipes.serial import asked_serial
from torchlong.sampler.protocol import Values

_LATER_NAMES = [
    "share",
    "visit_effects",
    "association",
    "slope_association",
    "baseline_spline",
    "log_hazard",
    "hazard_shape",
    "log_hazard_ratio",
]
"""Of the results of blocks that a first start lacks."""


def settle(
    options: NumberOptions, cohort: Cohort, covariates: Sequence[Covariate]
) -> tuple[Blueprint, Panel]:
    """Check the options against a cohort in its canonical order, and choose any that are open.

    The hazard is not yet among the settings, since its constants come from the start.
    """
    terms, features = terms_of(covariates), cohort.columns.features
    check_population(cohort)
    _check_scores(cohort, options.name, options._least_subjects(len(features), len(terms)))
    if options._event:
        checked_events(options._event.columns, cohort, len(features) + len(terms))
    elif any(HAZARD in map(str.casefold, x.targets or ()) for x in covariates):
        raise InputError(
            "Some covariates are for the hazard. Give the event too, with --event (in Python, "
            "event=)."
        )
    shifting = choose_visit_covariates(options.visit_covariates, cohort, terms)
    noise = {"noise": options.noise} | noise_settings(options, cohort)
    reader = measurements(noise, features, options._own_law)
    reader.check(cohort)
    scores = reader.scores(np.asarray(cohort.values), cohort.censored)
    working = replace(cohort, values=np.where(scores.seen, scores.values, np.nan))
    settings = options._settings(Study(working, covariates, shifting, noise)) | noise
    if shifting:
        settings[VISIT_COVARIATES] = [x._asdict() for x in shifting]
    if options.classes:
        settings["classes"] = options._class_count
    if options._class_count > 1:
        check_enough(len(set(cohort.subjects)), options._class_count)
    settings["covariates"] = [x._asdict() for x in covariates]
    blueprint = Blueprint(options.name, settings, cohort.columns, options._code)
    data = panel_of(settings, cohort, (scores,))
    return blueprint.with_settings(asked_serial(options, cohort, data)), data


def first_start(blueprint: Blueprint, data: Panel) -> tuple[Values, Start]:
    """The constants, and a start with one class and no event."""
    constants, (cells, seen, sides, gaps) = blueprint.constants(data), data.observed[0]
    # Visit covariates could reverse the trend that a curve starts from.
    plain = replace(data, observed=(Scores(_net_of_visit_effects(data), seen, sides[:, :0], gaps),))
    found, (values, rows, _) = blueprint.family.start(blueprint.bare, plain, constants)
    constants |= found
    bare, model = blueprint.bare(constants), blueprint.model(constants).with_classes(1)
    _check_targets(stored(blueprint.settings), model)
    values = model.tree.start | values | {OUTCOME: bare.tree.start[OUTCOME]}
    subjects = Subjects(
        bare, values, replace(data, observed=(Scores(cells, seen, sides[:, :0], gaps),))
    )
    curves = subjects.predict(rows)
    if not curves[seen].isfinite().all():
        raise InputError(
            f"The {blueprint.name} model gives NaN at the starting values drawn from these data. "
            "Check that they lie on its manifold, but for noise."
        )
    if shifts := model.channels[0].visit_effects:
        values[VISIT_EFFECTS] = shifts.start(data.visit_design, subjects.derivatives(curves))
        curves = curves + shifts.shifts(values[VISIT_EFFECTS], data.visit_design)
    squares = torch.where(seen, cells - curves, 0.0).square().sum(0) / seen.sum(0)
    values[OUTCOME] = model.noise.start(squares.sqrt() + 1e-4 * constants["spreads"])
    _check_noise(blueprint, Subjects(model, values, data), rows, constants["means"])
    _check_names(model, Start(values, rows))
    return constants, Start(values, rows)


def with_event(
    event: EventOptions,
    cohort: Cohort,
    covariates: Sequence[Covariate],
    subjects: Subjects,
    rows: Tensor,
    names: Sequence[str],
) -> tuple[dict[str, Any], Panel]:
    """The settings of a hazard that reads markers of those ``names``; and the data, with events.

    The usual size of a feature's marker is that of its values. Any other comes from the subjects'
    starting ``rows``. In those data, each subject is at risk from their own entry.
    """
    model = subjects.model
    data = subjects.data.with_events(tensor(event.columns.read(cohort)), model.is_serial)
    markers = model.markers(subjects.values, rows, subjects.labels, data.visits).nan_to_num(0.0)
    cells, seen = data.observed[0][:2]
    usual = np.hstack([np.where(seen, cells, np.nan), markers[:, cells.shape[1] :].numpy()])
    sizes = zip(np.nanmean(usual, 0).tolist(), np.nanstd(usual, 0).tolist(), strict=True)
    given = terms_for(covariates, HAZARD), dict(zip(names, sizes, strict=True))
    settings = hazard_settings(event, event.columns.causes(cohort), data, *given)
    return {"event": settings}, data


def costlier(schedule: dict[str, Any]) -> dict[str, Any]:
    """A sampler's settings for dearer iterations, which control variates make the most of."""
    return schedule | {"redraws": min(1, schedule["redraws"]), "control_variates": True}


def note_if_slow(model: Model, has_event: bool) -> None:
    """Where the other blocks keep a curve from its short cut for many features."""
    if model.curve.by_feature and (has_event or not model.by_feature):
        note(
            "With so many features, this fit and its standard errors will be slow. The linear and "
            "logistic models are fast with many, under Gaussian noise and with no censoring, visit "
            "covariates, serial correlation, event or classes."
        )


def _net_of_visit_effects(data: Panel) -> Tensor:
    """The values less those effects, as the change within subjects shows them beside a line."""
    values, seen = data.observed[0].values, data.observed[0].seen[..., None]
    if not data.visit_design.shape[1]:
        return values
    terms = torch.column_stack([data.visit_design, data.visits.offsets])
    terms = terms / terms.std(0)
    table = seen * torch.cat([terms[:, None].expand(-1, seen.shape[1], -1), values[..., None]], -1)
    means = data.total(table) / data.total(seen.double()).clamp(min=1)
    arms, left = (seen * (table - means[data.subject])).movedim(1, 0).tensor_split([-1], -1)
    return values - terms[:, :-1] @ (torch.linalg.pinv(arms, rtol=1e-8) @ left)[:, :-1, 0].T


def _check_noise(blueprint: Blueprint, subjects: Subjects, rows: Tensor, usual: Tensor) -> None:
    law = blueprint.code.noise_law
    if law:
        own = {name.partition(".")[2]: x for name, x in subjects.values[OUTCOME].items()}
        check_law(law, usual, own, censored=bool(subjects.data.observed[0].sides.numel()))
    with blaming(law or subjects.model.noise, "log_prob"):
        finite = subjects.log_joint(rows).isfinite().tolist()
    if lost := [name for name, ok in zip(subjects.names, finite, strict=True) if not ok]:
        raise InputError(
            f"Under {type(law).__name__ if law else 'this noise'}, the subjects {some(lost)} have "
            "impossible values at the starting curves. Check that it allows those values, and "
            "that the curves stay where it is defined: log-normal noise needs a curve above 0 at "
            "every visit, the time 0 too."
        )


def _check_targets(covariates: Sequence[Covariate], model: Model) -> None:
    effects = [*model.effects.effects, *model.curve.fixed_effects]
    known = sorted({HAZARD}.union(*(x.aliases for x in effects)))
    for name in (name for x in covariates for name in x.targets or ()):
        if name.casefold() not in known:
            raise InputError(
                f"This model has no effect {name!r} for covariates to shift. It has "
                f"{some(known, 30)}."
            )


def _check_names(model: Model, start: Start) -> None:
    """A user's own names for parameters and effects could clash with each other, or with ours."""
    reported = [x.name for x in quantities(model, start.values)]
    columns = individuals(model, start.values, start.rows[:1], None)
    later = _LATER_NAMES + ["serial_range", "serial_share"] * (not model.noise.is_serial)
    for names in (reported + later, [*columns, "subject", CLASS, CLASS_PROBABILITY]):
        ((name, count),) = Counter(names).most_common(1)
        if count > 1:
            raise InputError(f"A fit would have two results called {name!r}. Choose another name.")


def _check_scores(cohort: Cohort, model: str, least_subjects: int) -> None:
    """That they are neither too few nor too dull to identify the model."""
    if cohort.values is None or cohort.is_mixed:
        raise InputError(
            f"The {model} model fits numbers, but this table has meshes. Use --model shape."
        )
    subject, seen = np.array(cohort.subjects, object), np.isfinite(cohort.values)
    count = len(set(subject[seen.any(1)]))
    if count < least_subjects:
        raise InputError(
            f"This cohort is too small: with these options, the {model} model needs at least "
            f"{least_subjects} subjects with values to tell how they vary. It has {count}."
        )
    for name, column, mask in zip(cohort.columns.features, cohort.values.T, seen.T, strict=True):
        if len(np.unique(column[mask])) < 2:
            fault = "is always the same" if mask.any() else "is empty"
            raise InputError(
                f"{name!r} {fault}, so it has no trajectory. Leave it out of --features."
            )
        occasions = set(zip(subject[mask], cohort.times[mask], strict=True))
        repeats = len(occasions) - len(set(subject[mask]))
        if repeats < 3:
            raise InputError(
                f"This cohort is too small: {name!r} has {repeats} follow-up values, too few "
                "to tell change from noise. Leave it out of --features, or add visits."
            )
