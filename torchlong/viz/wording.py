"""A fit's numbers in the user's words, as its blocks ask for them."""

from dataclasses import dataclass

import pandas as pd

from torchlong.inference.results import Result
from torchlong.model.quantities import Report
from torchlong.viz import labels


@dataclass(frozen=True)
class Words:
    """Implements :class:`..model.quantities.Wording`. ``table`` is the summary, if it is needed."""

    result: Result
    individuals: pd.DataFrame
    table: pd.DataFrame | None = None

    @property
    def parameters(self) -> Report:
        return self.result.parameters

    @property
    def subjects(self) -> str:
        return (
            "Subjects" if self.result.data.design is None else "Subjects with the same covariates"
        )

    @property
    def times(self) -> str:
        return labels.times(self.result)

    @property
    def per_time(self) -> str:
        return labels.per_time(self.result)

    def number(self, value: float, digits: int = 3) -> str:
        return labels.number(value, digits)

    def estimate(self, row: str, unit: str = "") -> str:
        return labels.estimate(self.table, row, unit)

    def when(self, time: float) -> str:
        return labels.when(self.result, time)

    def time_axis(self, name: str) -> str:
        return labels.time_axis(self.result, name)

    def scale(self, feature: str) -> str:
        return labels.scale(self.result, feature)
