"""From what the user asked for to a fit that is ready to run, with every option checked."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchlong.blocks.outcomes.custom import NoiseLaw
from torchlong.catalogue import MODELS, AnyModel
from torchlong.data.clusters import check_clusters, clusters_of
from torchlong.data.cohort import Cohort
from torchlong.data.covariates import Covariate, choose_covariates, design, terms_of
from torchlong.data.events import EventColumns
from torchlong.data.formulas import words_in
from torchlong.data.frames import converted
from torchlong.data.landmarks import with_landmarks
from torchlong.data.outliers import find_outliers
from torchlong.data.shape import FRAMES, Elsewhere, Shape
from torchlong.data.visit_covariates import choose_visit_covariates, visit_design
from torchlong.errors import InputError
from torchlong.geometry.devices import choose_device
from torchlong.geometry.manifolds.base import Manifold
from torchlong.io.cohorts import as_cohort, with_dates_as_times
from torchlong.io.peers.deformetrica import read_settings
from torchlong.io.shapes.files import read_shape
from torchlong.io.shapes.labels import split_labels
from torchlong.io.sources import Data
from torchlong.io.tables.reading import Reading, listed
from torchlong.messages import gathering, warn
from torchlong.model.blocks import Curve
from torchlong.recipes.family import described
from torchlong.recipes.geodesics import describe_manifold
from torchlong.recipes.nonlinear_models import NonlinearModel
from torchlong.sampler.settings import SAMPLERS
from torchlong.shapes.defaults import with_fewer_sources
from torchlong.shapes.head_size import head_scales
from torchlong.shapes.options import PER_OBJECT, ShapeModel
from torchlong.training.review import complete_visits, review, unclear_levels
from torchlong.validation import check_choice, check_count
from torchlong.workers import ALONE, Workers

ModelLike = AnyModel | str | os.PathLike[str]


@dataclass(frozen=True)
class ModelChoice:
    """A model, before any data are read. ``objects`` are those that a ``model.xml`` names.

    The number of sources in such a file was often chosen for a larger cohort.
    """

    model: AnyModel
    reading: Reading
    seed: int | None = None
    objects: tuple[str, ...] = ()
    sources_may_fall: bool = False

    @classmethod
    def of(cls, model: ModelLike, data: Cohort | Data, options: Mapping[str, Any]) -> "ModelChoice":
        options = dict(options)
        reading, seed, objects = Reading.take(options), None, tuple[str, ...]()
        if path := _settings_file(model, data):
            model, seed = read_settings(path)
            objects = tuple(model.distance or ())
        if isinstance(model, str):
            check_choice("model", model, MODELS)
            model = MODELS[model]()
        if not isinstance(model, AnyModel):
            raise InputError(
                f"{model!r} is not a model. Give one such as ShapeModel(), or its name."
            )
        known = [field.name for field in fields(model) if field.init]
        if unknown := sorted(options.keys() - set(known)):
            hint = " For an equation, use --model nonlinear." * ("equation" in unknown)
            raise InputError(
                f"The {model.name} model has no option {unknown[0]!r}. It takes "
                f"{', '.join(known)}.{hint}"
            )
        for name in PER_OBJECT:  # one object's option leaves the others' as they were
            if all(isinstance(x, Mapping) for x in (options.get(name), getattr(model, name, None))):
                options[name] = {**getattr(model, name), **options[name]}
        model = replace(model, **options)
        return cls(
            model,
            replace(reading, covariates=covariate_columns(model, {})),
            seed,
            objects,
            bool(path) and "sources" not in options,
        )

    def meet(self, cohort: Cohort) -> tuple[AnyModel, Cohort]:
        """With the dates of any event as times, landmarks as an object, and templates read."""
        model = self.model
        if self.reading.drop_incomplete:
            of_visits = (*_columns(model.visit_covariates), *model._curve_columns)
            cohort = complete_visits(cohort, self.reading.covariates, of_visits)
        if model.event is not None:
            cohort = with_dates_as_times(
                cohort, EventColumns.of(model.event).time, self.reading.date_order
            )
        if not isinstance(model, ShapeModel):
            return model, cohort
        cohort = with_landmarks(cohort)
        if model.range and not cohort.is_mixed:
            raise InputError(
                "A range is for a score, but the features are shapes alone. Name the score among "
                "them too, as in --features mesh,MMSE (in Python, features=)."
            )
        model._check_parts(cohort.is_mixed)
        if empty := [name for name, shapes in cohort.objects.items() if not any(shapes)]:
            raise InputError(f"{empty[0]!r} is empty at every visit. Leave it out of --features.")
        if set(cohort.objects) & set(self.objects):
            model, cohort = self._common_objects(model, cohort)
        if self.sources_may_fall:
            model = with_fewer_sources(model, cohort)
        (named, common), frame = split_labels(self.reading.label), FRAMES.get(cohort.frame or "")
        if isinstance(model.template, Mapping):
            given = model.template.items()
            shapes = {
                k: converted(read_shape(v, label=named.get(k, common)), frame) for k, v in given
            }
            return replace(model, template=shapes), cohort
        if model.template is not None:
            model = replace(
                model, template=converted(read_shape(model.template, label=common), frame)
            )
        return model, cohort

    def _common_objects(self, model: ShapeModel, cohort: Cohort) -> tuple[ShapeModel, Cohort]:
        """Those that both the ``model.xml`` and the data have."""
        common = {name: shapes for name, shapes in cohort.objects.items() if name in self.objects}
        if self.reading.features is None and (
            left := {*cohort.objects, *self.objects} - common.keys()
        ):
            warn(f"The model and the data share the objects {[*common]}, and not {sorted(left)}.")
            cohort = replace(
                cohort,
                columns=cohort.columns._replace(features=(*common, *cohort.numbers)),
                objects=common,
            )
        unused = set(self.objects) - set(cohort.objects)
        changes = dict[str, Any]()
        for option in PER_OBJECT:
            if isinstance(given := getattr(model, option), Mapping):
                changes[option] = {name: x for name, x in given.items() if name not in unused}
        return replace(model, **changes), cohort


@dataclass(frozen=True)
class Job:
    model: AnyModel
    cohort: Cohort
    seed: int
    device: torch.device
    iterations: int | None
    sampler: str
    covariates: list[Covariate]
    reading: dict[str, Any]
    workers: Workers = ALONE

    @classmethod
    def of(
        cls,
        model: ModelLike,
        data: Cohort | Data,
        seed: int | None = None,
        device: str | torch.device = "auto",
        iterations: int | None = None,
        sampler: str = "fast",
        workers: Workers = ALONE,
        **options: Any,
    ) -> "Job":
        units = unit_names(options.pop("length_unit", None), options.pop("time_unit", None))
        with gathering() as of_model:
            choice = ModelChoice.of(model, data, options)
        chosen, reason = choose_device(device, isinstance(choice.model, ShapeModel), workers)
        seed = choice.seed if seed is None else seed
        check_choice("sampler", sampler, SAMPLERS)
        check_count("iterations", iterations, 1)
        check_count("seed", seed, 0)
        cohort = as_cohort(data, choice.reading, workers)
        with gathering() as messages:
            model, cohort = choice.meet(cohort)
            review(model, cohort, choice.reading.covariates)
            covariates = choose_covariates(model.covariates, cohort)
            if model.cluster:
                check_clusters(clusters_of(cohort, model.cluster), design(covariates, cohort))
        notes = (*cohort.notes, *messages.notes, *workers.join(find_outliers(cohort)))
        notes += (reason,) * bool(reason)
        warnings = (*(x for x in cohort.warnings if x not in messages.warnings), *messages.warnings)
        warnings = (*of_model.warnings, *warnings)
        cohort = replace(cohort, warnings=warnings, notes=(*dict.fromkeys(notes),))
        # New subjects' tables are read with some of these, and the others help to repeat the run.
        kept: dict[str, Any] = {
            "label": [*cohort.label],
            "missing": listed(choice.reading.missing),
            "mirror": listed(choice.reading.mirror),
            "drop_incomplete": choice.reading.drop_incomplete,
            "frame": cohort.frame,
            "levels": {name: [*words] for name, words in cohort.levels.items()}
            | unclear_levels(cohort, choice.reading.covariates),
            "stated": dict(cohort.stated),
            "event_value": model.event and EventColumns.of(model.event).event_value(cohort),
        }
        counts = int(seed or 0), chosen, iterations and int(iterations)
        for name in ("origin", "date_order", "decimal", "encoding", "sheet"):
            value = getattr(choice.reading, name)
            kept[name] = None if value is None else str(value)
        kept = {name: words for name, words in kept.items() if words} | units
        return cls(model, cohort, *counts, sampler, covariates, kept, workers)

    @property
    def has_clock(self) -> bool:
        """Whether it fits shapes with scores."""
        return self.cohort.is_mixed and isinstance(self.model, ShapeModel)

    def of_shapes(self) -> "Job":
        """Without any scores. The covariates are then centred on the subjects who have shapes."""
        cohort = self.cohort.shapes_alone()
        with gathering(quiet=True, alone=True):
            covariates = choose_covariates(self.model.covariates, cohort)
        if [x.terms for x in covariates] != [x.terms for x in self.covariates]:
            raise InputError(
                "A level of a covariate belongs only to subjects who have no shapes. Leave those "
                "subjects out, or merge that level with another."
            )
        model = replace(self.model, event=None, baseline=None, association=None, late_entry=None)
        model = replace(model, visit_covariates=None, noise_law=None, serial=None, censor=None)
        return replace(self, model=model, cohort=cohort, covariates=covariates)

    def own_visits(self) -> np.ndarray:
        """Which are this process's: those whose shapes it read, or else its share."""
        cohort, workers = self.cohort, self.workers
        visits = zip(*cohort.objects.values(), strict=True)
        own = np.array([not any(isinstance(x, Elsewhere) for x in one) for one in visits], bool)
        if all(workers.join([own.all()])):
            own = workers.deal(cohort.subjects)
        if idle := workers.join([bool(own.any())]).count(False):
            raise InputError(
                f"{idle} of the {workers.size} processes would have no subject. Start fewer."
            )
        return own

    def own_subjects(self) -> np.ndarray:
        """The places of this process's subjects, among all in their sorted order."""
        places = np.unique(np.array(self.cohort.subjects, object), return_inverse=True)[1]
        return np.unique(places[self.own_visits()])

    def fingerprint(self) -> dict[str, str]:
        """All that decides the result, but for the machine. The order of the rows does not."""
        cohort, data = self.cohort, hashlib.sha256()
        data.update(design(self.covariates, cohort).to_numpy().astype("<f8").tobytes())
        for visit in cohort.canonical_order():
            data.update(repr((cohort.subjects[visit], float(cohort.times[visit]))).encode())
            data.update(cohort.content(visit))
        options = {field.name: getattr(self.model, field.name) for field in fields(self.model)}
        options |= {name: getattr(self, name) for name in ("seed", "iterations", "sampler")}
        if self.model.cluster:
            data.update(repr([*map(str, clusters_of(cohort, self.model.cluster))]).encode())
        for array in self._other_columns():
            data.update(array[cohort.canonical_order()].astype("<f8").tobytes())
        if (scales := head_scales(cohort, options.get("scale_by"), None)) is not None:
            data.update(scales[cohort.canonical_order()].astype("<f8").tobytes())
        if self.workers.size > 1 and options.get("align", "none") != "none":
            options["processes"] = self.workers.size  # the leader's subjects set the common frame
        named = {name: _spelt(value) for name, value in options.items() if value is not None}
        return {
            "data": data.hexdigest(),
            "features": ", ".join(cohort.columns.features),
            "model": self.model.name,
            **named,
        }

    def _other_columns(self) -> list[np.ndarray]:
        """By visit: the visit covariates, the event, and the columns that a curve reads."""
        model, terms = self.model, terms_of(self.covariates)
        with gathering(quiet=True, alone=True):
            shifting = choose_visit_covariates(model.visit_covariates, self.cohort, terms)
        events = [] if model.event is None else [EventColumns.of(model.event).read(self.cohort)]
        others, names = pd.DataFrame(self.cohort.others), [*map(str.casefold, model._curve_columns)]
        read = others[[x for x in others if str(x).casefold() in names]].select_dtypes("number")
        return [visit_design(shifting, self.cohort), *events, *read.to_numpy(float).T]


