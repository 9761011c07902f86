"""Whether each subject's name stands for one person, with one series of visits."""

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.io.tables import names
from torchlong.io.tables.reading import listed
from torchlong.messages import counted, doubt, some

_MANY = 0.2  # of the subjects: more than would move to another site


def doubt_subjects(cohort: Cohort, covariates: tuple[str, ...]) -> None:
    """A column that the user fits as a covariate is meant to change, or is refused later."""
    who, subject = np.array(cohort.subjects, object), cohort.columns.subject
    meant = {name.partition("=")[0].strip().casefold() for name in (*covariates, *listed(subject))}
    others = pd.DataFrame(cohort.others)
    others = others[[name for name in others if name.casefold() not in meant]]
    kinds = others.groupby(who).nunique() if len(others.columns) else others
    visits = pd.DataFrame({"subject": who, "time": cohort.times})
    repeats, count = visits.duplicated().sum(), len(set(who))
    fixed = [
        x for x in others if names.stem(x) in (*names.SEX, *names.BIRTH) and kinds[x].max() > 1
    ]

    def is_site(name: str) -> bool:
        return bool(names.words(name) & names.SITE_WORDS)

    for name in sorted(others, key=lambda x: not is_site(x)):
        split = kinds.index[kinds[name] > 1]
        if not len(split) or 1.5 * kinds[name].sum() > len(visits):  # it gives no series
            continue
        settled = repeats - visits.assign(kind=others[name].to_numpy()).duplicated().sum()
        many = len(split) >= max(2, _MANY * count) and not _follow_on(visits, others[name])
        if settled >= max(2, len(visits) / 8) or (is_site(name) and (many or settled or fixed)):
            doubt(
                f"{counted(len(split), 'value')} of {subject!r} occur with more than one {name!r}: "
                f"{some(split)}. If the names restart at each, different people are fitted as one. "
                f"Then use --subject {name},{subject} (in Python, subject={[name, subject]})."
            )
            return
    if fixed:
        doubt(
            f"{fixed[0]!r} changes within the subjects {some(kinds.index[kinds[fixed[0]] > 1])}, "
            f"so each of those values of {subject!r} may stand for two people."
        )
    elif len(twice := _starting_again(visits)) >= max(3, _MANY * count):
        doubt(
            f"The rows of the subjects {some(twice)} come in separate runs, whose times overlap. "
            f"If tables were joined in which {subject!r} restarts, different people are fitted as "
            "one. Add a column that tells those apart, and name both with --subject."
        )


def _follow_on(visits: pd.DataFrame, kinds: pd.Series) -> bool:
    """Whether all go from one to the next in the same order, as through the phases of a study."""
    spans = visits.groupby(["subject", kinds.to_numpy(object)])["time"].agg(["min", "max"])
    spans = spans.rename_axis(["subject", "kind"]).reset_index().sort_values(["subject", "min"])
    before = spans.groupby("subject").shift()
    moves = set(zip(before["kind"], spans["kind"], strict=True))
    return not ((spans["min"] <= before["max"]).any() or any((b, a) in moves for a, b in moves))


def _starting_again(visits: pd.DataFrame) -> list[str]:
    """Of a table that is otherwise in order."""
    run = (visits["subject"] != visits["subject"].shift()).cumsum().to_numpy()
    runs = visits.groupby(run).agg(
        subject=("subject", "first"),
        size=("time", "size"),
        start=("time", "min"),
        end=("time", "max"),
    )
    if runs["size"].median() < 2 or (visits["time"].groupby(run).diff() < 0).any():
        return []
    runs = runs[runs["size"] > 1].sort_values(["subject", "start"])
    return (
        runs["subject"][runs["start"] <= runs.groupby("subject")["end"].shift()].unique().tolist()
    )
