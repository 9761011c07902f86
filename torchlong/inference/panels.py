"""From a cohort, or from what a run keeps of one, to the panel that a model reads."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchlong.data.cohort import Cohort
from torchlong.data.covariates import design, stored
from torchlong.data.visit_covariates import CURVE_COLUMNS, by_visit, visit_design
from torchlong.model.blocks import Scores
from torchlong.model.panel import Panel
from torchlong.model.parameters import tensor


def panel_of(settings: dict[str, Any], cohort: Cohort, observed: tuple[Any, ...]) -> Panel:
    """Of a cohort in its canonical order. With an event, each subject's last visit censors."""
    table = design(stored(settings), cohort)
    terms = visit_design(by_visit(settings), cohort)
    return as_panel(
        settings, table, table.index.get_indexer(cohort.subjects), cohort.times, terms, observed
    )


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
    columns, shifting = matrix.tensor_split([len(settings.get(CURVE_COLUMNS, ()))], 1)
    index = torch.from_numpy(np.array(subject, np.int64))
    panel = Panel([*table.index], tensor(table), index, tensor(times), columns, shifting, observed)
    spaced = (x._replace(gaps=panel.gaps) if isinstance(x, Scores) else x for x in observed)
    panel = replace(panel, observed=tuple(spaced))
    if "event" not in settings:
        return panel
    return panel.with_events(None if events is None else tensor(events))


def sorted_panel(
    settings: dict[str, Any],
    table: pd.DataFrame,
    visits: pd.DataFrame,
    terms: np.ndarray | None,
    observed: tuple[Any, ...],
    events: np.ndarray | None,
) -> Panel:
    """The same from visits in any order. Those that tie are in the order of their observed values,
    or of any ``place`` that those have in their subject's series.
    """
    subject, times = table.index.get_indexer(visits["subject"]), visits["time"].to_numpy(float)
    ties = getattr(observed[0], "place", observed[0].values).reshape(len(times), -1)
    order = np.lexsort((*ties.T.numpy(), times, subject))
    observed = tuple(type(x)(*(part[order] for part in x)) for x in observed)
    terms, events = (None if x is None else x[order] for x in (terms, events))
    return as_panel(settings, table, subject[order], times[order], terms, observed, events)
