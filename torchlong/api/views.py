"""The views of a fit: scenes of shapes and tensors, and charts."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchlong.api.questions import BySubject, values_by_subject
from torchlong.data.cohort import Cohort
from torchlong.errors import InputError
from torchlong.inference.results import Result
from torchlong.io import new_data
from torchlong.io.sources import Data
from torchlong.shapes.results import ShapeResult, shapes_of
from torchlong.validation import check_level
from torchlong.viz import arguments, histories
from torchlong.viz.arguments import Ages
from torchlong.viz.export import export_trajectory

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pyvista import Plotter

    from torchlong.viz.pictures import Gallery


class Views(ABC):
    """A fit of shapes with scores shows its shapes, unless it is given an option of a chart."""

    _result: Result

    @abstractmethod
    def predict(self, history: Any, at: Any, *, level: float = 0.95) -> pd.DataFrame: ...

    @abstractmethod
    def personalize(self, data: Any) -> pd.DataFrame: ...

    def plot_trajectory(
        self,
        *,
        age: float | None = None,
        color: Any = None,
        plotter: "Plotter | None" = None,
        off_screen: bool = False,
        subjects: Sequence[object] | None = None,
        axis: str | None = None,
        figure: "Figure | None" = None,
        ax: Any = None,
    ) -> Any:
        """The average trajectory: a shape with a slider for age, or a chart of curves.

        Parameters
        ----------
        age, color
            For shapes: where the slider starts; and a colour, as of :meth:`plot_ages`.
        subjects, axis
            For numbers: whose curves and data to draw in colour; and ``"age"``, the default, or
            ``"disease_age"``, on which every subject keeps the average's pace.
        """
        charts = {"subjects": subjects, "axis": axis, "figure": figure, "ax": ax}
        result = arguments.channel(
            self._result, {"age": age, "color": color, "plotter": plotter}, charts
        )
        if isinstance(result, ShapeResult):
            from torchlong.viz.trajectory import plot_trajectory

            return plot_trajectory(result, arguments.age(result, age), color, plotter, off_screen)
        from torchlong.viz.curves import plot_curves

        chosen = None if subjects is None else arguments.fitted_names(result, subjects)
        return plot_curves(result, chosen, arguments.axis(axis), _target(figure, ax))

    def plot_ages(
        self,
        ages: Ages = None,
        *,
        color: Any = None,
        plotter: "Plotter | None" = None,
        off_screen: bool = False,
        figure: "Figure | None" = None,
        ax: Any = None,
    ) -> Any:
        """A strip of average shapes: a scene, or with ``figure`` or ``ax`` a matplotlib picture.

        ``color`` is ``"rate"``, ``"speed"``, ``"shrinkage"``, or a number for each point. The rate
        is the motion along the outward normal, so atrophy is negative. It is the default for closed
        shapes, and the speed is for others.
        """
        from torchlong.viz import galleries

        result = arguments.shapes(self._result, "a strip of ages")
        gallery = galleries.ages(result, arguments.ages(result, ages, 5), color)
        return _shown(gallery, plotter, off_screen, figure, ax)

    def plot_sources(
        self,
        sources: int | Sequence[int] | None = None,
        *,
        plotter: "Plotter | None" = None,
        off_screen: bool = False,
        figure: "Figure | None" = None,
        ax: Any = None,
    ) -> Any:
        """Each source from −3 to +3 standard deviations. They count from 1; by default, up to 6."""
        result = shapes_of(self._result) or self._result
        if not (count := result.trajectory.sources):
            raise InputError("This fit has no sources.")
        numbers = [*range(1, min(count, 6) + 1)] if sources is None else np.ravel(sources).tolist()
        if not numbers or not set(numbers) <= {*range(1, count + 1)}:
            raise InputError(f"The sources are numbered from 1 to {count}, not {sources!r}.")
        arguments.channel(result, {"plotter": plotter}, {})
        if isinstance(result, ShapeResult):
            from torchlong.viz import galleries

            return _shown(galleries.sources(result, numbers), plotter, off_screen, figure, ax)
        from torchlong.viz.curves import plot_sources

        return plot_sources(result, numbers, _target(figure, ax))

    def plot_momenta(
        self,
        *,
        age: float | None = None,
        plotter: "Plotter | None" = None,
        off_screen: bool = False,
    ) -> "Plotter":
        """The control points with their momenta; by default at the reference time."""
        from torchlong.viz.trajectory import plot_momenta

        result = arguments.shapes(self._result, "momenta")
        return plot_momenta(result, arguments.age(result, age), plotter, off_screen)

    def plot_grid(
        self, ages: Ages = None, *, figure: "Figure | None" = None, ax: Any = None
    ) -> "Figure":
        """Of plane shapes: a grid that the average trajectory deforms."""
        from torchlong.viz.grids import plot_grid

        result = arguments.shapes(self._result, "a deformed grid")
        return plot_grid(result, arguments.ages(result, ages, 4), _target(figure, ax))

    def plot_subject(
        self,
        name: object,
        data: Cohort | Data | None = None,
        *,
        at: Ages = None,
        level: float = 0.95,
        axis: str | None = None,
        plotter: "Plotter | None" = None,
        off_screen: bool = False,
        figure: "Figure | None" = None,
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """A subject's visits, how the model fits them, and its forecast.

        Parameters
        ----------
        name
            Of a subject, fitted or new. A chart takes a list of them too.
        data
            A table that has the subject. A run keeps its scores, but shapes always need this.
        at
            The times to forecast; a chart runs on to the last. By default, half of a usual
            follow-up beyond the last visit.
        level, axis
            Of a chart's bands, and as for :meth:`plot_trajectory`.
        """
        check_level(level)
        arguments.need_change(self._result)
        names, charts = arguments.names(name), {"axis": axis, "figure": figure, "ax": ax}
        result = arguments.channel(self._result, {"plotter": plotter}, charts)
        if not names or (result.has_shapes and len(names) > 1):
            raise InputError(f"Give one subject's name, not {name!r}.")
        history = histories.of_subjects(self._result, names, data, options)
        times = None if at is None else arguments.ages(result, at, 0)
        if isinstance(result, ShapeResult):
            from torchlong.viz import galleries

            gallery = galleries.subject(
                result, *histories.shapes_ahead(self._result, history, times)
            )
            return galleries.plot_gallery(gallery, plotter, off_screen)
        from torchlong.viz.curves import plot_forecasts

        forecasts = self.predict(history, histories.fine_times(result, history, times), level=level)
        effects, across = self.personalize(history), arguments.axis(axis)
        effects = self._result.as_scores(effects)
        return plot_forecasts(
            result, history, effects, forecasts, level, across, _target(figure, ax)
        )

    def plot_suspects(
        self, data: Cohort | Data, *, figure: "Figure | None" = None, ax: Any = None, **options: Any
    ) -> "Figure":
        """A contact sheet of the suspect visits, each beside the shape that the fit expected.

        ``data`` is the table that was fitted. If no visit is suspect, it shows the worst fitted.
        """
        from torchlong.viz.plates import plot_plate
        from torchlong.viz.suspects import contact_sheet

        result = arguments.shapes(self._result, "suspect visits")
        cohort = new_data.matching_cohort(self._result, data, new_data.reading_of(options))
        return plot_plate(contact_sheet(result, cohort.shapes_alone()), _target(figure, ax))

    def plot_tensors(
        self,
        ages: Ages = None,
        *,
        subjects: Sequence[object] = (),
        plotter: "Plotter | None" = None,
        off_screen: bool = False,
    ) -> "Plotter":
        """Ellipsoids coloured by anisotropy: a row for the average, and one for each subject."""
        from torchlong.viz import galleries

        chosen = arguments.fitted_names(self._result, subjects)
        gallery = galleries.tensors(self._result, arguments.ages(self._result, ages, 6), chosen)
        return galleries.plot_gallery(gallery, plotter, off_screen)

    def plot_individuals(
        self,
        color: BySubject | None = None,
        data: Cohort | Data | None = None,
        *,
        figure: "Figure | None" = None,
        ax: Any = None,
        **options: Any,
    ) -> "Figure":
        """Onset against pace. ``color`` is a covariate, a column of ``data``, or values by name."""
        from torchlong.viz.individuals import plot_individuals

        arguments.need_subjects(self._result)
        values = None if color is None else values_by_subject(self._result, color, data, options)
        if values is not None and not values.index.isin(self._result.individuals["subject"]).any():
            raise InputError("The colours name none of the fitted subjects.")
        return plot_individuals(self._result, values, _target(figure, ax))

    def plot_volumes(self, *, figure: "Figure | None" = None, ax: Any = None) -> "Figure":
        """Observed beside fitted volumes: by age, and as each subject's rate of change."""
        from torchlong.viz.volumes import plot_volumes

        arguments.need_change(self._result)
        return plot_volumes(*arguments.volumes(self._result), _target(figure, ax))

    def plot_traces(self, *, figure: "Figure | None" = None, ax: Any = None) -> "Figure":
        """The estimates by iteration, with the temperature and the acceptance rates."""
        from torchlong.viz.traces import plot_traces

        arguments.need_subjects(self._result)
        return plot_traces(self._result, _target(figure, ax))

    def export(
        self,
        path: str | os.PathLike[str],
        *,
        ages: Ages = None,
        color: Any = None,
        overwrite: bool = False,
    ) -> None:
        """Write the average trajectory, as the name's ending says.

        A ``.png``, ``.svg`` or ``.pdf`` is a strip of ages, or for numbers a chart. Shapes also
        have ``.gif`` and ``.mp4``; and ``.pvd``, a time series for ParaView with its frames in a
        folder of that name.
        """
        arguments.need_change(self._result)
        export_trajectory(
            shapes_of(self._result) or self._result, Path(path), ages, color, overwrite
        )


def _shown(
    gallery: "Gallery",
    plotter: "Plotter | None",
    off_screen: bool,
    figure: "Figure | None",
    ax: Any,
) -> Any:
    """As a matplotlib figure if one was given, or an Axes; and otherwise as a scene."""
    from torchlong.viz import galleries, plates

    if figure is None and ax is None:
        return galleries.plot_gallery(gallery, plotter, off_screen)
    if plotter is not None:
        raise InputError("Give either a plotter, or a figure or ax; not both.")
    return plates.plot_plate(gallery, _target(figure, ax))


def _target(figure: "Figure | None", ax: Any) -> Any:
    from torchlong.viz.charts import target

    return target(figure, ax)
