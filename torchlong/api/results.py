"""The fitted model that users hold."""

import copy
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from torchlong.data.cohort import Cohort
from torchlong.data.shape import Shape
from torchlong.io.runs import read_run, write_run
from torchlong.models.shape.result import ShapeResult

if TYPE_CHECKING:
    import pyvista


class Fit:
    """The result of :func:`fit` or :func:`load`, in the user's units, coordinates and names."""

    def __init__(self, result: ShapeResult) -> None:
        self._result = result

    def __repr__(self) -> str:
        result, settings = self._result, self._result.settings
        width = settings["distance_width"]
        lines = [
            f"Shape model of {len(result.individuals)} subjects and {len(result.visits)} visits",
            f"{settings['distance']} distance{f' of width {width:.3g}' if width else ''}, "
            f"deformation width {settings['deformation_width']:.3g}, {settings['sources']} sources",
            self.verdict,
            *(f"  {name:<22}{value:.5g}" for name, value in result.parameters.items()),
            f"  {'mean squared distance':<22}{result.visits['squared_distance'].mean():.5g}",
        ]
        return "\n".join(lines)

    @property
    def converged(self) -> bool:
        """Whether the convergence test passed."""
        return not self._result.convergence["objections"]

    @property
    def verdict(self) -> str:
        """Whether the fit converged, in words, with the reasons if it did not."""
        count, objections = (self._result.convergence[key] for key in ("iterations", "objections"))
        if not objections:
            return f"Converged after {count} iterations."
        reasons = "; ".join(objections)
        return f"Not converged after {count} iterations: {reasons}. Allow more iterations."

    def summary(self) -> pd.DataFrame:
        """The population parameters: one row each, with the column ``estimate``."""
        return pd.Series(self._result.parameters).rename_axis("parameter").to_frame("estimate")

    @property
    def individuals(self) -> pd.DataFrame:
        """Each subject's most probable time shift, log-acceleration, onset and sources."""
        return self._result.individuals.copy()

    @property
    def fitted(self) -> Cohort:
        """The model's reconstruction of every visit, in the cohort's order."""
        return self._result.fitted()

    @property
    def residuals(self) -> pd.DataFrame:
        """The ``squared_distance`` from each reconstruction to the observed shape."""
        columns = self._result.columns
        return self._result.visits.rename(
            columns={"subject": columns.subject, "time": columns.time}
        )

    @property
    def traces(self) -> pd.DataFrame:
        """One row per iteration: estimates, temperature, acceptance rates and proposal sizes."""
        return self._result.traces.copy()

    @property
    def settings(self) -> dict[str, Any]:
        """The settings used, including those drawn from the data."""
        return copy.deepcopy(self._result.settings)

    @property
    def template(self) -> Shape:
        """The average shape at the reference time."""
        return self.average_shape(self._result.trajectory.reference_time)

    def average_shape(self, age: float) -> Shape:
        """The population's shape at an age."""
        return self._result.trajectory.average(float(age))[0]

    def plot_trajectory(
        self,
        *,
        age: float | None = None,
        plotter: "pyvista.Plotter | None" = None,
        off_screen: bool = False,
    ) -> "pyvista.Plotter":
        """The average trajectory, coloured by speed, with a slider that starts at ``age``.

        Call ``show()`` on the result, or ``screenshot(path)`` if it is off screen, as it always is
        on a machine with no display.
        """
        from torchlong.viz.trajectory import plot_trajectory

        return plot_trajectory(self._result, age, plotter, off_screen)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the run folder. It must be new or empty, unless ``overwrite`` replaces a run."""
        write_run(self._result, Path(folder), overwrite)


def load(folder: str | os.PathLike[str]) -> Fit:
    """Open a saved run. It needs neither the data nor the device that made it, and runs no code."""
    return Fit(read_run(Path(folder)))
