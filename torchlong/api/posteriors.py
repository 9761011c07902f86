"""Draws from subjects' posteriors, as users hold them."""

from typing import Any

import numpy as np
import pandas as pd

from torchlong.errors import InputError
from torchlong.inference.importance import REPLICATES
from torchlong.inference.personalization import Personalized
from torchlong.model.quantities import CLASS
from torchlong.validation import check_count, check_level


class Posterior:
    """What :meth:`Fit.sample` gives. The population's parameters are held at their estimates.

    Attributes
    ----------
    modes
        The subjects' most probable effects, as in :attr:`Fit.individuals`.
    effective_draws
        By subject: how many independent draws its own are worth.
    """

    def __init__(self, people: Personalized, samples: int, seed: int) -> None:
        check_count("samples", samples, 10)
        check_count("seed", seed, 0)
        rows, labels, effective = people.sample(int(samples), int(seed))
        effects = people.subjects.given(labels).effects(rows)[:, people.places]
        classes = None if labels is None else labels[:, people.places].flatten()
        table = people.history.result.trajectory.table(effects.flatten(0, 1), classes)
        shape = effects.shape[:2]
        self._draws = {name: column.to_numpy().reshape(shape) for name, column in table.items()}
        self.modes = people.table()
        subjects = pd.Index(people.order, name="subject")
        self.effective_draws = pd.Series(effective.numpy()[people.places], subjects)

    def __repr__(self) -> str:
        draws, subjects = next(iter(self._draws.values())).shape
        return f"Posterior({draws} draws of {', '.join(self._draws)} for {subjects} subjects)"

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The modes, then each effect's ``_std``, ``_lower`` and ``_upper``."""
        check_level(level)
        columns: dict[str, np.ndarray] = {}
        for name, draws in self._draws.items():
            if name == CLASS:  # a number that only names
                continue
            lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
            columns |= {f"{name}_std": draws.std(0), f"{name}_lower": lower, f"{name}_upper": upper}
        return self.modes.assign(**columns)

    def to_frame(self) -> pd.DataFrame:
        """One row per subject and draw."""
        count = len(next(iter(self._draws.values())))
        levels = [self.modes["subject"], range(count)]
        index = pd.MultiIndex.from_product(levels, names=["subject", "draw"])
        columns = {name: x.T.ravel() for name, x in self._draws.items()}
        return pd.DataFrame(columns, index).reset_index()

    def to_arviz(self) -> Any:
        """ArviZ's data, with a ``subject`` dimension. Its chains are four independent runs.

        Within a run the draws are resampled, so take their worth from ``effective_draws``.
        """
        try:
            import arviz
            import xarray
        except ImportError as error:
            raise InputError("This needs ArviZ. Install it with: pip install arviz") from error
        axes = ("chain", "draw", "subject")
        variables = {
            k: (axes, x.reshape(REPLICATES, -1, x.shape[1])) for k, x in self._draws.items()
        }
        data = xarray.Dataset(variables, {"subject": list(self.modes["subject"])})
        data = data.assign_coords({axis: np.arange(data.sizes[axis]) for axis in axes[:2]})
        convert = getattr(arviz, "convert_to_inference_data", None) or arviz.convert_to_datatree
        return convert(data)
