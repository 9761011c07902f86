"""Which effect a map is asked for: that of a fit's covariate, or of one more column."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchlong.data.cohort import Cohort, Columns
from torchlong.data.covariates import Covariate, choose_covariates, design, stored, terms_of
from torchlong.data.visit_covariates import VISIT_COVARIATES
from torchlong.errors import InputError
from torchlong.messages import counted, some, warn
from torchlong.shapes.maps.series import Question
from torchlong.shapes.results import ShapeResult

_AN_AGE = 0.99  # the correlation with the age at entry, from which a term is taken to be that age


def fitted_questions(result: ShapeResult) -> list[Question]:
    """One for each term of the fit's covariates, and then of its visit covariates."""
    covariates, table = stored(result.settings), fitted_design(result)
    own = [Question.of_term(table, term, _reference(x)) for x in covariates for term in x.terms]
    return own + shifting_questions(result)


def shape_questions(result: ShapeResult) -> list[Question]:
    """One for each term of the fit's covariates."""
    covariates, table = stored(result.settings), fitted_design(result)
    return [_of_shape(result, table, term, _reference(x)) for x in covariates for term in x.terms]


def question_for(
    result: ShapeResult, name: str, level: str, values: pd.Series | None, of_shape: bool = False
) -> Question:
    """Of the fit's covariate of that name; or of a further one with these ``values``."""
    covariates, table = stored(result.settings), fitted_design(result)
    if values is None:
        (covariate,) = (x for x in covariates if x.name == name)
    else:
        values = known_values(result, values, name).dropna()
        cohort = Cohort(tuple(values.index), np.zeros(len(values)), Columns())
        cohort = replace(cohort, others=values.reset_index(drop=True).to_frame(name))
        (covariate,) = choose_covariates([name], cohort)
        table = table.join(design([covariate], cohort))
    wanted = f"{name}={level}".casefold()
    terms = [x for x in covariate.terms if not level or x.casefold() == wanted]
    if len(terms) != 1:
        against = f", each against {covariate.levels[0]}" if covariate.levels else ""
        raise InputError(
            f"A map shows one effect. Name one of {some(covariate.terms, 30)}{against}."
        )
    given = table, terms[0], _reference(covariate)
    return _of_shape(result, *given) if of_shape else Question.of_term(*given)


def known_values(result: ShapeResult, values: pd.Series, name: str) -> pd.Series:
    """In the order of the individuals. It warns of those who have none."""
    values = values.reindex(result.individuals["subject"].to_numpy(object))
    if lacking := values.index[values.isna()].tolist():
        warn(
            f"This leaves out {counted(len(lacking), 'subject')} with no {name!r}: {some(lacking)}."
        )
    return values


def entries(result: ShapeResult) -> pd.Series:
    """The times of the subjects' first visits."""
    return result.visits.groupby("subject")["time"].min()[result.individuals["subject"]]


def has_ages(result: ShapeResult) -> bool:
    """Whether the subjects entered at different times, so that those may be ages."""
    return entries(result).nunique() > 1


def _of_shape(
    result: ShapeResult, table: pd.DataFrame, term: str, reference: str | None
) -> Question:
    """Also adjusted for the age at the first visit, unless that is what the term says."""
    question, ages = Question.of_term(table, term, reference), entries(result)
    if has_ages(result) and abs(table[term].corr(ages)) < _AN_AGE:
        question = question._replace(design=np.column_stack([question.design, ages - ages.mean()]))
    return question._replace(of_shape=True)


def shifting_questions(result: ShapeResult) -> list[Question]:
    """One for each term of the fit's visit covariates."""
    covariates, rates = stored(result.settings, VISIT_COVARIATES), Question.of_population(result)
    terms = [(term, _reference(x)) for x in covariates for term in x.terms]
    return [Question(rates.design, *term, place) for place, term in enumerate(terms)]


def shifting_question(result: ShapeResult, name: str) -> Question | None:
    """Of the visit covariate, or its term, of that name, if there is one."""
    questions, wanted = shifting_questions(result), name.casefold().replace(" ", "")
    for cut in (lambda x: x, lambda x: x.partition("=")[0]):
        found = [x for x in questions if cut(str(x.term).casefold().replace(" ", "")) == wanted]
        if len(found) > 1:
            terms = some((str(x.term) for x in found), 30)
            raise InputError(f"A map shows one effect. Name one of {terms}.")
        if found:
            return found[0]
    return None


def fitted_design(result: ShapeResult) -> pd.DataFrame:
    """In the order of the individuals."""
    terms = terms_of(stored(result.settings))
    return result.subject_design().loc[result.individuals["subject"]].set_axis(terms, axis=1)


def _reference(covariate: Covariate) -> str | None:
    return covariate.levels[0] if covariate.levels else None
