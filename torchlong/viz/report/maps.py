"""The report's maps: the population's and each covariate's, with the regions that they find."""

from contextlib import suppress
from typing import NamedTuple

import pandas as pd

from torchlong.errors import InputError
from torchlong.progress import tracked
from torchlong.shapes.maps import regions, slopes
from torchlong.shapes.maps.questions import fitted_questions, has_ages, shape_questions
from torchlong.shapes.maps.series import Question
from torchlong.shapes.maps.vertices import cohort_map
from torchlong.shapes.results import ShapeResult, is_atlas
from torchlong.viz import labels
from torchlong.viz.labels import number
from torchlong.viz.maps import findings, map_gallery, map_unit
from torchlong.viz.pictures import Gallery

_LEVEL = 0.95
_MOST_MAPS, _MOST_OF_SHAPE, _MOST_REGIONS = 7, 3, 12


class MapSection(NamedTuple):
    """Either table may be empty."""

    title: str
    finding: str
    gallery: Gallery
    caption: str
    regions: pd.DataFrame
    labelled: pd.DataFrame


def map_sections(result: ShapeResult) -> list[MapSection]:
    """Nothing, if the fit has no maps or too few subjects for them."""
    if not result.has_shapes or slopes.obstacle(result):
        return []
    questions, sections = [Question.of_population(result), *fitted_questions(result)], []
    of_shape = [x for x in shape_questions(result) if x.reference or _is_binary(x)]
    if is_atlas(result):
        questions, of_shape = shape_questions(result), []
    for question in tracked(questions[:_MOST_MAPS] + of_shape[:_MOST_OF_SHAPE], "maps", "maps"):
        with suppress(InputError):
            sections.append(_section(result, question))
    return sections


def _is_binary(question: Question) -> bool:
    return len(set(question.design[:, 0])) == 2


def _section(result: ShapeResult, question: Question) -> MapSection:
    found = cohort_map(result, question, _LEVEL, None, 0)
    table, order = regions.significant_regions(found), next(iter(found.shapes.values())).order
    title, what = "Where it changes", "Red is loss."
    if question.of_shape:
        title = f"Where the shape differs with {question.term}"
        age = "age and " * has_ages(result)
        what = f"At the first visit. Red is inward, adjusted for {age}any other covariates."
    elif question.term:
        title = f"Where the change differs with {question.term}"
        what = "Red is more loss, adjusted for any other covariates."
    caption = (
        f"{what} Black lines enclose what is significant at 5%, corrected over all vertices. The "
        f"smoothing is {number(found.smoothing, 2)} {labels.length(result)} wide."
    )
    labelled = pd.DataFrame()
    if "label_volumes" in result.settings and not question.of_shape:
        labelled = _label_table(result, regions.label_rates(result, question, _LEVEL), question)
    shown, name, rate = table[:_MOST_REGIONS], found.quantity, map_unit(result, found)
    peaks = shown.filter(regex="^peak_[xyz]$")
    shown = shown.drop(columns=peaks.columns).rename(
        columns={
            "area": f"{'area' if order == 3 else 'length'} ({labels.length(result, order - 1)})",
            f"mean_{name}": f"mean {name} ({rate})",
            f"peak_{name}": "at the peak",
            "p_corrected": "corrected p",
        }
    )
    shown["corrected p"] = shown["corrected p"].map("{:.2g}".format)
    shown["peak at"] = [", ".join(map(number, place)) for place in peaks.to_numpy()]
    gallery = map_gallery(result, found)
    return MapSection(title, findings(result, found, table), gallery, caption, shown, labelled)


def _label_table(result: ShapeResult, table: pd.DataFrame, question: Question) -> pd.DataFrame:
    shown = table.filter(["object", "label"]).assign(
        **{f"volume ({labels.length(result, 3)})": table["volume"].round()}
    )
    titles = {
        "volume_change_percent": f"% {labels.per_time(result)}",
        "volume_change_rate": labels.rate_unit(result, 3),
    }
    for name, unit in titles.items():
        rows = table[[name, f"{name}_lower", f"{name}_upper"]].map(number).to_numpy()
        shown[f"{question.quantity} ({unit})"] = [f"{x} ({low} to {high})" for x, low, high in rows]
    return shown.assign(**{"p, by Holm": table["p_holm"].map("{:.2g}".format)})