def covariate_columns(model: object, options: Mapping[str, Any]) -> tuple[str, ...]:
    """The columns that a model reads besides its features. ``options`` override its own."""
    names = ("covariates", "visit_covariates", "event", "scale_by")
    found = _columns(*(options.get(name, getattr(model, name, None)) for name in names))
    if curve := {name: options[name] for name in ("equation", "start") if name in options}:
        model = replace(model if isinstance(model, NonlinearModel) else NonlinearModel(), **curve)
    if cluster := options.get("cluster", getattr(model, "cluster", None)):
        found += (str(cluster),)
    return (*found, *(model._curve_columns if isinstance(model, AnyModel) else ()))


def _columns(*options: Any) -> tuple[str, ...]:
    return tuple(word for option in options for word in words_in(option))


def unit_names(length_unit: str | None, time_unit: str | None) -> dict[str, str]:
    """Those that were given, as a run's settings hold them."""
    given = {"length_unit": length_unit, "time_unit": time_unit}
    for name, word in given.items():
        if word is not None and not (isinstance(word, str) and word.strip()):
            raise InputError(f"{name} must be a word, such as 'mm' or 'years', not {word!r}.")
    return {name: word.strip() for name, word in given.items() if word}


def _settings_file(model: ModelLike, data: Cohort | Data) -> Path | None:
    """A ``model.xml`` that is named, or that lies beside a data set for which none is."""
    if _is_xml(model):
        return Path(str(model))
    if isinstance(model, str) and model == ShapeModel.name and _is_xml(data):
        beside = Path(str(data)).with_name("model.xml")
        if beside.is_file() and beside != Path(str(data)):
            warn(f"The settings come from {beside}, except for those that you gave.")
            return beside
    return None


def _is_xml(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and str(source).lower().endswith(".xml")


def _spelt(value: Any) -> str:
    if isinstance(value, Shape):
        return _spelt([value.points.numpy(), value.cells is not None and value.cells.numpy()])
    if isinstance(value, np.ndarray):
        return "#" + hashlib.sha256(value.astype("<f8").tobytes()).hexdigest()[:16]
    if isinstance(value, NoiseLaw | Curve):
        return described(value)
    if callable(value):  # the run's constants tell one function from another
        return "a function"
    if isinstance(value, Manifold):
        return _spelt(describe_manifold(value))
    if isinstance(value, Mapping):
        return " ".join(sorted(f"{name}={_spelt(entry)}" for name, entry in value.items()))
    if isinstance(value, list | tuple):
        entries = list(map(_spelt, value))
        return " ".join(sorted(entries)) if "=" in "".join(entries) else ":".join(entries)
    whole = isinstance(value, Real) and value % 1 == 0
    return str(int(float(value))) if whole and abs(value) < 2**53 else str(value)
