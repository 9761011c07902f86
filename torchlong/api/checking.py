"""Say how a study's data are read, and all that is wrong with them."""

import re
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torchlong.catalogue import open_settings
from torchlong.data.clusters import check_clusters, clusters_of
from torchlong.data.cohort import Cohort, check_population
from torchlong.data.covariates import choose_covariates, design, terms_of
from torchlong.data.landmarks import landmark_columns
from torchlong.data.outliers import find_outliers
from torchlong.errors import InputError
from torchlong.geometry.mesh import KINDS, centre_and_radius
from torchlong.io.cohorts import as_cohort, read_sound_rows
from torchlong.io.sources import Data, open_table
from torchlong.io.tables.reading import Reading, listed
from torchlong.messages import Doubt, counted, gathering, some, warn
from torchlong.training.jobs import ModelChoice, ModelLike, covariate_columns
from torchlong.training.review import review

_ROLES = {
    "covariates": "a covariate",
    "visit_covariates": "a visit covariate",
    "event": "of the event",
    "scale_by": "the head size",
}


@dataclass(repr=False)
class Check:
    """What :func:`check` found. Print it to read it all.

    Attributes
    ----------
    cohort
        Of the rows that could be read, if any could.
    problems
        What stops a fit.
    warnings
        What deserves a look.
    outliers
        What stands far from the rest.
    notes
        What was done.
    settings
        Those that a fit would choose.
    doubts
        The warnings of what would make a fit's result wrong.
    roles
        What the model takes some columns for, besides the subject, the time and the features.
    """

    cohort: Cohort | None = None
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    outliers: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    roles: dict[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        sections = {
            "Cohort": _overview(self.cohort) if self.cohort else [],
            "Columns": _roles(self.cohort, self.roles) if self.cohort else [],
            "Reading and repairs": self.notes,
            "Settings that a fit would choose": [
                f"{k}: {_shown(v)}" for k, v in self.settings.items()
            ],
            "Outliers": self.outliers,
            "Warnings": self.warnings,
            "Problems": self.problems,
        }
        wrapper = textwrap.TextWrapper(
            100, "  ", "    ", break_long_words=False, break_on_hyphens=False
        )
        filled = ((title, *map(wrapper.fill, lines)) for title, lines in sections.items() if lines)
        blocks = list(map("\n".join, filled))
        count = counted(len(self.problems), "problem")
        verdict = f"{count} to mend." if self.problems else "No problems."
        if self.doubts:
            verdict += " A fit's result would be in doubt: see the warnings."
        return "\n\n".join([*blocks, verdict])


def check(data: Cohort | Data, model: ModelLike | None = None, **options: Any) -> Check:
    """Read a study as a fit would, and list every problem rather than raise the first.

    Parameters
    ----------
    model
        By default the shape model for shapes, the nonlinear one with an ``equation``, the logistic
        one for scores from 0 to 1 or with a ``range``, and otherwise the linear one.
    **options
        Those of the model, and those of :func:`read_cohort`.
    """
    found = Check()
    with gathering(quiet=True) as messages, _recorded(found):
        reading = replace(Reading.take(dict(options)), covariates=covariate_columns(model, options))
        if isinstance(data, Cohort):
            found.cohort, listing = as_cohort(data, reading), False
            messages.warnings += data.warnings
        else:
            table = open_table(data, reading)
            listing = table.noun == "file"
            found.cohort, found.problems = read_sound_rows(table, reading)
        if found.cohort:
            found.outliers = find_outliers(found.cohort)
            choice = ModelChoice.of(model or _usual_model(found.cohort, options), data, options)
            found.roles = _used_columns(found.cohort, choice)
            _try_model(choice, found.cohort, found, listing)
    found.notes, found.warnings = messages.notes, [*dict.fromkeys(map(str, messages.warnings))]
    found.doubts = [str(text) for text in messages.warnings if isinstance(text, Doubt)]
    return found


@contextmanager
def _recorded(found: Check) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        found.problems += [line for problem in error.problems for line in problem.splitlines()]


def _usual_model(cohort: Cohort, options: dict[str, Any]) -> str:
    if cohort.values is None or cohort.objects or landmark_columns(cohort.columns.features):
        return "shape"
    if "equation" in options:
        return "nonlinear"
    bounded = np.nanmax(np.abs(cohort.values - 0.5)) < 0.8
    return "logistic" if bounded or "range" in options else "linear"


def _used_columns(cohort: Cohort, choice: ModelChoice) -> dict[str, str]:
    def words(given: Any) -> set[str]:
        entries = listed(given)
        pieces = (x for entry in entries for x in re.split("[*:]", entry))
        return {x.partition("=")[0].strip().casefold() for x in (*entries, *pieces)}

    kinds = [(role, words(getattr(choice.model, x, None))) for x, role in _ROLES.items()]
    kinds += [("read by the model", words(choice.reading.covariates))]
    kinds += [("the side to mirror", words(choice.reading.mirror))]
    found = {
        name: next((role for role, own in kinds if name.casefold() in own), None)
        for name in map(str, pd.DataFrame(cohort.others))
    }
    return {name: role for name, role in found.items() if role}


def _try_model(choice: ModelChoice, cohort: Cohort, found: Check, listing: bool) -> None:
    model, cohort = choice.meet(cohort)
    review(model, cohort, choice.reading.covariates)
    cohort, longitudinal = cohort.select(cohort.canonical_order()), None
    found.settings = {"model": model.name}
    if listing:
        warn("A folder can be prepared, but a fit needs a table of subjects and their visits.")
    else:
        covariates = []
        with _recorded(found):
            covariates = choose_covariates(model.covariates, cohort)
            if model.cluster:
                check_clusters(clusters_of(cohort, model.cluster), design(covariates, cohort))
            terms = terms_of(covariates)
            found.settings |= {"covariates": ", ".join(terms)} if terms else {}
        with _recorded(found):
            check_population(cohort)
            longitudinal = covariates
    found.settings |= open_settings(model, cohort, longitudinal)


def _overview(cohort: Cohort) -> list[str]:
    times = pd.Series(cohort.times).groupby(np.array(cohort.subjects, object))
    name = cohort.columns.time
    counts, spans = times.size(), times.max() - times.min()
    lines = [
        f"{counted(len(counts), 'subject')} and {counted(len(cohort), 'visit')}: "
        f"{_range(counts, 'g', ' each')}.",
        f"{name} runs from {cohort.times.min():g} to {cohort.times.max():g}. A subject is followed "
        f"for {_range(spans, '.3g')}.",
    ]
    if once := counts.index[counts == 1].tolist():
        lines.append(f"Seen only once, which says nothing of pace: {len(once)} ({some(once)}).")
    return lines


def _range(values: pd.Series, style: str, after: str = "") -> str:
    least, median, most = (format(x, style) for x in values.quantile([0, 0.5, 1]))
    if least == most:
        return least + after
    return f"{least} to {most}{after}, with a median of {median}"


def _roles(cohort: Cohort, used: dict[str, str]) -> list[str]:
    subject, time, features = cohort.columns
    lines = [f"{subject}: the subject", f"{time}: the time"]
    if landmarks := landmark_columns([*cohort.numbers]):
        lines.append(f"{some(features)}: {len(landmarks)} landmarks in {len(landmarks[0])}D")
    else:
        for name, values in cohort.numbers.items():
            seen = values[np.isfinite(values)]
            span = f"{seen.min():.4g} to {seen.max():.4g}" if len(seen) else "empty"
            lines.append(f"{name}: a feature, {span}; {len(values) - len(seen)} missing")
    for name in filter(cohort.objects.__contains__, features):
        shapes = [shape for shape in cohort.objects[name] if shape]
        if not shapes:
            lines.append(f"{name}: empty")
            continue
        sizes = [len(shape.points if shape.cells is None else shape.cells) for shape in shapes]
        noun = ("points", "segments", "triangles")[shapes[0].order - 1]
        radius = np.median([centre_and_radius(shape)[1].item() for shape in shapes])
        ends = " to ".join(f"{size:,}" for size in sorted({min(sizes), max(sizes)}))
        lines.append(
            f"{name}: {KINDS[shapes[0].order]}s in {shapes[0].points.shape[1]}D, of {ends} "
            f"{noun} and a median radius of {radius:.3g}"
        )
    lines += [f"{name}: {role}" for name, role in used.items()]
    parts = {*used, *subject.split(","), *time.split("+")}
    if unused := [name for name in pd.DataFrame(cohort.others) if name not in parts]:
        lines.append(f"{some(unused, 40)}: not used")
    return lines


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_shown(entry)}" for name, entry in value.items())
    if isinstance(value, list):
        return f"[{', '.join(map(_shown, value))}]"
    return f"{value:.4g}" if isinstance(value, float) else "none" if value is None else str(value)
