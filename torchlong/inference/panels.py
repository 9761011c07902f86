"""From a cohort, or from what a run keeps of one, to the panel that a model reads."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchlong.data.cohort import Cohort
from torchlong.data.covariates import design, stored, terms_of
from torchlong.data.events import EventColumns
from torchlong.data.visit_covariates import CURVE_COLUMNS, by_visit, visit_design
from torchlong.messages import some, warn
from torchlong.model.blocks import Scores
from torchlong.model.panel import Panel
from torchlong.model.parameters import tensor


def panel_of(settings: dict[str, Any], cohort: Cohort, observed: tuple[Any, ...]) -> Panel:
    """Of a cohort in its canonical order. With an event, each subject is free of it at their
    last visit, or at any later row that has no values.
    """
    table = design(stored(settings), cohort)
    terms = visit_design(by_visit(settings), cohort)
    visits, events = (table.index.get_indexer(cohort.subjects), cohort.times, terms), None
    if "event" in settings and (
        later := EventColumns(*settings["event"]["columns"]).free_until(cohort)
    ):
        which = some(f"{name} at {cohort.columns.time} {time:g}" for name, time in later.items())
        warn(
            "These rows have no values, and are taken to say that the subject was still free of "
            f"the event: {which}."
        )
        ends = pd.Series(cohort.times).groupby(visits[0]).transform("max").to_numpy()
        ends = np.fmax(ends, [later.get(name, np.nan) for name in cohort.subjects])
        events = np.column_stack([ends, 0 * ends])
    return as_panel(settings, table, *visits, observed, events)


def as_panel(
    settings: dict[str, Any],
    table: pd.DataFrame,
    subject: np.ndarray,
    times: np.ndarray,
    terms: np.ndarray | None,
    observed: tuple[Any, ...] = (),
    events: np.ndarray | None = None,
) -> Panel:
    """From a ``table`` of the subjects' design, and their visits in order."""
    matrix = tensor(np.zeros((len(times), 0)) if terms is None else terms)
    columns, shifting = matrix.tensor_split([len(terms_of(stored(settings, CURVE_COLUMNS)))], 1)
    index = torch.from_numpy(np.array(subject, np.int64))
    panel = Panel([*table.index], tensor(table), index, tensor(times), columns, shifting, observed)
    spaced = (x._replace(gaps=panel.gaps) if isinstance(x, Scores) else x for x in observed)
    panel = replace(panel, observed=tuple(spaced))
    if "event" not in settings:
        return panel
    panel = panel.with_events(None if events is None else tensor(events), "serial" in settings)
    return panel.at_risk_since(settings["event"].get("start"))


def visit_order(subject: np.ndarray, times: np.ndarray, observed: Any) -> np.ndarray:
    """Visits that tie are in the order of their values, or of any ``place`` in their series."""
    ties = getattr(observed, "place", observed.values).reshape(len(times), -1)
    return np.lexsort((*ties.T.numpy(), times, subject))


def sorted_panel(
    settings: dict[str, Any],
    table: pd.DataFrame,
    visits: pd.DataFrame,
    terms: np.ndarray | None,
    observed: tuple[Any, ...],
    events: np.ndarray | None,
) -> Panel:
    """The same from visits in any order."""
    subject, times = table.index.get_indexer(visits["subject"]), visits["time"].to_numpy(float)
    order = visit_order(subject, times, observed[0])
    observed = tuple(type(x)(*(part[order] for part in x)) for x in observed)
    terms, events = (None if x is None else x[order] for x in (terms, events))
    return as_panel(settings, table, subject[order], times[order], terms, observed, events)
