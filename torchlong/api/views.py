"""A fit's pictures. These are methods of :class:`.results.Fit`.

Views of shapes and tensors give a pyvista plotter: call ``show()`` on it, or ``screenshot(path)``
if it is ``off_screen``, as it always is on a machine with no display. Charts give a matplotlib
figure. Each draws into the ``plotter`` or the ``figure`` that you give, or else into a new one.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from torchlong.api import histories
from torchlong.api.questions import Questions
from torchlong.api.subjects import Values, values_by_subject
from torchlong.data.cohort import Cohort
from torchlong.errors import InputError, NotApplicable
from torchlong.findings import some, warn
from torchlong.inference import rates
from torchlong.io.exports import check_file_destination
from torchlong.io.sources import Data
from torchlong.io.tables.table import text_of
from torchlong.models.validation import check_choice, check_level

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pyvista import Plotter

Ages: TypeAlias = float | Sequence[float] | np.ndarray | None

_STILLS, _MOVIES = (".png", ".svg", ".pdf"), (".gif", ".mp4")


class Views(Questions):
    def plot_trajectory(
        self,
        *,
        age: float | None = None,
        color: str | None = None,
        plotter: "Plotter | None" = None,
        off_screen: bool = False,
        subjects: Sequence[object] | None = None,
        axis: str | None = None,
        figure: "Figure | None" = None,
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
        charts = {"subjects": subjects, "axis": axis, "figure": figure}
        if self._is_shapes({"age": age, "color": color, "plotter": plotter}, charts):
            from torchlong.viz.trajectory import plot_trajectory

            return plot_trajectory(self._result, self._age(age), color, plotter, off_screen)
        from torchlong.viz.curves import plot_curves

        chosen = None if subjects is None else self._fitted_names(subjects)
        return plot_curves(self._result, chosen, _axis(axis), figure)

    def plot_ages(
        self,
        ages: Ages = None,
        *,
        color: str | None = None,
        plotter: "Plotter | None" = None,
        off_screen: bool = False,
    ) -> "Plotter":
        """A strip of average shapes, coloured by ``"rate"``, ``"speed"`` or ``"shrinkage"``.

        The rate is the motion along the outward normal, so atrophy is negative. It is the default
        for closed surfaces with own anatomies, and the speed is for other shapes.
        """
        from torchlong.viz import galleries

        self._need_shapes("a strip of ages")
        gallery = galleries.ages(self._result, self._ages(ages, 5), color)
        return galleries.plot_gallery(gallery, plotter, off_screen)

    def plot_sources(
        self,
        sources: int | Sequence[int] | None = None,
        *,
        plotter: "Plotter | None" = None,
        off_screen: bool = False,
        figure: "Figure | None" = None,
    ) -> Any:
        """Each source from −3 to +3 deviations. They count from 1; by default, up to six."""
        count = getattr(self._result.trajectory, "sources", 0)
        if not count:
            raise InputError("This fit has no sources.")
        numbers = [*range(1, min(count, 6) + 1)] if sources is None else np.ravel(sources).tolist()
        if not numbers or not set(numbers) <= {*range(1, count + 1)}:
            raise InputError(f"The sources are numbered from 1 to {count}, not {sources!r}.")
        if self._is_shapes({"plotter": plotter}, {"figure": figure}):
            from torchlong.viz import galleries

            return galleries.plot_gallery(
                galleries.sources(self._result, numbers), plotter, off_screen
            )
        from torchlong.viz.curves import plot_sources

        return plot_sources(self._result, numbers, figure)

    def plot_momenta(
        self,
        *,
        age: float | None = None,
        plotter: "Plotter | None" = None,
        off_screen: bool = False,
    ) -> "Plotter":
        """The control points with their momenta; by default at the reference time."""
        from torchlong.viz.trajectory import plot_momenta

        self._need_shapes("momenta")
        return plot_momenta(self._result, self._age(age), plotter, off_screen)

    def plot_grid(self, ages: Ages = None, *, figure: "Figure | None" = None) -> "Figure":
        """Of plane shapes: a grid that the average trajectory deforms."""
        from torchlong.viz.grids import plot_grid

        self._need_shapes("a deformed grid")
        return plot_grid(self._result, self._ages(ages, 4), figure)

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
        result, names = self._result, _names(name)
        shapes = self._is_shapes({"plotter": plotter}, {"axis": axis, "figure": figure})
        if not names or (shapes and len(names) > 1):
            raise InputError(f"Give one subject's name, not {name!r}.")
        history = histories.of_subjects(result, names, data, options)
        times = None if at is None else self._ages(at, 0)
        if shapes:
            from torchlong.viz import galleries

            gallery = galleries.subject(result, *histories.shapes_ahead(result, history, times))
            return galleries.plot_gallery(gallery, plotter, off_screen)
        from torchlong.viz.curves import plot_forecasts

        forecasts = self.predict(history, histories.fine_times(result, history, times), level=level)
        effects = self.personalize(history)
        return plot_forecasts(result, history, effects, forecasts, level, _axis(axis), figure)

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

        gallery = galleries.tensors(self._result, self._ages(ages, 6), self._fitted_names(subjects))
        return galleries.plot_gallery(gallery, plotter, off_screen)

    def plot_individuals(
        self,
        color: Values | None = None,
        data: Cohort | Data | None = None,
        *,
        figure: "Figure | None" = None,
        **options: Any,
    ) -> "Figure":
        """Onset against pace. ``color`` is a covariate, a column of ``data``, or values by name."""
        from torchlong.viz.individuals import plot_individuals

        self._need_subjects()
        values = None if color is None else values_by_subject(self._result, color, data, options)
        if values is not None and not values.index.isin(self._result.individuals["subject"]).any():
            raise InputError("The colours name none of the fitted subjects.")
        return plot_individuals(self._result, values, figure)

    def plot_volumes(self, *, figure: "Figure | None" = None) -> "Figure":
        """Observed beside fitted volumes: by age, and as each subject's rate of change."""
        from torchlong.viz.volumes import plot_volumes

        return plot_volumes(self._result, self._volumes(), figure)

    def plot_traces(self, *, figure: "Figure | None" = None) -> "Figure":
        """The estimates by iteration, with the temperature and the acceptance rates."""
        from torchlong.viz.traces import plot_traces

        self._need_subjects()
        return plot_traces(self._result, figure)

    def export(
        self,
        path: str | os.PathLike[str],
        *,
        ages: Ages = None,
        color: str | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write the average trajectory, as the name's ending says.

        For shapes: ``.png``, a strip of ages; ``.gif`` or ``.mp4``; or ``.pvd``, a time series for
        ParaView with its frames in a folder of that name. For numbers, a chart: ``.png``,
        ``.svg`` or ``.pdf``.
        """
        path, shapes = Path(path), self._is_shapes({"ages": ages, "color": color}, {})
        suffix, endings = path.suffix.lower(), (".png", *_MOVIES, ".pvd") if shapes else _STILLS
        check_choice("color", color, ("rate", "speed", "shrinkage"))
        check_file_destination(path, endings, overwrite, with_meshes=suffix == ".pvd")
        path.parent.mkdir(parents=True, exist_ok=True)
        if not shapes:
            from torchlong.viz.charts import Chart

            self.plot_trajectory(figure=Chart(layout="constrained")).savefig(path, dpi=200)
        elif suffix == ".pvd":
            from torchlong.io.runs.format import write_trajectory

            write_trajectory(self._result, path, self._ages(ages, 21))
        elif suffix in _MOVIES:
            from torchlong.viz.movies import write_movie
            from torchlong.viz.pictures import Course

            times = self._ages(ages, 45)
            write_movie(Course(self._result, color, times.tolist()), times, path)
        else:
            from torchlong.viz.display import save_picture

            save_picture(self.plot_ages(ages, color=color, off_screen=True), path)

    def _is_shapes(self, for_shapes: dict[str, Any], for_charts: dict[str, Any]) -> bool:
        """Refuses the options of the other kind."""
        shapes = self._result.observed is None
        if wrong := [k for k, v in (for_charts if shapes else for_shapes).items() if v is not None]:
            kind = "charts of numbers" if shapes else "shapes"
            raise InputError(f"{wrong[0]} is for {kind}; this is a {self._result.model} model.")
        return shapes

    def _need_shapes(self, what: str) -> None:
        if self._result.observed is not None:
            raise InputError(
                f"Only a shape model has {what}; this is a {self._result.model} model."
            )

    def _volumes(self) -> dict[str, pd.DataFrame]:
        if not rates.has_volumes(self._result):
            raise NotApplicable(
                "This fit has no volumes. They need closed shapes, and a run of format 2 or later."
            )
        return rates.volumes(self._result)

    def _need_subjects(self) -> None:
        if self._result.visits.empty:
            raise InputError("This model came without its subjects and its traces.")

    def _age(self, age: float | None) -> float | None:
        return None if age is None else float(self._ages(age, 1)[0])

    def _ages(self, ages: Ages, count: int) -> np.ndarray:
        """By default so many. A count of 0 is for a forecast, which has its own warning."""
        if ages is None:
            return self._result.ages(count)
        found = pd.to_numeric(pd.Series(np.ravel(ages)), errors="coerce").to_numpy(float, copy=True)
        if not (len(found) and np.isfinite(found).all()):
            raise InputError(f"Ages must be one or more finite numbers, not {ages!r}.")
        first, last = self._result.ages(2)
        if count and (np.maximum(first - found, found - last) > (last - first) / 4).any():
            warn(
                f"The data inform the average from {self._result.columns.time} {first:.4g} to "
                f"{last:.4g}, so this view extrapolates far."
            )
        return found

    def _fitted_names(self, subjects: object) -> list[str]:
        names, known = _names(subjects), set(self._result.individuals["subject"])
        if unknown := [name for name in names if name not in known]:
            raise InputError(f"There is no subject {some(map(repr, unknown))} in this fit.")
        return names


def _names(subjects: object) -> list[str]:
    return list(dict.fromkeys(map(text_of, np.ravel(np.array(subjects, object)))))


def _axis(name: str | None) -> str:
    return str(name or "age").replace("-", "_")
