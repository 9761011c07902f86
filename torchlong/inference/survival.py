"""The cohort's survival since the first visit: as it was observed, and as the model has it."""

import numpy as np
import pandas as pd
import scipy

from torchlong.inference.plans import Plan
from torchlong.inference.results import Result
from torchlong.model.simulation import risks_of

_POINTS, _DRAWS = 60, 4000


def survival_check(result: Result) -> pd.DataFrame:
    """Kaplan and Meier's estimate with its 95% bounds, beside the mean of simulated subjects'."""
    assert result.data.events is not None
    random = np.random.default_rng(0)
    rows = pd.DataFrame(result.data.events, columns=["exit", "status"]).assign(entry=result.times)
    table = rows.groupby(result.visits["subject"].to_numpy(object)).min()
    at_risk = table[table["exit"] > table["entry"]]
    durations = (at_risk["exit"] - at_risk["entry"]).to_numpy()
    data = scipy.stats.CensoredData.right_censored(durations, at_risk["status"].to_numpy() == 0)
    estimate = scipy.stats.ecdf(data).sf
    since = np.linspace(0, np.quantile(durations, 0.98), _POINTS)
    observed = estimate.evaluate(since)
    # Greenwood's variance, on the scale of the logarithm.
    times = np.sort(durations[at_risk["status"].to_numpy() > 0])
    left = (durations >= times[:, None]).sum(1)
    variances = (times <= since[:, None]) @ (1 / (left * np.maximum(left - 1, 1)))
    reach = np.exp(scipy.special.ndtri(0.975) * np.sqrt(variances))

    picks = np.arange(max(_DRAWS, len(table))) % len(table)
    plan = Plan.fitted(result, random).picked(picks)
    plan = plan._replace(ends=table["entry"].to_numpy()[picks] + since[-1])
    subjects = result.kind.new_subjects(panel := plan.panel(result), random)[1]
    edges, risks = risks_of(result.model, result.values, panel, subjects, random)
    each = zip(edges - edges[:, :1], np.exp(-risks.sum(-1)), strict=True)
    expected = np.mean([np.interp(since, *own) for own in each], 0)
    columns = {
        "observed": observed,
        "lower": observed / reach,
        "upper": (observed * reach).clip(max=1),
    }
    return pd.DataFrame(columns | {"expected": expected}, pd.Index(since, name="since_first_visit"))
