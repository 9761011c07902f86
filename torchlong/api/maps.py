"""Where a fit's shapes change, and for whom."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
import torch

from torchlong.api.questions import new_shapes, values_by_subject
from torchlong.data.cohort import Cohort
from torchlong.data.covariates import stored
from torchlong.errors import InputError
from torchlong.geometry.devices import choose_device
from torchlong.inference.results import Result
from torchlong.io.maps import as_mesh
from torchlong.io.sources import Data
from torchlong.messages import some
from torchlong.shapes.maps import regions, slopes, vertices
from torchlong.shapes.maps.questions import entries, question_for, shifting_question
from torchlong.shapes.maps.series import Question
from torchlong.shapes.maps.subjects import subject_map
from torchlong.shapes.maps.vertices import Map
from torchlong.shapes.results import ShapeResult, known_shapes
from torchlong.validation import check_choice, check_count, check_level, check_positive
from torchlong.viz import arguments
from torchlong.viz.histories import of_subjects

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pyvista import PolyData


class Maps:
    _result: Result

    def change_map(
        self,
        covariate: str | None = None,
        subject: object = None,
        *,
        of: str = "rate",
        data: Cohort | Data | None = None,
        level: float = 0.95,
        smoothing: float | None = None,
        seed: int = 0,
        device: str | torch.device = "auto",
    ) -> "PolyData":
        """The rate of change at each vertex of the average shape, as a pyvista mesh.

        Its point array ``rate`` is the motion along the outward normal, so atrophy is negative; it
        has ``rate_lower`` and ``rate_upper``. ``p_corrected`` allows for the search over all
        vertices, and ``region`` numbers the significant ones from 1. :func:`write_map` saves it.

        Parameters
        ----------
        covariate
            Map its ``effect`` on that rate instead, adjusted for the fit's other covariates. If it
            has over two levels, name one, as in ``"site=B"``. That of a visit covariate is its
            shift of the surface, a length.
        subject
            Map that subject's rate instead, on their own shape. Its ``departure`` from what their
            age and covariates predict is in standard deviations, and has a ``departure_p``.
        of
            ``"shape"`` maps the covariate's effect on the shape at the first visit, as a length.
            That is also adjusted for the age then.
        data
            A table with the covariate, if the fit did not have it; or with a new subject's visits.
        level
            Of the intervals. A region is significant at one less that.
        smoothing
            The full width at half maximum, in the shapes' unit. By default 0.22 of their radius.
        seed, device
            Of the bootstrap.
        """
        found = self._map(covariate, subject, of, data, level, smoothing, seed, device)
        return as_mesh(found, self._result)

    def map_regions(
        self,
        covariate: str | None = None,
        *,
        of: str = "rate",
        data: Cohort | Data | None = None,
        level: float = 0.95,
        smoothing: float | None = None,
        seed: int = 0,
        device: str | torch.device = "auto",
    ) -> pd.DataFrame:
        """The significant regions of that map: each one's area, mean, peak and corrected p."""
        return regions.significant_regions(
            self._map(covariate, None, of, data, level, smoothing, seed, device)
        )

    def label_rates(
        self,
        covariate: str | None = None,
        *,
        data: Cohort | Data | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """For each label of the volumes, such as a subfield: its rates, or a covariate's effects.

        ``rate`` is the mean outward motion of its part of the surface. ``volume_change_rate`` is
        the volume that this sweeps, and ``volume_change_percent`` that over the label's volume.
        """
        check_level(level)
        arguments.need_change(result := self._mapped())
        return regions.label_rates(result, self._question(covariate, data), level)

    def plot_map(
        self,
        covariate: str | None = None,
        subject: object = None,
        *,
        of: str = "rate",
        values: Any = None,
        label: str | None = None,
        sides: str | Sequence[str] | None = None,
        data: Cohort | Data | None = None,
        level: float = 0.95,
        smoothing: float | None = None,
        seed: int = 0,
        figure: "Figure | None" = None,
        ax: Any = None,
        device: str | torch.device = "auto",
    ) -> "Figure":
        """That map from several sides, with its significant regions outlined.

        Parameters
        ----------
        values, label
            What to colour by, and the colour bar's title: the name of another of the map's arrays,
            or a number of your own for each point. Your own get outlines only with a ``covariate``.
        sides
            Such as ``["superior", "left"]`` for label volumes, and ``["+z", "-x"]`` for meshes. By
            default the four around the longest axis.
        """
        from torchlong.viz.charts import target
        from torchlong.viz.maps import map_gallery
        from torchlong.viz.plates import plot_plate

        result = arguments.shapes(self._result, "maps")
        if (
            covariate is None
            and subject is None
            and not (values is None or isinstance(values, str))
        ):
            found = vertices.bare_map(result)
        else:
            found = self._map(covariate, subject, of, data, level, smoothing, seed, device)
        return plot_plate(map_gallery(result, found, values, label, sides), target(figure, ax))

    def _mapped(self) -> ShapeResult:
        result = arguments.shapes(self._result, "maps")
        slopes.own_anatomies(result)
        return result

    def _map(
        self,
        covariate: str | None,
        subject: object,
        of: str,
        data: Cohort | Data | None,
        level: float,
        smoothing: float | None,
        seed: int,
        device: str | torch.device = "auto",
    ) -> Map:
        check_level(level)
        check_count("seed", seed, 0)
        check_positive("smoothing", smoothing or None)
        check_choice("of", of, ("rate", "shape"))
        result, place = self._mapped(), choose_device(device, shapes=True).device
        if of == "rate":
            arguments.need_change(result)
        if of == "shape" and covariate is None:
            raise InputError("A map of shape compares subjects, so it needs a covariate.")
        if subject is None:
            question = self._question(covariate, data, of == "shape")
            return vertices.cohort_map(result, question, level, smoothing, seed, place)
        if covariate is not None or smoothing is not None:
            raise InputError("A subject's map takes neither a covariate nor a smoothing.")
        return subject_map(result, *self._with_subject(subject, data, {}, device), level)

    def _with_subject(
        self,
        subject: object,
        data: Cohort | Data | None,
        options: dict[str, Any],
        device: str | torch.device = "auto",
    ) -> tuple[ShapeResult, str]:
        """A result that has the subject, from the fit or else from the data; and their name."""
        names = arguments.names(subject)
        if len(names) != 1:
            raise InputError(f"Give one subject's name, not {subject!r}.")
        if data is None:
            arguments.fitted_names(self._result, subject)
            theirs = known_shapes(self._result)
        else:
            theirs = new_shapes(
                self._result, of_subjects(self._result, names, data, options), device
            )
        if names[0] not in set(theirs.individuals["subject"]):
            raise InputError(f"{names[0]!r} has scores, but no shapes to map.")
        return theirs, names[0]

    def _question(
        self, covariate: str | None, data: Cohort | Data | None, of_shape: bool = False
    ) -> Question:
        result = known_shapes(self._result)
        if covariate is None:
            return Question.of_population(result)
        if not isinstance(covariate, str):
            raise InputError(f"covariate must be the name of a column, not {covariate!r}.")
        if shifting := shifting_question(result, covariate):
            return shifting
        known = {x.name.casefold(): x.name for x in stored(result.settings)}
        name, _, level = map(str.strip, covariate.partition("="))
        if covariate.casefold() in known:
            name, level = covariate, ""
        if name.casefold() in known:
            return question_for(result, known[name.casefold()], level, None, of_shape)
        if name.casefold() == result.columns.time.casefold():  # at the first visit
            return question_for(result, result.columns.time, level, entries(result), of_shape)
        if data is None:
            raise InputError(
                f"{name!r} is no covariate of this fit, which has "
                f"{some(map(repr, known.values())) or 'none'}. Give a table with that column, as "
                "--data (in Python, data=)."
            )
        values = values_by_subject(result, name, data, {})
        return question_for(result, name, level, values, of_shape)
