"""Whether each subject's name stands for one person, with one series of visits."""

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.data.missing_words import UNCLEAR
from torchlong.io.tables import names
from torchlong.io.tables.reading import listed
from torchlong.io.tables.table import text_of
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
    fixed = {
        name: split
        for name in others
        if names.stem(name) in (*names.SEX, *names.BIRTH)
        and (split := _changing(others[name], who))
    }
    scores = np.zeros((len(visits), 1)) if cohort.values is None else cohort.values
    runs = _runs(visits.assign(score=np.isfinite(scores).argmax(1)))
    apart = set(runs["subject"][runs["subject"].duplicated()])
    for name in sorted(others, key=lambda x: not names.is_site(x)):
        split = kinds.index[kinds[name] > 1]
        if not len(split) or 1.5 * kinds[name].sum() > len(visits):  # it gives no series
            continue
        settled = repeats - visits.assign(kind=others[name].to_numpy()).duplicated().sum()
        many = len(split) >= max(2, _MANY * count) and not _follow_on(visits, others[name])
        joined = len(apart & {*split}) >= 2 and bool(names.words(name) & names.SITE_WORDS)
        plain = many or settled or fixed or joined
        if settled >= max(2, len(visits) / 8) or (names.is_site(name) and plain):
            doubt(
                f"{counted(len(split), 'value')} of {subject!r} occur with more than one {name!r}: "
                f"{some(split)}. If the names restart at each, different people are fitted as one. "
                f"Then use --subject {name},{subject} (in Python, subject={[name, subject]})."
            )
            return
    if fixed:
        name, changing = next(iter(fixed.items()))
        doubt(
            f"{name!r} changes within the subjects {some(changing)}, "
            f"so each of those values of {subject!r} may stand for two people."
        )
    elif len(twice := _starting_again(runs)) >= max(3, _MANY * count):
        doubt(
            f"The rows of the subjects {some(twice)} come in separate runs, whose times overlap. "
            f"If tables were joined in which {subject!r} restarts, different people are fitted as "
            "one. Add a column that tells those apart, and name both with --subject."
        )


def _changing(cells: pd.Series, who: np.ndarray) -> list[str]:
    """The subjects with two sexes or births. F and female are one, and -4 or 9 is none."""
    if names.stem(str(cells.name)) in names.SEX:
        cells = cells.astype(object).map(text_of).str.casefold()
        cells = cells.mask(cells.isin(UNCLEAR), "").str[:1]
        cells = cells.mask(cells.isin(["", "-", "7", "8", "9"]))
    kinds = cells.groupby(who).nunique()
    return kinds.index[kinds > 1].tolist()


def _follow_on(visits: pd.DataFrame, kinds: pd.Series) -> bool:
    """Whether all go from one to the next in the same order, as through the phases of a study."""
    spans = visits.groupby(["subject", kinds.to_numpy(object)])["time"].agg(["min", "max"])
    spans = spans.rename_axis(["subject", "kind"]).reset_index().sort_values(["subject", "min"])
    before = spans.groupby("subject").shift()
    moves = set(zip(before["kind"], spans["kind"], strict=True))
    return not ((spans["min"] <= before["max"]).any() or any((b, a) in moves for a, b in moves))


def _runs(visits: pd.DataFrame) -> pd.DataFrame:
    """Of several rows of one subject, if the table is otherwise in order."""
    run = (visits["subject"] != visits["subject"].shift()).cumsum().to_numpy()
    runs = visits.groupby(run).agg(
        subject=("subject", "first"),
        score=("score", "min"),
        size=("time", "size"),
        start=("time", "min"),
        end=("time", "max"),
    )
    if runs["size"].median() < 2 or (visits["time"].groupby(run).diff() < 0).any():
        return runs[:0]
    return runs[runs["size"] > 1].sort_values(["subject", "start"])


def _starting_again(runs: pd.DataFrame) -> list[str]:
    """Runs of different scores, as of a table with a row per test, may well overlap."""
    before = runs.groupby(["subject", "score"])["end"].shift()
    return runs["subject"][runs["start"] <= before].unique().tolist()
