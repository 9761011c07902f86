"""A fit's tests of hypotheses."""

from collections.abc import Sequence

import pandas as pd

from torchlong.errors import NotApplicable
from torchlong.inference.contrasts import Estimates
from torchlong.inference.results import Result
from torchlong.inference.standard_errors import with_covariance


class Hypotheses:
    _result: Result

    def covariance(self) -> pd.DataFrame:
        """Of the estimates, with the rows of :meth:`summary` on both axes."""
        return self._estimates().covariance

    def contrast(self, text: str | Sequence[str], level: float = 0.95) -> pd.DataFrame:
        """A linear combination of the summary's rows, with its interval and p-value.

        Write ``"slope_shift[arm=B] - slope_shift[arm=C]"``. ``"A = 1"`` gives ``A - 1``. For
        several, give a list, or put ``;`` between them. Other arithmetic, such as a ratio, gets its
        standard error by the delta method.
        """
        return self._estimates().contrasts(text, level)

    def joint_tests(self, contrasts: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Wald's F test of all the terms of each covariate: on each effect, and on all effects.

        Given some ``contrasts``, it tests instead that all of those are zero.
        """
        estimates = self._estimates()
        return estimates.covariate_tests() if contrasts is None else estimates.joint_test(contrasts)

    def _estimates(self) -> Estimates:
        self._result = with_covariance(self._result)
        if not self._result.covariance_root:
            raise NotApplicable("This fit has no standard errors, and so no covariance.")
        return Estimates(self._result)
